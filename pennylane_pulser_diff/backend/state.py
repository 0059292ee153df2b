"""Pulser's ``State``, held in torch."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from pulser.backend import State
from pulser.backend.state import Eigenstate
from torch import Tensor

from ..model.limits import BYTES_PER_AMPLITUDE, require_memory
from ..physics.values import peek, require_finite, to_tensor
from .bitstrings import counted
from .eigenbasis import reordered, require_same_space
from .pulser_internals import description_of


class PulserDiffState(State[Any, Tensor]):
    """A state whose numbers carry gradients. It never changes.

    One from ``from_state_amplitudes`` keeps only those amplitudes, so it may have many qudits.

    Args:
        tensor: A state vector (d^N,) or a density matrix (d^N, d^N), the first qudit leftmost.
        eigenstates: The d levels of a qudit, in the order of ``tensor``.
    """

    def __init__(self, tensor: Any, *, eigenstates: Sequence[Eigenstate]) -> None:
        super().__init__(eigenstates=eigenstates)
        self._tensor = to_tensor(tensor).to(torch.complex128)
        self._basis_states: list[str] | None = None  # of ``_tensor``, if it is not all of them
        size = len(self._tensor) if self._tensor.ndim else 0
        self._n_qudits = round(math.log(max(size, 1), self.qudit_dim))
        if (
            self._tensor.shape not in ((size,), (size, size))
            or self.qudit_dim**self._n_qudits != size
        ):
            raise ValueError(
                f"tensor must be a vector or a square matrix of the size {self.qudit_dim}^N, but "
                f"it has the shape {tuple(self._tensor.shape)}."
            )

    @classmethod
    def _from_state_amplitudes(
        cls, *, eigenstates: Sequence[Eigenstate], n_qudits: int, amplitudes: Mapping[str, Any]
    ) -> tuple[Self, Mapping[str, complex]]:
        state = cls(torch.ones(1), eigenstates=eigenstates)
        state._n_qudits, state._basis_states = n_qudits, list(amplitudes)
        state._tensor = torch.stack(
            [to_tensor(value).reshape(()) + 0j for value in amplitudes.values()]
        )
        require_finite("amplitudes", state._tensor)
        return state, dict(zip(amplitudes, state._tensor.tolist(), strict=True))

    @classmethod
    def of(cls, state: State) -> "PulserDiffState":
        """The same state, from any backend's class."""
        if isinstance(state, PulserDiffState):
            return state
        if hasattr(state, "to_qobj"):
            given = state.to_qobj()
            return cls(
                given.full()[:, 0] if given.isket else given.full(), eigenstates=state.eigenstates
            )
        return cls.from_state_amplitudes(**description_of(state))

    @property
    def n_qudits(self) -> int:
        return self._n_qudits

    @property
    def space(self) -> tuple[Sequence[str], int]:
        return self.eigenstates, self.n_qudits

    @property
    def is_pure(self) -> bool:
        """Whether it is held as a vector."""
        return self._tensor.ndim == 1

    @property
    def tensor(self) -> Tensor:
        """The state vector (d^N,) or the density matrix (d^N, d^N)."""
        if self._basis_states is None:
            return self._tensor
        size = self.qudit_dim**self.n_qudits
        require_memory(
            BYTES_PER_AMPLITUDE * size, f"A state vector of {self.n_qudits} qudits", "Use fewer."
        )
        levels, values = self.entries(self.eigenstates)
        places = np.ravel_multi_index(tuple(levels.T), self._shape)
        return values.new_zeros(size).index_put((torch.from_numpy(places),), values)

    @property
    def _shape(self) -> list[int]:
        return [self.qudit_dim] * self.n_qudits

    def tensor_in(self, eigenstates: Sequence[str]) -> Tensor:
        """``tensor``, with the eigenstates in another order."""
        tensor = self.tensor
        return reordered(tensor, range(tensor.ndim), self.n_qudits, (self.eigenstates, eigenstates))

    def entries(self, eigenstates: Sequence[str]) -> tuple[np.ndarray, Tensor]:
        """A pure state's M basis states as places in ``eigenstates``, (M, N), and amplitudes."""
        if self._basis_states is not None:
            levels = [[eigenstates.index(level) for level in own] for own in self._basis_states]
            return np.array(levels), self._tensor
        tensor = self.tensor_in(eigenstates)
        # An amplitude of zero still has a gradient.
        places = np.arange(len(tensor)) if tensor.requires_grad else np.flatnonzero(peek(tensor))
        return np.stack(np.unravel_index(places, self._shape), axis=1), tensor[places]

    def density_matrix(self) -> Tensor:
        """(d^N, d^N), also of a pure state."""
        if not self.is_pure:
            return self._tensor
        size = BYTES_PER_AMPLITUDE * self.qudit_dim ** (2 * self.n_qudits)
        require_memory(size, f"A density matrix of {self.n_qudits} qudits", "Use fewer.")
        return torch.outer(self.tensor, self.tensor.conj())

    def overlap(self, other: State, /) -> Tensor:
        """Tr(ρσ), which is |⟨a|b⟩|² for two pure states."""
        other = self.of(other)
        require_same_space("The other state", other.space, self.space)
        first, second = self.tensor, other.tensor_in(self.eigenstates)
        if self.is_pure and other.is_pure:
            product = torch.vdot(first, second)
            return (product.conj() * product).real
        if not self.is_pure and not other.is_pure:
            return (first * second.T).sum().real
        vector, matrix = (first, second) if self.is_pure else (second, first)
        return torch.vdot(vector, matrix @ vector).real

    def _populations(self) -> tuple[np.ndarray, np.ndarray]:
        """Basis states as places among the eigenstates, (M, N), and their probabilities."""
        if self.is_pure:
            levels, amplitudes = self.entries(self.eigenstates)
            weights = abs(peek(amplitudes)) ** 2
        else:
            weights = peek(self._tensor).diagonal().real.clip(min=0)
            levels = np.indices(self._shape).reshape(self.n_qudits, -1).T
        return levels, weights / weights.sum()

    def _names(self, levels: np.ndarray) -> list[str]:
        return ["".join(row) for row in np.array(self.eigenstates)[levels]]

    def probabilities(self, *, cutoff: float = 1e-12) -> dict[str, float]:
        """The probability of each basis state above ``cutoff``, as plain numbers."""
        levels, weights = self._populations()
        likely = weights > cutoff
        return dict(zip(self._names(levels[likely]), weights[likely].tolist(), strict=True))

    def bitstring_probabilities(
        self, *, one_state: Eigenstate | None = None, cutoff: float = 1e-12
    ) -> dict[str, float]:
        """Likewise for bitstrings, in which every level but ``one_state`` reads as 0."""
        one = self.eigenstates[self._place_of_one(one_state)]
        totals: dict[str, float] = defaultdict(float)
        for name, probability in self.probabilities(cutoff=cutoff).items():
            totals["".join("1" if level == one else "0" for level in name)] += probability
        return dict(totals)

    def _place_of_one(self, one_state: Eigenstate | None) -> int:
        one_state = one_state or self.infer_one_state()
        if one_state not in self.eigenstates:
            raise ValueError(f"one_state is {one_state!r}, not one of {self.eigenstates}.")
        return self.eigenstates.index(one_state)

    def sample(
        self,
        *,
        num_shots: int,
        one_state: Eigenstate | None = None,
        p_false_pos: float = 0.0,
        p_false_neg: float = 0.0,
    ) -> Counter[str]:
        """Counts of bitstrings, with a 0 read as 1 and a 1 read as 0 at these rates."""
        levels, weights = self._populations()
        found = levels[np.random.choice(len(weights), num_shots, p=weights)]
        return counted(found == self._place_of_one(one_state), p_false_pos, p_false_neg)

    def to_qobj(self) -> Any:
        """The state as QuTiP has it, without gradients. This needs QuTiP."""
        import qutip

        columns = [1] * self.n_qudits if self.is_pure else self._shape
        return qutip.Qobj(peek(self.tensor), dims=[self._shape, columns])

    def _to_abstract_repr(self) -> dict[str, Any]:
        """Pulser's form for a pure state. It has none for a mixed one."""
        if not self.is_pure:
            return {"eigenstates": self.eigenstates, "density_matrix": self._tensor}
        levels, values = self.entries(self.eigenstates)
        amplitudes = dict(zip(self._names(levels), values.tolist(), strict=True))
        return {"eigenstates": self.eigenstates, "amplitudes": amplitudes}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Pulser copies states freely, and a copied tensor would lose its gradient

    def __repr__(self) -> str:
        kind = "state vector" if self.is_pure else "density matrix"
        return f"PulserDiffState({kind} of {self.n_qudits} qudits, eigenstates={self.eigenstates})"
