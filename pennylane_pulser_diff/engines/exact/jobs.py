"""Share a batch of states among the threads that torch may use."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise, takewhile
from threading import Event
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..kernels.threads import run_team

Answer = TypeVar("Answer")

_UPDATES_PER_THREAD = 300_000  # less work than this does not repay starting a thread
_MOST_JOBS_FROM_COLUMNS = 16
_NEVER = Event()  # a job that runs alone is stopped by the exception itself


@dataclass(frozen=True)
class Job:
    """Some columns of one member of the batch."""

    member: int
    columns: slice
    threads: int
    """How many may share each state."""
    cancelled: Event
    """Set after Ctrl-C or an error in another job. This one should then return soon."""

    def until_cancelled(self, chunks: Iterable[int]) -> Iterator[int]:
        return takewhile(lambda _: not self.cancelled.is_set(), chunks)


def run_jobs(
    task: Callable[[Job], Answer], members: int, columns: int, updates: float
) -> list[tuple[Job, Answer]]:
    """Share out the members, else the columns, else each state. The answers come in order.

    ``updates`` is the work in all, as the number of times that an amplitude is updated.
    """
    shares = max(1, int(updates / _UPDATES_PER_THREAD))
    if shares == members == 1:
        job = Job(0, slice(columns), 1, _NEVER)
        return [(job, task(job))]
    threads = min(torch.get_num_threads(), shares)
    # The groups of columns do not depend on the threads, so neither does the order of any sum.
    wanted = math.ceil(min(shares, _MOST_JOBS_FROM_COLUMNS) / members)
    groups = min(columns, 2 ** int(math.log2(wanted)))
    bounds = [columns * group // groups for group in range(groups + 1)]
    threads_each, cancelled = max(1, threads // (groups * members)), Event()
    jobs = [
        Job(member, slice(*span), threads_each, cancelled)
        for member in range(members)
        for span in pairwise(bounds)
    ]
    answers: list[Any] = [None] * len(jobs)
    waiting = list(reversed(range(len(jobs))))

    def work(_rank: int) -> None:
        while not cancelled.is_set():
            try:
                index = waiting.pop()
            except IndexError:
                return
            answers[index] = task(jobs[index])

    run_team(work, min(threads, len(jobs)), cancelled.set)
    return list(zip(jobs, answers, strict=True))


def total_gradient(tensor: Tensor, shares: Iterable[tuple[Job, np.ndarray]]) -> Tensor:
    """The gradient by a tensor that leads with the batch, or with 1, from each job's share."""
    total = np.zeros(tensor.shape, complex if tensor.is_complex() else float)
    for job, share in shares:
        total[job.member % len(total), : len(share)] += share  # a member may have fewer samples
    return torch.from_numpy(total)
