"""Central differences whose order and width suit the number of shots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.schedule import NS_PER_US, Schedule, dissipator

_BINS = 128  # of a fingerprint: enough to tell a change that cancels over the pulse from none

_EXACT_ANGLE = 0.01  # rad. Without shots only the bias counts, which is angle² / 6 = 1.7e-5.
_SHOTS_ANGLE = 1.0  # rad: as wide as the differences allow while more points still cut the bias
_BIAS_IN_STANDARD_ERRORS = 3  # a result in [−1, 1] has a standard error of at most 1/√shots
_MOST_PAIRS = 19  # each pair cuts the bias about fourfold, to 2e-13 here
# Repeats per mean share of the noise. Just under 2, so that equal shares are not repeated, and
# the circuits number at most 1 + 1.9 times as many.
_REPEATS_PER_SHARE = 1.9


@dataclass(frozen=True)
class ShiftRule:
    """Evaluate at ±1 … ±``pairs`` shifts, where one shift turns the state by at most ``angle``."""

    pairs: int
    angle: float
    bend: float = 0.6
    """How far H may bend over one shift, in units of ``angle`` squared. Below 1, the bias from
    bending is of the order of that from the oscillation itself."""
    repeats_noisiest: bool = False
    """Whether the circuits of the parameters with the shortest shifts run several times."""

    @property
    def weights(self) -> list[float]:
        """Of f(+k) − f(−k): the difference of the highest order on these points."""
        m = self.pairs
        return [
            (-1) ** (k + 1) * math.comb(2 * m, m - k) / (k * math.comb(2 * m, m))
            for k in range(1, m + 1)
        ]

    @property
    def bias(self) -> float:
        """The relative error for the fastest oscillation; slower ones err far less."""
        slope = sum(2 * w * math.sin(k * self.angle) for k, w in enumerate(self.weights, 1))
        return abs(slope / self.angle - 1)

    @classmethod
    def for_shots(cls, shots: int | None) -> "ShiftRule":
        """Wide shifts against shot noise, with as many points as keep the bias below that noise."""
        if shots is None:
            return cls(pairs=1, angle=_EXACT_ANGLE)
        for pairs in range(2, _MOST_PAIRS + 1):
            rule = cls(pairs, angle=_SHOTS_ANGLE, repeats_noisiest=True)
            if rule.bias <= _BIAS_IN_STANDARD_ERRORS / math.sqrt(shots):
                break
        return rule

    def recipe(self, shift: float, all_shifts: Sequence[float]) -> list[list[float]]:
        """PennyLane's rows of (coefficient, multiplier, shift) for one of a pulse's parameters.

        Shot noise enters as 1/shift. The gradient vector errs least for its cost when circuits
        are repeated in that proportion; this at most triples their number.
        """
        share = 1 / (shift * np.mean(np.reciprocal(all_shifts)))
        repeats = max(1, int(_REPEATS_PER_SHARE * share)) if self.repeats_noisiest else 1
        return repeats * [
            [sign * weight / (shift * repeats), 1.0, sign * k * shift]
            for k, weight in enumerate(self.weights, 1)
            for sign in (1, -1)
        ]


FOR_ANY_SHOTS = ShiftRule(pairs=4, angle=0.4, bend=0.07)
"""Where the number of shots is not known: exact enough without shots, and usable with them.

Eight points at 0.4 rad have a bias of 1e-6. The limit on bending keeps a shift to about a tenth of
the distance over which H bends (√0.07 · 0.4), so that positions and phases are about as exact.
"""


def fingerprint(schedule: Schedule) -> np.ndarray:
    """(realizations, bins + 1, terms): each term of the generator, in rad, integrated up to fixed
    fractions of the pulse."""
    lengths = schedule.lengths[0].numpy(force=True)
    atoms, edges = schedule.atoms, np.concatenate([[0], lengths.cumsum()])
    times = np.linspace(0, edges[-1], _BINS + 1)
    sample = (edges.searchsorted(times, "right") - 1).clip(max=len(lengths) - 1)
    pairs = [term.numpy(force=True)[:, *np.triu_indices(atoms, 1)] for term in schedule.pair_terms]
    terms = [times[:, None] * strengths[:, None] for strengths in pairs]
    for rates in (control.numpy(force=True) for control in schedule.controls):
        after = (rates * lengths[:, None]).cumsum(1)[:, sample]
        integrals = after - rates[:, sample] * (edges[sample + 1] - times)[:, None]
        terms.append(integrals * atoms / rates.shape[-1])  # a common control counts for each atom
    if schedule.jumps is not None:
        decay = np.linalg.norm(dissipator(schedule.jumps).numpy(), 2)
        terms.append(times[None, :, None] * atoms * decay)
    whole = [np.broadcast_to(term, (schedule.batch, *term.shape[1:])) for term in terms]
    return np.concatenate(whole, axis=-1) / NS_PER_US
