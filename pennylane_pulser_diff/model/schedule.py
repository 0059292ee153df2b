"""The one inner form of every pulse: piecewise-constant controls and pair interactions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .levels import Level, Levels, Transition

NS_PER_US = 1000
US_PER_NS = 1 / NS_PER_US
FLOAT32_ROUNDING = 3e-7
"""By so much, relatively, a time in single precision may miss the end of a circuit."""

Key = TypeVar("Key")


def _each(terms: Mapping[Key, Tensor], change: Callable[[Tensor], Tensor]) -> dict[Key, Tensor]:
    return {key: change(tensor) for key, tensor in terms.items()}


@dataclass(frozen=True)
class Schedule:
    """K held samples on N atoms of d levels each, in ns and rad/µs, with

        H = Σ_j (Ω_j |b⟩⟨a|_j + h.c.) / 2            for each driven transition (a, b)
          − Σ_j δ_j |a⟩⟨a|_j                         for each detuned level a
          + Σ_{i<j} V_ij |aa⟩⟨aa|_ij                 for each interacting level a
          + Σ_{i<j} J_ij (|ab⟩⟨ba|_ij + h.c.)        for each exchanged transition (a, b).

    Every tensor but the jump operators has a leading batch axis, of length B or 1.
    """

    levels: Levels
    lengths: Tensor
    """(B, K): how long each sample is held."""
    drives: Mapping[Transition, Tensor]
    """Ω, each (B, K, 1 or N) and complex: the amplitude times e^{iφ}."""
    detunings: Mapping[Level, Tensor]
    """δ, each (B, K, 1 or N)."""
    interactions: Mapping[Level, Tensor]
    """V, each (B, N, N), symmetric, with a zero diagonal."""
    exchanges: Mapping[Transition, Tensor] = field(default_factory=dict)
    """J, likewise. At least one V or J is given, if only as zeros."""
    jumps: Tensor | None = None
    """(count, d, d), complex and constant, in 1/√µs: Lindblad operators that act on each atom."""

    @property
    def controls(self) -> list[Tensor]:
        """The terms that change in time."""
        return [*self.drives.values(), *self.detunings.values()]

    @property
    def pair_terms(self) -> list[Tensor]:
        return [*self.interactions.values(), *self.exchanges.values()]

    @property
    def atoms(self) -> int:
        return self.pair_terms[0].shape[-1]

    @property
    def samples(self) -> int:
        return self.lengths.shape[1]

    @property
    def batch(self) -> int:
        return max(tensor.shape[0] for tensor in (self.lengths, *self.controls, *self.pair_terms))

    def with_controls(self, change: Callable[[Tensor], Tensor]) -> "Schedule":
        """The schedule with ``change`` applied to every drive and detuning."""
        return replace(
            self, drives=_each(self.drives, change), detunings=_each(self.detunings, change)
        )

    def with_pair_terms(self, change: Callable[[Tensor], Tensor]) -> "Schedule":
        """The schedule with ``change`` applied to every interaction and exchange."""
        return replace(
            self,
            interactions=_each(self.interactions, change),
            exchanges=_each(self.exchanges, change),
        )

    def inverse(self) -> "Schedule":
        """The schedule whose unitary is the adjoint of this one's."""
        negated = self.with_controls(lambda control: -control.flip(1)).with_pair_terms(torch.neg)
        return replace(negated, lengths=self.lengths.flip(1))

    def cut(self, times: Tensor) -> tuple["Schedule", list[int]]:
        """The same evolution with an edge at each of the ascending ``times``, differentiably.

        Also returns how many samples precede each time. The lengths must not be batched.
        """
        edges = self.lengths[0].cumsum(0)
        inner, end = edges[:-1], edges[-1:]
        merged, order = torch.cat([inner, times]).sort(stable=True)
        lengths = torch.cat([merged.new_zeros(1), merged, end]).diff()
        # A time may miss the pulse by a rounding error. It must keep its gradient even so.
        lengths = lengths - lengths.detach().clamp(max=0)
        is_time = order >= len(inner)
        source = torch.cat([order.new_zeros(1), (~is_time).cumsum(0)])
        resampled = self.with_controls(lambda control: control[:, source])
        return replace(resampled, lengths=lengths[None]), (is_time.nonzero()[:, 0] + 1).tolist()


def dissipator(jumps: Tensor) -> Tensor:
    """(d², d²): Σ L ρ L† − {L†L, ρ}/2 on one atom's density matrix, flattened by rows."""
    operators = jumps.numpy(force=True)
    levels = operators.shape[-1]
    one, loss = np.eye(levels), np.einsum("jca,jcb->ab", operators.conj(), operators)
    total = np.einsum("jac,jbd->abcd", operators, operators.conj())
    total -= (np.einsum("ac,bd->abcd", loss, one) + np.einsum("ac,db->abcd", one, loss)) / 2
    return torch.from_numpy(total.reshape(levels**2, levels**2))
