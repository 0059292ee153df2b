"""A program with its values on its wires, perhaps inverted or controlled: what gets simulated."""

from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..physics.exposure import Exposure
from ..physics.program import Program
from ..physics.values import Value, batch_size, to_tensor
from ..solver import Schedule, evolve


@dataclass(frozen=True, eq=False)
class Placed:
    program: Program
    values: tuple[Value, ...]
    wires: tuple[Hashable, ...]
    name: str
    inverse: bool = False
    controls: tuple[tuple[Hashable, bool], ...] = ()
    """Each control wire, and the value that it must have."""
    measured_controls: bool = False
    """Whether the controls hold the outcomes of measurements, so that they have no coherence."""

    @property
    def batch_size(self) -> int | None:
        return batch_size(self.program.names, self.values, self.program.ndims)

    @property
    def active(self) -> int:
        """The basis state of the control wires in which the pulse acts."""
        return sum(value << i for i, (_, value) in enumerate(reversed(self.controls)))

    def exposures(self, together: bool = True) -> list[Exposure]:
        """One for the whole batch where that is possible and wanted, else one per member."""
        values, batch = [to_tensor(value) for value in self.values], self.batch_size
        if batch is None or (together and self.program.broadcasts(values)):
            return [self.program.exposure(values)]
        return [self.program.exposure(self.program.member(values, b)) for b in range(batch)]

    def directed(self, schedule: Schedule) -> Schedule:
        return schedule.inverse() if self.inverse else schedule

    def unitary(self, tol: float) -> Tensor:
        """(B, D, D) on the control wires and then the atoms."""
        size = 2 ** len(self.wires)
        basis = torch.eye(size, dtype=torch.complex128)[None]
        schedules = [self.directed(exposure.schedule()) for exposure in self.exposures()]
        matrices = torch.cat([evolve(schedule, basis, tol) for schedule in schedules]).mT
        if not self.controls:
            return matrices
        active = self.active * size
        total = torch.eye(size << len(self.controls), dtype=torch.complex128)
        total = total.repeat(len(matrices), 1, 1)
        total[:, active : active + size, active : active + size] = matrices
        return total
