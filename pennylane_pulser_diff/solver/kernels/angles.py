"""From held samples and a step plan to the angle of every slot, and back for gradients.

``controls`` has a row per sample and the columns 1, Re Ω…, Im Ω…, δ…; the leading ones measure
time. ``plan`` has a row (first sample, end sample, scheme, repeats) per run of equal steps.
``angles`` has the columns of ``controls`` and a row per slot: drive slots are even, diagonal
slots odd. It begins and ends with a drive slot of angle zero.
"""

import numpy as np

from .compiler import helper, inlined, kernel
from .schemes import MOMENTS, SLOTS, STARTS_WITH_DRIVE, WEIGHTS

FIRST, END, SCHEME, REPEATS = 0, 1, 2, 3


@inlined
def _legendre(u: float) -> tuple[float, float, float, float, float]:
    v = u * u
    return 1.0, u, 1.5 * v - 0.5, (2.5 * v - 1.5) * u, (4.375 * v - 3.75) * v + 0.375


@inlined
def _legendre_integrals(u: float) -> tuple[float, float, float, float, float]:
    v = u * u
    rim = v - 1
    return u + 1, rim / 2, u * rim / 2, (5 * v - 1) * rim / 8, u * (7 * v - 3) * rim / 8


@helper
def step_moments(
    lengths: np.ndarray, controls: np.ndarray, first: int, end: int, moments: np.ndarray
) -> float:
    """Fill in the moments, (5, columns), of samples ``first`` to ``end``; return their length."""
    duration = 0.0
    for k in range(first, end):
        duration += lengths[k]
    for c in range(controls.shape[1]):
        m0 = m1 = m2 = m3 = m4 = elapsed = 0.0
        # Summed by parts: each edge contributes its jump, so a constant has exact moments.
        for k in range(first, end):
            m0 += lengths[k] * controls[k, c]
            if k > first:
                jump = (controls[k - 1, c] - controls[k, c]) * duration / 2
                _, i1, i2, i3, i4 = _legendre_integrals(elapsed * (2 / duration) - 1)
                m1, m2, m3, m4 = m1 + jump * i1, m2 + jump * i2, m3 + jump * i3, m4 + jump * i4
            elapsed += lengths[k]
        for p, moment in enumerate((m0, m1, m2, m3, m4)):
            moments[p, c] = moment
    return duration


@inlined
def _opening_slot(last_slot: int, scheme: int) -> int:
    """Where a step begins: it shares its neighbour's last slot if both are of one kind."""
    return last_slot + (last_slot + 1 + STARTS_WITH_DRIVE[scheme]) % 2


@kernel
def slot_angles(
    lengths: np.ndarray, controls: np.ndarray, plan: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The angles for taking ``steps[i]`` of the repeats of row ``i`` of the plan."""
    columns = controls.shape[1]
    slot = 1
    for row in range(len(plan)):
        scheme = plan[row, SCHEME]
        slot = _opening_slot(slot, scheme) + (SLOTS[scheme] - 1) * steps[row]
    angles = np.zeros((slot + 3 - slot % 2, columns))

    moments = np.zeros((MOMENTS, columns))
    slot = 1
    for row in range(len(plan)):
        first, end, scheme = plan[row, FIRST], plan[row, END], plan[row, SCHEME]
        step_moments(lengths, controls, first, end, moments)
        slot = _opening_slot(slot, scheme)
        for _ in range(steps[row]):
            for i in range(SLOTS[scheme]):
                for p in range(MOMENTS if end - first > 1 else 1):
                    weight = WEIGHTS[scheme, i, p] / plan[row, REPEATS]
                    for c in range(columns):
                        angles[slot + i, c] += weight * moments[p, c]
            slot += SLOTS[scheme] - 1
    return angles


@helper
def _pull_back_moments(
    lengths: np.ndarray,
    controls: np.ndarray,
    first: int,
    end: int,
    by_moment: np.ndarray,
    by_length: np.ndarray,
    by_control: np.ndarray,
) -> None:
    """Differentiate ``step_moments``.

    Moving an inner edge changes a moment by the jump there times P_p. The moments are homogeneous
    of degree one in the edges, which gives the derivative by the step's end.
    """
    duration = 0.0
    for k in range(first, end):
        duration += lengths[k]
    by_end = by_later_edges = 0.0
    elapsed, upper = duration, _legendre_integrals(1.0)
    for k in range(end - 1, first - 1, -1):
        by_length[k] += by_later_edges
        elapsed -= lengths[k]
        u = 2 * elapsed / duration - 1
        lower, at_edge = _legendre_integrals(u), _legendre(u)
        by_edge = 0.0
        for c in range(controls.shape[1]):
            over_sample = density = 0.0
            for p in range(MOMENTS):
                over_sample += by_moment[p, c] * (upper[p] - lower[p]) / 2
                density += by_moment[p, c] * at_edge[p]
            by_control[k, c] += over_sample * duration
            by_end += over_sample * controls[k, c]
            if k > first:
                by_edge += (controls[k - 1, c] - controls[k, c]) * density
        by_later_edges += by_edge
        by_end -= by_edge * elapsed / duration
        upper = lower
    for k in range(first, end):
        by_length[k] += by_end


@kernel
def pull_back_angles(
    lengths: np.ndarray,
    controls: np.ndarray,
    plan: np.ndarray,
    steps: np.ndarray,
    by_angle: np.ndarray,
    by_length: np.ndarray,
    by_control: np.ndarray,
) -> None:
    """Add to the gradients by lengths and controls, given the gradient by ``slot_angles``."""
    columns = controls.shape[1]
    by_moment = np.zeros((MOMENTS, columns))
    slot = 1
    for row in range(len(plan)):
        first, end, scheme = plan[row, FIRST], plan[row, END], plan[row, SCHEME]
        by_moment.fill(0.0)
        slot = _opening_slot(slot, scheme)
        for _ in range(steps[row]):
            for i in range(SLOTS[scheme]):
                for p in range(MOMENTS if end - first > 1 else 1):
                    weight = WEIGHTS[scheme, i, p] / plan[row, REPEATS]
                    for c in range(columns):
                        by_moment[p, c] += weight * by_angle[slot + i, c]
            slot += SLOTS[scheme] - 1
        if end - first > 1:
            _pull_back_moments(lengths, controls, first, end, by_moment, by_length, by_control)
        else:  # spelled out because the length may be zero
            for c in range(columns):
                by_control[first, c] += by_moment[0, c] * lengths[first]
                by_length[first] += by_moment[0, c] * controls[first, c]
