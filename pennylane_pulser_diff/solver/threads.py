"""Run kernels side by side on plain threads, which are safe in threads and forked workers."""

import os
from collections.abc import Callable
from threading import Thread

import torch

# torch's own pool of threads does not survive a fork: the child would hang at its first large
# tensor. So a forked worker starts on one thread, as torch's data loaders do.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def run_team(work: Callable[[int], None], size: int, cancel: Callable[[], None]) -> None:
    """Call ``work(rank)`` on ``size`` threads at once, this one included.

    After an error or Ctrl-C in any, ``cancel()`` must make the others return.
    """
    failures: list[BaseException] = []

    def guarded(rank: int) -> None:
        try:
            work(rank)
        except BaseException as failure:
            failures.append(failure)
            cancel()

    threads = [Thread(target=guarded, args=(rank,), daemon=True) for rank in range(1, size)]
    try:
        for thread in threads:
            thread.start()
        work(0)
        for thread in threads:
            thread.join()
    except BaseException:
        cancel()
        for thread in filter(Thread.is_alive, threads):
            thread.join()
        raise
    if failures:
        raise failures[0]
