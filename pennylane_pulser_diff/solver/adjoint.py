"""The compiled solver as a torch function, with a backward pass that stores no history.

Every stage can be undone, so the state is un-evolved beside the costate. Undoing dissipation
amplifies rounding errors; there the state is recomputed from checkpoints every few decay times.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from threading import Event
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .lindblad import DensityStepper
from .plan import Plan
from .pure import PureStepper
from .threads import run_team
from .torch_path import evolve_in_torch, pull_back_through

CHECKPOINT_BYTES = 2**28
_LOG_AMPLIFICATION = 9.0  # rounding errors may grow by e to this power between checkpoints
_UPDATES_PER_THREAD = 300_000  # less work than this does not repay starting a thread
_UPDATES_PER_CHUNK = 2**27  # Python sees Ctrl-C between chunks
_STEPS_PER_CHUNK = 256
_MOST_GROUPS = 16


@dataclass(frozen=True)
class _Job:
    """Some columns of one member of the batch."""

    member: int
    columns: slice
    plan: Plan
    energies: np.ndarray
    terms: np.ndarray | None
    threads: int
    cancelled: Event

    def _stepper(self, backward: bool) -> PureStepper | DensityStepper:
        count = self.columns.stop - self.columns.start
        if self.terms is None:
            return PureStepper(self.plan, self.energies, count, backward, self.threads)
        return DensityStepper(self.plan, self.energies, count, backward, self.terms)

    def _legs(self) -> Sequence[range]:
        updates = 11 * len(self.energies) * (self.columns.stop - self.columns.start)
        steps = min(max(_UPDATES_PER_CHUNK // updates, 4), _STEPS_PER_CHUNK)
        growth = self.plan.atoms * self.plan.decay
        if growth and growth * steps * self.plan.longest_step() > _LOG_AMPLIFICATION:
            steps = math.ceil(_LOG_AMPLIFICATION / (growth * self.plan.longest_step()))
        return self.plan.legs(steps)

    def _running(self, starts: range) -> Iterator[int]:
        return (start for start in starts if not self.cancelled.is_set())

    def forward(self, initial: np.ndarray, outputs: np.ndarray) -> None:
        stepper = self._stepper(backward=False)
        stepper.set_state(initial)
        for leg, output in zip(self._legs(), outputs, strict=True):
            for start in self._running(leg):
                stepper.advance(self.plan.angles(leg, start))
            stepper.read(0, output)

    def _checkpoints(self, leg: range, starts: range, state: np.ndarray) -> Iterator[np.ndarray]:
        """The state after each of these chunks, last first, in logarithmic memory if need be."""
        fits = len(starts) <= max(1, CHECKPOINT_BYTES // state.nbytes)
        half, stored = len(starts) // 2, []
        stepper = self._stepper(backward=False)
        stepper.set_state(state)
        for start in self._running(starts if fits else starts[:half]):
            stepper.advance(self.plan.angles(leg, start))
            if fits or start == starts[half - 1]:
                stored.append(np.empty_like(state))
                stepper.read(0, stored[-1])
        del stepper
        if fits:
            yield from reversed(stored)
        elif stored:
            yield from self._checkpoints(leg, starts[half:], stored.pop())
            yield from self._checkpoints(leg, starts[:half], state)

    def backward(
        self,
        initial: np.ndarray,
        outputs: np.ndarray,
        by_output: np.ndarray,
        by_initial: np.ndarray,
        energy_gradient: bool,
    ) -> list[np.ndarray]:
        """Fill in ``by_initial``; return the gradients by lengths, controls and energies."""
        plan, stepper, legs = self.plan, self._stepper(backward=True), self._legs()
        if energy_gradient:
            stepper.measure_energy_gradient()
        unstable = plan.decay and plan.atoms * plan.decay * plan.lengths.sum() > _LOG_AMPLIFICATION
        by_length, by_control = np.zeros(plan.lengths.shape), np.zeros(plan.controls.shape)
        for stop, leg in reversed(list(enumerate(legs))):
            stepper.set_state(outputs[stop])
            stepper.add_costate(by_output[stop])
            checkpoints = self._checkpoints(leg, leg[:-1], outputs[stop - 1] if stop else initial)
            for start in self._running(leg[::-1]):
                if unstable and start != leg[-1]:
                    stepper.set_state(next(checkpoints))
                by_angle = stepper.retreat(plan.angles(leg, start))
                plan.pull_back(leg, start, by_angle, by_length, by_control)
        stepper.read(1, by_initial)
        return [by_length, by_control, stepper.energy_gradient()]


def _run_jobs(
    task: Callable[[_Job], Any],
    plans: Sequence[Plan],
    energies: np.ndarray,
    terms: Tensor,
    columns: int,
) -> list[tuple[int, Any]]:
    """Share the batch, else the columns, else each state among the threads that torch may use."""
    updates = sum(plan.stages for plan in plans) * columns * energies.shape[1]
    shares = max(1, int(updates / _UPDATES_PER_THREAD))
    threads = min(torch.get_num_threads(), shares)
    # The groups do not depend on the threads, so neither does the order of any sum.
    groups = min(columns, 2 ** int(math.log2(math.ceil(min(shares, _MOST_GROUPS) / len(plans)))))
    bounds = [columns * group // groups for group in range(groups + 1)]
    each = max(1, threads // (groups * len(plans)))
    density_terms = terms.numpy() if terms.shape[-1] == 4 else None
    cancelled = Event()
    jobs = [
        _Job(b, slice(*span), plan, energies[b % len(energies)], density_terms, each, cancelled)
        for b, plan in enumerate(plans)
        for span in pairwise(bounds)
    ]
    results: list[Any] = [None] * len(jobs)
    waiting = list(enumerate(jobs))[::-1]

    def work(_rank: int) -> None:
        while not cancelled.is_set():
            try:
                index, job = waiting.pop()
            except IndexError:
                return
            results[index] = job.member, task(job)

    run_team(work, min(threads, len(jobs)), cancelled.set)
    return results


def _array(tensor: Tensor) -> np.ndarray:
    try:
        return tensor.numpy(force=True)
    except RuntimeError as error:
        error.add_note("The solver's backward pass cannot be vectorised. Use vectorize=False.")
        raise


class CompiledEvolution(torch.autograd.Function):
    """States (B, C, D) → states at each stop (stops, B, C, D). See ``evolve`` for the rest."""

    @staticmethod
    def forward(
        ctx: Any,
        states: Tensor,
        lengths: Tensor,
        controls: Tensor,
        energies: Tensor,
        terms: Tensor,
        plans: Sequence[Plan],
    ) -> Tensor:
        initial = _array(states)
        outputs = np.empty((len(plans[0].stops), *initial.shape), complex)

        def task(job: _Job) -> None:
            job.forward(initial[job.member, job.columns], outputs[:, job.member, job.columns])

        _run_jobs(task, plans, _array(energies), terms, states.shape[1])
        result = torch.from_numpy(outputs)
        ctx.save_for_backward(states, lengths, controls, energies, result)
        ctx.terms, ctx.plans = terms, plans
        return result

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, result = ctx.saved_tensors
        if torch.is_grad_enabled():  # the gradient will itself be differentiated
            plain = partial(evolve_in_torch, terms=ctx.terms, plans=ctx.plans, second_order=True)
            return (*pull_back_through(plain, inputs, by_result), None, None)

        initial, outputs, by_output = _array(inputs[0]), _array(result), _array(by_result)
        by_initial = np.empty(initial.shape, complex)

        def task(job: _Job) -> list[np.ndarray]:
            part = job.member, job.columns
            return job.backward(
                initial[part], outputs[:, *part], by_output[:, *part], by_initial[part],
                ctx.needs_input_grad[3],
            )  # fmt: skip

        shares = _run_jobs(task, ctx.plans, _array(inputs[3]), ctx.terms, initial.shape[1])
        gradients: list[Tensor | None] = [torch.from_numpy(by_initial), None, None, None]
        for i in (1, 2, 3):
            if ctx.needs_input_grad[i]:
                total = np.zeros(inputs[i].shape)
                for member, share in shares:
                    total[member % len(total)] += share[i - 1]
                gradients[i] = torch.from_numpy(total)
        return (*gradients, None, None)
