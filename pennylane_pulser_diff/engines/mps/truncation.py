"""How finely states are cut, and the account of what that has cost."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

# Gates, observables and sums are few and cheap, so they are cut this far below tol.
_FINE_CUT = 1e-3

_WIDENING = 2
"""A sum of one-atom operators times a state has twice its bond, and so has a sum of two states."""


class Account:
    """What one pass, forward or backward, has dropped."""

    def __init__(self, bonds: int) -> None:
        self.largest_bond = 1
        self.discarded_weight = 0.0
        self.lost_at_once = np.zeros(bonds)
        """For each bond, the shares of the norm that ``max_bond`` took in gates and sums."""
        self.lacking_in_sweeps = np.zeros(bonds)
        """For each bond, the weights of the states that it needed and could not have."""

    @property
    def doubt(self) -> float:
        """About the most that ``max_bond`` can have added to the error in local values.

        The discarded weight would not do: a state whose bonds are full moves on within them, and
        so goes astray without losing any weight.
        """
        return float((self.lost_at_once + np.sqrt(self.lacking_in_sweeps)).max(initial=0))


@dataclass(frozen=True)
class Truncation:
    """The limits of a pass, and the account in which it notes what they cost."""

    tol: float
    max_bond: int
    account: Account

    @property
    def fine_cut(self) -> float:
        return _FINE_CUT * self.tol

    def fresh(self) -> Self:
        """The same limits, with an empty account."""
        return replace(self, account=Account(len(self.account.lost_at_once)))

    def widened(self) -> Self:
        """For what is not evolved: an operator times a state, and a costate between pulses."""
        return replace(self, max_bond=_WIDENING * self.max_bond)

    def note_bond(self, bond: int) -> None:
        self.account.largest_bond = max(self.account.largest_bond, bond)

    def note_sweep(self, lacking: np.ndarray, discarded_weight: float) -> None:
        self.account.lacking_in_sweeps += lacking**2
        self.account.discarded_weight += discarded_weight

    def note_compression(self, left_out: np.ndarray, first: int) -> None:
        """``left_out`` is the share of the norm that each bond from ``first`` on has lost."""
        bonds = slice(first, first + len(left_out))
        self.account.lost_at_once[bonds] += np.where(left_out > self.fine_cut, left_out, 0)
        self.account.discarded_weight += float(left_out @ left_out)
