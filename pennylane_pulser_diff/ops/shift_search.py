"""Find each parameter's shift from how it changes a pulse's fingerprint.

A circuit's result is a sum of oscillations in a pulse parameter p, none faster than the spread of
∂H/∂p integrated over the pulse. So p's *shift* is the change that turns that integral by a rule's
angle. It is found by lowering the program, never by simulating it, and is shortened where H itself
bends in p (a position, a phase) or where p would leave its range (a duration).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from .shift_rules import ShiftRule

# These two are relative to the parameter's size, or to 1 if it is smaller.
_PROBE = 1e-6  # a step small enough to measure the slope, and far above rounding
_WIDEST_SHIFT = 1e3  # for a parameter that has almost no effect

# A kink bends at every scale, so a change below this share of the angle is let pass.
_NEGLIGIBLE = 0.005
# The first guess turns by exactly the angle, and any curvature at all would fail it without slack.
_TURN_SLACK = 1.3
# A failed shift is divided by its excess, within these limits: enough to make progress, and not so
# much that one wild value, as from two atoms that nearly meet, makes it needlessly short.
_LEAST_SHRINKING, _MOST_SHRINKING = 1.1, 8
_ATTEMPTS = 40  # halving so often leaves 1e-12 of the first guess


def _turn(change: np.ndarray) -> float:
    """In rad: the most that this change of a fingerprint can turn a state, in any realization."""
    return float(np.abs(np.diff(change, axis=1)).sum((1, 2)).max())


def _size(change: np.ndarray) -> float:
    """In rad: the change averaged over time, in which a moving edge counts for little."""
    return float(np.abs(change).mean(1).sum(1).max())


def _excess(changes: dict[int, np.ndarray], rule: ShiftRule) -> float:
    """The factor by which a shift h is too wide, from the fingerprint's changes at ±h and ±2h."""
    # Central differences: each is about hⁿ times the fingerprint's nth derivative.
    first = (changes[1] - changes[-1]) / 2
    second = changes[1] + changes[-1]
    third = (changes[2] - changes[-2]) / 2 - 2 * first
    fourth = changes[2] + changes[-2] - 4 * second
    # This is (h / L)², where L is the change in the parameter over which H bends.
    bend = (_size(third) + _size(fourth)) / (
        _size(first) + _size(second) + _NEGLIGIBLE * rule.angle
    )
    # Bending spreads the oscillations further, as a modulation gives sidebands.
    turn = max(_turn(changes[1]), _turn(changes[-1])) + math.sqrt(bend)
    allowed_bend = rule.bend * rule.angle**2
    return max(
        turn / (_TURN_SLACK * rule.angle), math.sqrt(max(bend, _size(second)) / allowed_bend)
    )


def _find_shift(change: Callable[[float], np.ndarray], scale: float, rule: ShiftRule) -> float:
    """The shift for a parameter of size ``scale``, given the fingerprint's change at any offset.

    ``change`` raises a ValueError outside the parameter's range.
    """
    probe = _PROBE * scale
    rate = _turn(change(probe)) / probe
    shift = min(rule.angle / rate, _WIDEST_SHIFT * scale) if rate > 0 else scale
    multiples = sorted({-rule.pairs, -2, -1, 1, 2, rule.pairs})  # the outermost must be in range
    failure = None
    for _ in range(_ATTEMPTS):
        try:
            changes = {k: change(k * shift) for k in multiples}
        except ValueError as error:
            failure = error
            shift /= 2
            continue
        excess = _excess(changes, rule)
        if excess <= 1:
            return shift
        shift /= min(max(excess, _LEAST_SHRINKING), _MOST_SHRINKING)
    raise ValueError(
        "it cannot be shifted both ways. Start it inside its range, or use backpropagation."
    ) from failure


class ShiftSearch:
    """The shifts of a pulse's scalars about one unbatched set of values."""

    def __init__(
        self,
        fingerprint: Callable[[Sequence[Tensor]], np.ndarray],
        values: Sequence[Tensor],
        rule: ShiftRule,
    ) -> None:
        self._fingerprint, self._values, self._rule = fingerprint, values, rule
        self._centre = fingerprint(values)

    def shift(self, parameter: int, entry: tuple[int, ...]) -> float:
        """The shift of ``values[parameter][entry]``."""

        def change(offset: float) -> np.ndarray:
            moved = list(self._values)
            moved[parameter] = moved[parameter].clone()
            moved[parameter][entry] += offset
            return self._fingerprint(moved) - self._centre

        scale = max(1.0, abs(self._values[parameter][entry].item()))
        return _find_shift(change, scale, self._rule)
