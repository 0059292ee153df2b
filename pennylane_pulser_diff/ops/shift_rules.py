"""Central differences with a shift that suits each parameter.

A circuit's result is a sum of oscillations in a pulse parameter p, none faster than the spread of
∂H/∂p integrated over the pulse. So p's *shift* is the change that turns that integral by a given
angle. It is found by lowering the program, never by simulating it, and is shortened where H itself
bends in p (a position, a phase) or where p would leave its range (a duration).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..solver import Schedule

_BINS = 128
_ATTEMPTS = 40


@dataclass(frozen=True)
class ShiftRule:
    """Evaluate at ±1 … ±``pairs`` shifts, where one shift turns the state by at most ``angle``."""

    pairs: int
    angle: float
    bend: float = 0.6
    """How far H may bend over one shift, in units of ``angle`` squared."""
    repeats_noisiest: bool = False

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
            return cls(pairs=1, angle=0.01)
        rules = (cls(pairs, angle=1.0, repeats_noisiest=True) for pairs in range(2, 20))
        return next(rule for rule in rules if rule.bias <= 3 / math.sqrt(shots))

    def recipe(self, shift: float, all_shifts: Sequence[float]) -> list[list[float]]:
        """PennyLane's rows of (coefficient, multiplier, shift) for one of a pulse's parameters.

        Shot noise enters as 1/shift. The gradient vector errs least for its cost when circuits
        are repeated in that proportion; this at most triples their number.
        """
        share = 1 / (shift * np.mean(np.reciprocal(all_shifts)))
        repeats = max(1, int(1.9 * share)) if self.repeats_noisiest else 1
        return repeats * [
            [sign * weight / (shift * repeats), 1.0, sign * k * shift]
            for k, weight in enumerate(self.weights, 1)
            for sign in (1, -1)
        ]


FOR_ANY_SHOTS = ShiftRule(pairs=4, angle=0.4, bend=0.07)
"""Where the number of shots is not known: exact enough without shots, and usable with them."""


def fingerprint(schedule: Schedule) -> np.ndarray:
    """(realizations, bins + 1, terms): each term of the generator, in rad, integrated up to fixed
    fractions of the pulse."""
    lengths, drive, detuning, pairs = (
        tensor.numpy(force=True)
        for tensor in (schedule.lengths[0], schedule.drive, schedule.detuning, schedule.interaction)
    )
    atoms, edges = schedule.atoms, np.concatenate([[0], lengths.cumsum()])
    times = np.linspace(0, edges[-1], _BINS + 1)
    sample = (edges.searchsorted(times, "right") - 1).clip(max=len(lengths) - 1)
    terms = [times[:, None] * pairs[:, None, *np.triu_indices(atoms, 1)]]
    for rates in (drive, detuning):
        after = (rates * lengths[:, None]).cumsum(1)[:, sample]
        integrals = after - rates[:, sample] * (edges[sample + 1] - times)[:, None]
        terms.append(integrals * atoms / rates.shape[-1])  # a common control counts for each atom
    if schedule.dissipator is not None:
        terms.append(times[None, :, None] * atoms * np.linalg.norm(schedule.dissipator.numpy(), 2))
    whole = [np.broadcast_to(term, (schedule.batch, *term.shape[1:])) for term in terms]
    return np.concatenate(whole, axis=-1) / 1000


def _turn(change: np.ndarray) -> float:
    return float(np.abs(np.diff(change, axis=1)).sum((1, 2)).max())


def _size(change: np.ndarray) -> float:
    return float(np.abs(change).mean(1).sum(1).max())


def find_shift(
    shifted: Callable[[float], np.ndarray], centre: np.ndarray, scale: float, rule: ShiftRule
) -> float:
    """The shift for a parameter of magnitude ``scale``, given the fingerprint at any offset."""
    probe = 1e-6 * scale
    rate = _turn(shifted(probe) - centre) / probe
    shift = min(rule.angle / rate, 1e3 * scale) if rate > 0 else scale
    curved, failure = rule.bend * rule.angle**2, None
    for _ in range(_ATTEMPTS):
        try:
            far_left, left, right, far_right = (shifted(k * shift) for k in (-2, -1, 1, 2))
            for k in (-rule.pairs, rule.pairs) if rule.pairs > 2 else ():
                shifted(k * shift)
        except ValueError as error:
            failure, shift = error, shift / 2
            continue
        odd, even = right - left, right + left - 2 * centre
        bend = _size(far_right - far_left - 2 * odd) / 2
        bend += _size(far_right + far_left - 2 * centre - 4 * even)
        # A kink bends at every scale, so what is too small to matter is let pass.
        bend /= _size(odd) / 2 + _size(even) + 0.005 * rule.angle
        # Bending spreads the oscillations further, as a modulation gives sidebands.
        turn = max(_turn(right - centre), _turn(left - centre)) + math.sqrt(bend)
        excess = max(turn / (1.3 * rule.angle), math.sqrt(max(bend, _size(even)) / curved))
        if excess <= 1:
            return shift
        shift /= min(max(excess, 1.1), 8)
    raise ValueError(
        "it cannot be shifted both ways. Start it inside its range, or use backpropagation."
    ) from failure
