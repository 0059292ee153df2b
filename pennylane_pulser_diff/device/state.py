"""The simulator's state, and what gates, channels and preparations do to it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..solver import require_memory

LEADING = 3
"""The axes before the qubits': time in a trajectory, batch, and realization of the noise."""

Wires = Sequence[Hashable]


@dataclass(frozen=True)
class State:
    """State vectors with one axis per wire, or density matrices with two: rows, then columns.

    PennyLane's gate kernels allow one leading axis; a noisy batch needs more. So gates are
    applied here, from PennyLane's matrices.
    """

    tensor: Tensor
    wires: tuple[Hashable, ...]

    @classmethod
    def ground(cls, wires: Wires, device: torch.device) -> "State":
        vector = torch.zeros(2 ** len(wires), dtype=torch.complex128, device=device)
        vector[0] = 1
        return cls(vector.reshape([1] * LEADING + [2] * len(wires)), tuple(wires))

    @property
    def is_mixed(self) -> bool:
        return self.tensor.ndim > LEADING + len(self.wires)

    def axes(self, wires: Wires, columns: bool = False) -> list[int]:
        first = LEADING + columns * len(self.wires)
        return [first + self.wires.index(wire) for wire in wires]

    def gathered(self, axes: list[int]) -> Tensor:
        """(time, batch, realization, everything else, these axes)."""
        last = list(range(self.tensor.ndim - len(axes), self.tensor.ndim))
        moved = self.tensor if axes == last else self.tensor.movedim(axes, last)
        return moved.reshape(*moved.shape[:LEADING], -1, 2 ** len(axes))

    def scattered(self, gathered: Tensor, axes: list[int]) -> "State":
        """Undo ``gathered``. The leading axes may have changed."""
        last = list(range(self.tensor.ndim - len(axes), self.tensor.ndim))
        tensor = gathered.reshape(*gathered.shape[:LEADING], *self.tensor.shape[LEADING:])
        return replace(self, tensor=tensor if axes == last else tensor.movedim(last, axes))

    def multiplied(self, matrix: Tensor, wires: Wires, columns: bool = False) -> "State":
        """A matrix applied to the ket, or to one side of a density matrix.

        It is (d, d), (batch, d, d), or has all three leading axes.
        """
        matrix = matrix.to(self.tensor)
        matrix = matrix[:, None] if matrix.ndim == 3 else matrix
        axes = self.axes(wires, columns)
        return self.scattered(self.gathered(axes) @ matrix.mT, axes)

    def transformed(self, matrix: Tensor, wires: Wires) -> "State":
        """M|ψ⟩ or M ρ M†."""
        state = self.multiplied(matrix, wires)
        return state.multiplied(matrix.conj(), wires, columns=True) if self.is_mixed else state

    def mixed(self) -> "State":
        if self.is_mixed:
            return self
        vector = self.tensor.reshape(*self.tensor.shape[:LEADING], -1, 1)
        shape = (*self.tensor.shape, *self.tensor.shape[LEADING:])
        return replace(self, tensor=(vector * vector.mH).reshape(shape))

    def through_channel(self, kraus: Sequence[Tensor], wires: Wires) -> "State":
        state = self.mixed()
        terms = [state.transformed(matrix, wires).tensor for matrix in kraus]
        return replace(state, tensor=sum(terms[1:], terms[0]))

    def prepared(self, given: Tensor, wires: Wires, mixed: bool) -> "State":
        """Put wires that are still in |0⟩ into a state, (batch, d), or (batch, d²) if ``mixed``."""
        state, given = self.mixed() if mixed else self, given.to(self.tensor)
        axes = state.axes(wires)
        if state.is_mixed:
            axes += state.axes(wires, columns=True)
            given = given if mixed else (given[:, :, None] * given[:, None].conj()).flatten(1)
        return state.scattered(state.gathered(axes)[..., :1] * given[:, None, None], axes)

    def probabilities(self, wires: Wires) -> Tensor:
        """(time, batch, 2**wires), averaged over the realizations."""
        if self.is_mixed:
            matrix = self.tensor.reshape(*self.tensor.shape[:LEADING], 2 ** len(self.wires), -1)
            weights = matrix.diagonal(0, -2, -1).real
        else:
            weights = (self.tensor.conj() * self.tensor).real
        times, batch, realizations = weights.shape[:LEADING]
        if realizations == 1 and tuple(wires) == self.wires:
            return weights.reshape(times, batch, -1)
        shape = self.tensor.shape[: LEADING + len(self.wires)]
        return State(weights.reshape(shape), self.wires).gathered(self.axes(wires)).sum(-2).mean(2)

    def density_matrix(self, wires: Wires) -> Tensor:
        """(time, batch, d, d) on these wires, averaged over the realizations."""
        times, batch, realizations = self.tensor.shape[:LEADING]
        size = 2 ** len(wires)
        require_memory(
            48 * times * batch * size**2,
            f"A density matrix of {len(wires)} wires",
            "Ask for fewer wires, or for probabilities or expectation values.",
        )
        if not self.is_mixed:
            vectors = self.gathered(self.axes(wires)).flatten(2, 3)
            return vectors.mT @ vectors.conj() / realizations
        blocks = self.gathered(self.axes(wires) + self.axes(wires, columns=True)).mean(2)
        rest = 2 ** len(self.wires) // size
        return blocks.reshape(times, batch, rest, rest, size, size).diagonal(0, 2, 3).sum(-1)

    def overlap(self, other: "State") -> Tensor:
        """(time, batch): Re⟨ψ|Oψ⟩ or Re Tr Oρ, where ``other`` is O applied to this state."""
        if self.is_mixed:
            return other.probabilities([])[..., 0]
        products = (self.tensor.conj() * other.tensor).real
        return products.reshape(*products.shape[:LEADING], -1).sum(-1).mean(2)
