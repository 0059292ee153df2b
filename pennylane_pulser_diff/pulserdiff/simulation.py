"""A sequence's states and expectation values over time, in Pulser's order of levels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pennylane as qml
import torch
from torch import Tensor

from ..device.device import PulserDiffDevice
from ..device.trajectory import trajectory
from ..model.basis_states import places_among
from ..model.levels import Levels, in_pulser_order, reachable_levels
from ..model.schedule import NS_PER_US
from ..ops.queuing import unrecorded
from ..ops.sequence_evolution import SequenceEvolution
from ..physics.values import Value, to_tensor
from ..sequences.bases import emulators_basis, used_bases
from ..sequences.program import SequenceProgram
from .matrices import basis_state, magnetization_diagonal

_HERMITIAN = 1e-6  # lets single precision pass
_WHOLE_NS = 1e-9


@unrecorded()
def with_emulators_levels(operation: SequenceEvolution) -> SequenceEvolution:
    """The evolution with the levels of Pulser's emulator, to which a measurement adds none."""
    program = operation.program
    assert isinstance(program, SequenceProgram)
    used = used_bases(program.sequence, program.pulser_samples)
    program = replace(program, basis=emulators_basis(program.sequence, used))
    return SequenceEvolution.of_program(program, operation.data, operation.wires)


def in_ns(times: Tensor) -> Tensor:
    """Times in µs as ns. One that is whole but for rounding comes out whole."""
    scaled = times * NS_PER_US
    rounding = scaled.detach().round() - scaled.detach()
    return scaled + torch.where(rounding.abs() < _WHOLE_NS, rounding, 0)


def expectation_values(operator: Tensor, states: Tensor) -> Tensor:
    """(times, batch), complex, for a (D, D) matrix, which may be sparse, or a (D,) diagonal."""
    operator, is_mixed = operator.to(torch.complex128), states.ndim == 4
    if operator.ndim == 1:
        weights = states.diagonal(dim1=1, dim2=2).mT if is_mixed else states.conj() * states
        return torch.einsum("d,tdb->tb", operator, weights)
    if is_mixed:
        return torch.einsum("ij,tjib->tb", operator.to_dense(), states)
    columns = states.movedim(1, 0)
    applied = (operator @ columns.flatten(1)).reshape(columns.shape)
    return (columns.conj() * applied).sum(0)


@dataclass(frozen=True)
class Simulation:
    """One evolution on one device. Its methods take times in µs."""

    operation: SequenceEvolution
    device: PulserDiffDevice
    initial_state: Tensor | None = None
    """(D, batch), from ``checked_state``. By default every atom is in g, or in u in XY mode."""

    @property
    def atoms(self) -> int:
        return len(self.operation.wires)

    @cached_property
    def _device_levels(self) -> Levels:
        program = self.operation.program
        return reachable_levels(program.basis, program.driven_bases, self.device.noise.with_leakage)

    @property
    def levels(self) -> Levels:
        return in_pulser_order(self._device_levels)

    @property
    def size(self) -> int:
        return len(self.levels) ** self.atoms

    @property
    def has_readout_errors(self) -> bool:
        return bool(self.device.noise.p_false_pos or self.device.noise.p_false_neg)

    @cached_property
    def _qubit_entries(self) -> Tensor:
        """Where the device's 2^N states of the qubits are in a state of Pulser's."""
        return places_among(self._device_levels[:2], self.levels, self.atoms)

    def ground_state(self) -> Tensor:
        return basis_state(self.size, int(self._qubit_entries[0])).to(torch.complex128)

    def checked_state(self, given: Value) -> Tensor:
        state = to_tensor(given).to_dense()
        if state.ndim not in (1, 2) or len(state) != self.size:
            raise ValueError(
                f"initial_state must have the shape ({self.size},) or ({self.size}, batch), not "
                f"{tuple(state.shape)}."
            )
        state = state.reshape(self.size, -1)
        if state.count_nonzero() > state[self._qubit_entries].count_nonzero():
            raise ValueError(
                f"initial_state must lie in the levels {self._device_levels[:2]} of atoms that "
                f"have {self.levels}. Reach the others with a pulse."
            )
        return state

    def checked_operator(self, given: Value) -> Tensor:
        operator, size = to_tensor(given), self.size
        if operator.shape not in ((size,), (size, size)):
            raise ValueError(
                f"obs must have the shape ({size}, {size}) or ({size},), not "
                f"{tuple(operator.shape)}."
            )
        return operator

    def _observe(self, times: Tensor, measurement: Callable[[], Any]) -> Tensor:
        """(times, batch, …)."""
        initial = None if self.initial_state is None else self.checked_state(self.initial_state)

        @qml.qnode(self.device, interface="torch")
        def circuit() -> Any:
            if initial is not None:
                qml.StatePrep(initial[self._qubit_entries].T, wires=self.operation.wires)
            qml.apply(self.operation)
            return measurement()

        results = trajectory(circuit, in_ns(times))()
        return results[:, None] if initial is None else results

    def states(self, times: Tensor, as_density: bool = False) -> Tensor:
        """(times, D, batch), or (times, D, D, batch) under noise that mixes and ``as_density``."""
        states = self._observe(times, qml.state)
        order = places_among(self.levels, self._device_levels, self.atoms)
        for axis in range(2, states.ndim):
            states = states.index_select(axis, order)
        if as_density and states.ndim == 3:
            states = states[..., :, None] * states[..., None, :].conj()
        return states.movedim(1, -1)

    def magnetization(self, times: Tensor) -> Tensor:
        """(times, batch): Σ_j (2 n_j − 1), where n projects on Pulser's first level."""
        if len(self.levels) > 2:
            return self.expectation(times, magnetization_diagonal(self.atoms, len(self.levels)))
        sign = 1.0 if self.levels == self._device_levels else -1.0
        wires = self.operation.wires
        return self._observe(times, lambda: qml.expval(qml.sum(*(sign * qml.Z(w) for w in wires))))

    def expectation(self, times: Tensor, obs: Value) -> Tensor:
        """(times, batch), real and with any readout errors, for a Hermitian ``obs``."""
        matrix = self.checked_operator(obs).to_dense()
        if not torch.allclose(matrix, matrix.t().conj(), atol=_HERMITIAN):
            raise ValueError("obs must be Hermitian. For another operator, use the states.")
        if len(self.levels) > 2:
            if self.has_readout_errors:
                raise ValueError(
                    f"Readout errors act on bits, so not on an obs of the levels {self.levels}. "
                    "Leave p_false_pos and p_false_neg out of the noise."
                )
            return expectation_values(matrix, self.states(times)).real
        for axis in range(matrix.ndim):
            matrix = matrix.index_select(axis, self._qubit_entries)
        if matrix.ndim == 2 and not matrix.requires_grad and matrix.equal(matrix.diagonal().diag()):
            matrix = matrix.diagonal()
        if matrix.ndim == 1:
            return self._observe(times, qml.probs) @ matrix.real
        return self._observe(times, lambda: qml.expval(qml.Hermitian(matrix, self.operation.wires)))
