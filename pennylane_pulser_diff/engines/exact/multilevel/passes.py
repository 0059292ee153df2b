"""One job's forward and backward pass on the kernels. The backward pass stores no history."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ...kernels.simd import aligned_zeros
from ..checkpoints import in_reverse
from ..jobs import Job
from .kernels.rows import ROW_DOUBLES, ROW_ENTRIES
from .kernels.steps import MOST_NODES, Course, Gradients, Scratch, advance, undo
from .plan import Plan
from .stencil import add_states, blank_states, read_states, row_shape, stencils

_UPDATES_PER_CHUNK = 2**24  # Python sees Ctrl-C between chunks
# Un-evolving amplifies the series' own error, and not only rounding, by up to e to this power.
_LOG_AMPLIFICATION = 3.0

_STATES_FOR_FORWARD = 3  # two terms of the series, and their sum


def states_for_backward(nodes: int) -> int:
    """Two terms, and the sums of state and costate at each node and at the step's end."""
    return 2 + 2 * (nodes + 1)


class Passes:
    """Holds one member's numbers as the kernels want them. States are (columns, D)."""

    def __init__(
        self,
        job: Job,
        plan: Plan,
        controls: np.ndarray,
        couplings: np.ndarray,
        energies: np.ndarray,
    ) -> None:
        self._job, self._plan, self._generator = job, plan, plan.generator
        self._stencil, self._costate_stencil = stencils(plan.generator)
        member, (rows, self._width) = job.member, row_shape(plan.generator)
        # Copies, since each kind of strided or read-only array would be compiled for anew.
        self._course = Course(
            lengths=plan.lengths[member].astype(float),
            controls=np.array(controls, dtype=float, order="C"),
            centres=plan.centres[member].copy(),
            orders=plan.orders[member].copy(),
            nodes=plan.nodes[member].copy(),
            steps_before=np.concatenate([[0], plan.repeats[member].cumsum()]).astype(np.int64),
            couplings=couplings.astype(float),
            energies=aligned_zeros(rows, ROW_ENTRIES),
        )
        self._course.energies[:, : self._width] = energies.reshape(rows, self._width)
        self._is_unstable = plan.decay * np.abs(self._course.lengths).sum() > _LOG_AMPLIFICATION

    def _scratch(self, states: int) -> Scratch:
        diagonals = max(len(self._stencil.offsets), len(self._costate_stencil.offsets))
        parameters = self._course.controls.shape[1] + len(self._course.couplings)
        return Scratch(
            states=blank_states(self._generator, states),
            tables=aligned_zeros(3, diagonals, ROW_DOUBLES),
            numbers=np.zeros((3, max(parameters, MOST_NODES + 1))),
        )

    def _in_rows(self, states: np.ndarray) -> np.ndarray:
        rows = blank_states(self._generator, len(states))
        add_states(self._generator, rows, states)
        return rows

    def _legs(self, columns: int) -> list[range]:
        """For each stop, the first steps of the chunks that lead to it from the stop before."""
        course = self._course
        updates = columns * course.energies.size * int(course.orders.max())
        steps = _UPDATES_PER_CHUNK // updates
        if self._is_unstable:
            longest = np.abs(course.lengths / np.diff(course.steps_before)).max()
            steps = min(steps, math.floor(_LOG_AMPLIFICATION / (self._plan.decay * longest)))
        ends = course.steps_before[list(self._plan.stops)].tolist()
        return [range(first, end, max(steps, 1)) for first, end in pairwise([0, *ends])]

    def _sample_of(self, step: int) -> int:
        return int(self._course.steps_before.searchsorted(step, "right")) - 1

    def _advance(self, scratch: Scratch, states: np.ndarray, leg: range, first: int) -> None:
        end = min(first + leg.step, leg.stop)
        advance(self._stencil, self._course, scratch, states, self._sample_of(first), first, end)

    def forward(self, initial: np.ndarray, outputs: np.ndarray) -> None:
        """Fill in ``outputs``, the states at each stop."""
        states, scratch = self._in_rows(initial), self._scratch(_STATES_FOR_FORWARD)
        for leg, output in zip(self._legs(len(initial)), outputs, strict=True):
            for first in self._job.until_cancelled(leg):
                self._advance(scratch, states, leg, first)
            output[...] = read_states(self._generator, states)

    def _checkpoints(self, scratch: Scratch, leg: range, start: np.ndarray) -> Iterator[np.ndarray]:
        """The states after each of a leg's chunks but the last, in reverse."""

        def advanced(states: np.ndarray, first: int) -> np.ndarray:
            if self._job.cancelled.is_set():
                return states
            copy = blank_states(self._generator, len(states))
            copy[...] = states
            self._advance(scratch, copy, leg, first)
            return copy

        yield from in_reverse(advanced, self._in_rows(start), leg[:-1])

    def backward(
        self, initial: np.ndarray, outputs: np.ndarray, grad_outputs: np.ndarray
    ) -> tuple[np.ndarray, Gradients]:
        """The gradient by the initial states, and by the rest."""
        course = self._course
        scratch = self._scratch(states_for_backward(course.nodes.max()))
        costates = blank_states(self._generator, len(initial))
        gradients = Gradients(
            lengths=np.zeros(course.lengths.shape),
            controls=np.zeros(course.controls.shape),
            couplings=np.zeros(course.couplings.shape),
            energies=aligned_zeros(*course.energies.shape),
        )
        for stop, leg in reversed(list(enumerate(self._legs(len(initial))))):
            states = self._in_rows(outputs[stop])
            add_states(self._generator, costates, grad_outputs[stop])
            checkpoints = self._checkpoints(scratch, leg, outputs[stop - 1] if stop else initial)
            for first in self._job.until_cancelled(leg[::-1]):
                if self._is_unstable and first != leg[-1]:
                    states[...] = next(checkpoints)
                end = min(first + leg.step, leg.stop)
                undo(
                    self._stencil, self._costate_stencil, course, scratch, states, costates,
                    gradients, self._sample_of(end - 1), first, end,
                )  # fmt: skip
        grad_energies = gradients.energies[:, : self._width].ravel()
        return read_states(self._generator, costates), gradients._replace(energies=grad_energies)
