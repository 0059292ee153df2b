"""Rough times, in ns, of a value and its gradient. They only choose between methods."""

import numpy as np

from ..refusals import LONGEST_RUN_NS
from .plan import Plan

COMPILED_NS_PER_STAGE = 300
TORCH_NS_PER_STAGE_AND_ATOM = 1e5

_NS_PER_UPDATE = 4
_EXPONENTIALS_NS, _NS_PER_EXPONENTIAL, _NS_PER_CUBED_SIZE = 2e6, 5e4, 60
_LARGEST_MATRIX = 1024
_ROUNDING_PER_RAD = 1e-15  # an exponential's error, per unit of its argument's norm


def exponentials_are_cheaper(plan: Plan, size: int, columns: int, ns_per_stage: float) -> bool:
    """Whether a matrix exponential per sample beats splitting, and is accurate enough."""
    if size > _LARGEST_MATRIX:
        return False
    each = _NS_PER_EXPONENTIAL + _NS_PER_CUBED_SIZE * size**3
    splitting = plan.stages * (ns_per_stage + _NS_PER_UPDATE * size * columns)
    if _EXPONENTIALS_NS + len(plan.lengths) * each > min(splitting, LONGEST_RUN_NS):
        return False
    rates = plan.strongest_controls() + np.abs(plan.shifts).max() + plan.decay
    return bool(plan.atoms * (rates @ plan.lengths) * _ROUNDING_PER_RAD < plan.tol)
