"""Rough times, in ns, of a value and its gradient. They only choose between methods."""

import numpy as np

from ..refusals import LONGEST_RUN_NS
from .entries import count_summands
from .exponentials import matrix_products
from .plan import Plan
from .stencil import row_shape

_LARGEST_MATRIX = 729
_PYTHON_NS_PER_MEMBER = 3e5
_LARGEST_NORM = 1e9  # rad; rounding then errs by some 1e-7, whatever the method


def compiled_ns(plan: Plan, columns: int) -> float:
    rows, _ = row_shape(plan.generator)
    kernels = float(plan.products.sum()) * columns * (100 + 60 * rows * plan.generator.axes)
    return kernels + _PYTHON_NS_PER_MEMBER * len(plan.products)


def series_in_torch_ns(plan: Plan, columns: int) -> float:
    amplitudes = len(plan.products) * columns * count_summands(plan.generator)
    return float(plan.products.max()) * (1e5 + 10 * amplitudes)


def exponentials_are_cheaper(plan: Plan, than_ns: float) -> bool:
    """Whether a dense exponential per sample beats another method, and is accurate."""
    size = plan.generator.size
    if size > _LARGEST_MATRIX:
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        if not plan.norms.sum(-1).max() < _LARGEST_NORM:
            return False
    per_cubed_size = 0.2 if plan.generator.on_density_matrix else 0.7
    each = plan.lengths.size * (500 + 8 * size**2 + per_cubed_size * size**3)
    return 1e6 + matrix_products(plan.norms) * (5e4 + each) < min(than_ns, LONGEST_RUN_NS)
