"""What all analog operations share: a program as structure, and its numbers as data."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any, Self

import pennylane as qml
import torch
from pennylane.operation import Operation
from pennylane.wires import Wires
from torch import Tensor

from ..physics.program import Program
from ..physics.values import Value, batch_size, is_tracer, peek
from .applied import AppliedPulse
from .interfaces import evaluate
from .matrix import matrix_of_steps, require_room_for_matrix
from .queuing import unrecorded


class AnalogOperation(Operation):
    """Evolution under the atoms' Hamiltonian. Self-contained, so any device can use its matrix."""

    def __init__(
        self, values: Sequence[Value], wires: Sequence[Hashable], **structure: Any
    ) -> None:
        self.hyperparameters.update(structure)
        batch_size(self.parameter_names(), values, self.ndim_params)
        super().__init__(*values, wires=Wires(list(wires)))

    @property
    def program(self) -> Program:
        return self.hyperparameters["program"]

    def parameter_names(self) -> Sequence[str]:
        return self.program.names

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return self.program.ndims

    @property
    def batch_size(self) -> int | None:
        return batch_size(self.parameter_names(), self.data, self.ndim_params)

    def applied(self) -> AppliedPulse:
        return AppliedPulse(self.program, tuple(self.data), tuple(self.wires), self.name)

    def matrix(self, wire_order: Sequence[Hashable] | None = None) -> Value:
        levels = self.program.levels
        if len(levels) > 2:
            raise qml.exceptions.MatrixUndefinedError(
                f"This {self.name} takes its atoms to the level {levels[2]}, outside their qubits "
                f"in the basis {self.program.basis!r}, so it has no matrix on qubits. Run it on "
                'qml.device("pulser.diff"), or use gate_matrix for its block on the qubit levels.'
            )
        size, batch = 2 ** len(self.wires), self.batch_size
        require_room_for_matrix(size**2 * (batch or 1), f"a {self.name} on {len(self.wires)} wires")

        def unitary(values: Sequence[Value]) -> list[Tensor]:
            with unrecorded():
                applied = _with_data(self, values).applied()
            steps = applied.noiseless_evolutions(levels)
            matrices = matrix_of_steps(steps, dict.fromkeys(self.wires, 2))
            return [matrices if batch else matrices[0]]

        shape = (batch, size, size) if batch else (size, size)
        (matrix,) = evaluate(unitary, self.data, outline=lambda: [(shape, complex)])
        if wire_order is None or Wires(wire_order) == self.wires:
            return matrix
        return qml.math.expand_matrix(matrix, wires=self.wires, wire_order=wire_order)

    @property
    def hash(self) -> int:
        # PennyLane's own hashes the printed data, in which close values and long arrays collide.
        values = list(self.data)
        if any(map(is_tracer, values)):  # they may have no numbers to tell them apart
            return id(self)
        if self.program.calls_user_code:  # a function may read anything, so ask what it gives
            with torch.no_grad():
                schedules = [exposure.schedule() for exposure in self.applied().exposures()]
            for schedule in schedules:
                values += schedule.controls
        data = [(array.shape, array.astype(complex).tobytes()) for array in map(peek, values)]
        return hash((self.name, tuple(self.wires), tuple(self.hyperparameters.items()), *data))

    @classmethod
    def _unflatten(cls, data: Sequence[Value], metadata: tuple[Any, ...]) -> Self:
        operation = cls.__new__(cls)
        AnalogOperation.__init__(operation, data, metadata[0], **dict(metadata[1]))
        return operation

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.copy(self)  # the structure is immutable, and PennyLane shares the data


@qml.ops.functions.bind_new_parameters.register
def _with_data(operation: AnalogOperation, values: Sequence[Value]) -> AnalogOperation:
    structure = tuple(operation.hyperparameters.items())
    return type(operation)._unflatten(values, (operation.wires, structure))
