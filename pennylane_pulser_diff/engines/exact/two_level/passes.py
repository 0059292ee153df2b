"""The forward and the backward pass of one job.

Every stage can be undone, so the backward pass stores no history: the state is un-evolved beside
the costate.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..checkpoints import LOG_AMPLIFICATION, in_reverse
from ..jobs import Job
from .density_stepper import DensityStepper
from .generators import SiteGenerator
from .kernels.schemes import STAGES
from .plan import Controls, Plan
from .stepper import Stepper
from .vector_stepper import VectorStepper

_UPDATES_PER_CHUNK = 2**27  # Python sees Ctrl-C between chunks
_FEWEST_STEPS_PER_CHUNK, _MOST_STEPS_PER_CHUNK = 4, 256
_MOST_STAGES_PER_STEP = int(STAGES.max())


class Gradients(NamedTuple):
    """What one job adds to the gradients by its member's schedule."""

    lengths: np.ndarray
    controls: Controls
    energies: np.ndarray


@dataclass(frozen=True)
class Passes:
    """A job with all that it needs. ``outputs`` are its states, (stops, columns, D)."""

    job: Job
    plan: Plan
    energies: np.ndarray
    site: SiteGenerator
    initial: np.ndarray
    outputs: np.ndarray

    def _stepper(self, *, backward: bool = False, energy_gradient: bool = False) -> Stepper:
        kind: Callable[..., Stepper] = VectorStepper
        if self.site.on_density_matrix:
            kind = partial(DensityStepper, site=self.site)
        return kind(
            self.energies,
            len(self.initial),
            backward=backward,
            energy_gradient=energy_gradient,
            threads=self.job.threads,
        )

    @property
    def _error_growth(self) -> float:
        """The rate, per ns, at which undoing dissipation amplifies rounding errors."""
        return self.plan.atoms * self.plan.decay

    def _chunk_starts(self) -> Sequence[range]:
        steps = _UPDATES_PER_CHUNK // (_MOST_STAGES_PER_STEP * self.initial.size)
        steps = min(max(steps, _FEWEST_STEPS_PER_CHUNK), _MOST_STEPS_PER_CHUNK)
        if self._error_growth:
            growth_per_step = self._error_growth * self.plan.longest_step()
            if growth_per_step * steps > LOG_AMPLIFICATION:
                steps = math.ceil(LOG_AMPLIFICATION / growth_per_step)
        return self.plan.chunk_starts(steps)

    def forward(self) -> None:
        """Fill in the outputs."""
        stepper = self._stepper()
        stepper.set_states(self.initial)
        for starts, output in zip(self._chunk_starts(), self.outputs, strict=True):
            for start in self.job.until_cancelled(starts):
                stepper.advance(self.plan.slots(self.plan.chunk(starts, start)))
            stepper.read_states(output)

    def _advanced(self, starts: range, states: np.ndarray, start: int) -> np.ndarray:
        stepper, result = self._stepper(), np.empty_like(states)
        stepper.set_states(states)
        if not self.job.cancelled.is_set():
            stepper.advance(self.plan.slots(self.plan.chunk(starts, start)))
        stepper.read_states(result)
        return result

    def backward(
        self, grad_outputs: np.ndarray, grad_initial: np.ndarray, energy_gradient: bool
    ) -> Gradients:
        """Fill in ``grad_initial``, and return the other gradients."""
        plan, stepper = self.plan, self._stepper(backward=True, energy_gradient=energy_gradient)
        unstable = plan.decay and self._error_growth * plan.lengths.sum() > LOG_AMPLIFICATION
        samples = len(plan.lengths)
        grad_lengths, grad_controls = np.zeros(samples), plan.controls.zeros(samples)
        for stop, starts in reversed(list(enumerate(self._chunk_starts()))):
            stepper.set_states(self.outputs[stop])
            stepper.add_costates(grad_outputs[stop])
            before = self.outputs[stop - 1] if stop else self.initial
            checkpoints = in_reverse(partial(self._advanced, starts), before, starts[:-1])
            for start in self.job.until_cancelled(starts[::-1]):
                if unstable and start != starts[-1]:
                    stepper.set_states(next(checkpoints))
                chunk = plan.chunk(starts, start)
                grad_slots = stepper.undo(plan.slots(chunk))
                plan.pull_back(chunk, grad_slots, grad_lengths, grad_controls)
        stepper.read_costates(grad_initial)
        return Gradients(grad_lengths, grad_controls, stepper.energy_gradient())
