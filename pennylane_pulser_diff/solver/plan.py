"""The steps chosen for one member of a batch, and their division into chunks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .kernels.angles import END, REPEATS, SCHEME, pull_back_angles, slot_angles
from .kernels.planner import plan_steps
from .kernels.schemes import STAGES


@dataclass(frozen=True)
class Plan:
    """One unbatched schedule as the kernels want it (see ``kernels.angles``), with its steps.

    Steps are counted, not listed, and their angles are made a chunk at a time. So memory does not
    grow with their number.
    """

    lengths: np.ndarray
    controls: np.ndarray
    drives: int
    shifts: np.ndarray
    decay: float
    stops: np.ndarray
    tol: float

    @property
    def atoms(self) -> int:
        return len(self.shifts)

    @cached_property
    def rows(self) -> np.ndarray:
        return plan_steps(
            self.lengths, self.controls, self.drives, self.shifts, self.decay, self.stops, self.tol
        )

    @cached_property
    def stages(self) -> float:
        return float(self.rows[:, REPEATS] @ STAGES[self.rows[:, SCHEME]].astype(float))

    @cached_property
    def _steps_before(self) -> np.ndarray:
        return np.concatenate([[0], self.rows[:, REPEATS].cumsum()])

    def longest_step(self) -> float:
        edges = self.lengths.cumsum()[self.rows[:, END] - 1]
        return float((np.diff(edges, prepend=0) / self.rows[:, REPEATS]).max())

    def legs(self, chunk_steps: int) -> Sequence[range]:
        """For each stop, the first steps of the chunks that lead to it from the stop before."""
        ends = self._steps_before[self.rows[:, END].searchsorted(self.stops, "right")].tolist()
        return [range(*leg, chunk_steps) for leg in zip([0, *ends], ends, strict=False)]

    def _chunk(self, leg: range, start: int) -> tuple[np.ndarray, np.ndarray]:
        before, end = self._steps_before, min(start + leg.step, leg.stop)
        first, last = before.searchsorted(start, "right") - 1, before.searchsorted(end)
        bounds = before[first : last + 1].copy()
        bounds[0], bounds[-1] = start, end
        return self.rows[first:last], bounds[1:] - bounds[:-1]

    def angles(self, leg: range, start: int) -> np.ndarray:
        """The slot angles of the chunk that begins at step ``start``."""
        return slot_angles(self.lengths, self.controls, *self._chunk(leg, start))

    def pull_back(
        self,
        leg: range,
        start: int,
        by_angle: np.ndarray,
        by_length: np.ndarray,
        by_control: np.ndarray,
    ) -> None:
        """Add the chunk's share of the gradients by lengths and controls."""
        chunk = self._chunk(leg, start)
        pull_back_angles(self.lengths, self.controls, *chunk, by_angle, by_length, by_control)
