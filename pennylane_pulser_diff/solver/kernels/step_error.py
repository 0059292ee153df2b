"""How wrong one step can be, in operator norm, whatever the state.

Under a constant H, a step of length h and order p errs by at most

    C_p · Σ_atoms |Ω| h · (rate · h)^p,

where an atom's *rate* is the most that flipping it can cost in energy, plus the drive. The
constants are measured on random clusters; the tests hold them. What the variation of the controls
adds to a spanning step is not modelled but measured: one atom is evolved both ways, at eight
level shifts between the least and the most that its neighbours can cause.

With Ω = 0 any step is exact, but its gradient by Ω is not. So both parts pretend a weak
extra drive and shift, the ``probe``.
"""

import math

import numpy as np

from .angles import step_moments
from .compiler import helper, inlined
from .schemes import MOMENTS, SLOTS, SPANNING, WEIGHTS
from .simd import Lanes, constant, cos_and_sinc, lane_sum, splat

FOURTH_ORDER_CONSTANT = 1.93e-4
SIXTH_ORDER_CONSTANT = 1.47e-7

# Columns of the table of samples.
RATE, FOURTH_ORDER, SIXTH_ORDER = 0, 1, 2

_spread = constant([i / 7 for i in range(8)])

Spinor = tuple[Lanes, Lanes, Lanes, Lanes]


@helper
def sample_table(
    controls: np.ndarray, drives: int, shifts: np.ndarray, decay: float, probe: float
) -> np.ndarray:
    """Per sample: the fastest rate, and the error of a step of length 1 at each order."""
    table = np.zeros((len(controls), 3))
    detunings = controls.shape[1] - 1 - 2 * drives
    amplitudes = np.zeros(drives)
    for k in range(len(controls)):
        strongest = 0.0
        for j in range(drives):
            amplitudes[j] = math.sqrt(controls[k, 1 + j] ** 2 + controls[k, 1 + drives + j] ** 2)
            strongest = max(strongest, amplitudes[j])
        fastest = fourth = sixth = 0.0
        for j in range(len(shifts)):
            detuning = controls[k, 1 + 2 * drives + min(j, detunings - 1)]
            flip = max(abs(shifts[j, 0] - detuning), abs(shifts[j, 1] - detuning))
            rate = flip + strongest + decay
            squared = rate * rate
            error = (amplitudes[min(j, drives - 1)] + decay + probe) * squared * squared
            fastest, fourth, sixth = max(fastest, rate), fourth + error, sixth + error * squared
        table[k, RATE] = fastest
        table[k, FOURTH_ORDER] = FOURTH_ORDER_CONSTANT * fourth
        table[k, SIXTH_ORDER] = SIXTH_ORDER_CONSTANT * sixth
    return table


@inlined
def _turn(spinor: Spinor, x: float, y: float, z: Lanes) -> Spinor:
    """Multiply a unit quaternion by the rotation through the vector (x, y, z), in radians."""
    cos, sinc = cos_and_sinc((z * z + (x * x + y * y)) * (0.5 / math.pi) ** 2)
    sinc = sinc * (0.5 / math.pi)
    i, j, k = sinc * x, sinc * y, sinc * z
    a, b, c, d = spinor
    return (
        cos * a - i * b - j * c - k * d,
        cos * b + i * a + j * d - k * c,
        cos * c + j * a + k * b - i * d,
        cos * d + k * a + i * c - j * b,
    )


@helper
def _single_atom_error(
    lengths: np.ndarray,
    controls: np.ndarray,
    first: int,
    end: int,
    moments: np.ndarray,
    columns: tuple[int, int, int],
    shifts: tuple[float, float],
    probe: float,
) -> float:
    """The distance between the exact and the split evolution of one atom, summed in squares."""
    re, im, detuning = columns
    shift = _spread() * (shifts[1] - shifts[0]) + shifts[0]
    zero = splat(0.0)
    exact = split = (splat(1.0), zero, zero, zero)
    for k in range(first, end):
        x, y = controls[k, re] + probe, controls[k, im] + probe
        length = lengths[k]
        exact = _turn(exact, x * length, y * length, (shift - controls[k, detuning]) * length)
    for slot in range(SLOTS[SPANNING]):
        time = x = y = z = 0.0
        for p in range(MOMENTS):
            weight = WEIGHTS[SPANNING, slot, p]
            time, z = time + weight * moments[p, 0], z + weight * moments[p, detuning]
            x, y = x + weight * moments[p, re], y + weight * moments[p, im]
        if slot % 2:
            split = _turn(split, 0.0, 0.0, shift * time - z)
        else:
            split = _turn(split, x + probe * time, y + probe * time, zero)
    a, b, c, d = exact[0] - split[0], exact[1] - split[1], exact[2] - split[2], exact[3] - split[3]
    return math.sqrt(lane_sum(a * a + b * b + c * c + d * d))


@helper
def variation_error(
    lengths: np.ndarray,
    controls: np.ndarray,
    first: int,
    end: int,
    drives: int,
    shifts: np.ndarray,
    probe: float,
    moments: np.ndarray,
) -> float:
    """What the changing controls add to the error of a step over samples ``first`` to ``end``."""
    step_moments(lengths, controls, first, end, moments)
    atoms, detunings = len(shifts), controls.shape[1] - 1 - 2 * drives
    lowest = highest = 0.0
    for j in range(atoms):
        lowest, highest = min(lowest, shifts[j, 0]), max(highest, shifts[j, 1])
    distinct = max(drives, detunings)
    error = 0.0
    for j in range(distinct):
        re = 1 + min(j, drives - 1)
        columns = (re, re + drives, 1 + 2 * drives + min(j, detunings - 1))
        low, high = (lowest, highest) if distinct == 1 else (shifts[j, 0], shifts[j, 1])
        error += _single_atom_error(
            lengths, controls, first, end, moments, columns, (low - probe, high + probe), probe
        )
    return error * atoms / distinct
