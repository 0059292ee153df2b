"""Observables on so many wires that PennyLane's table of 2^k eigenvalues must be avoided."""

from collections import Counter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    SampleMP,
    VarianceMP,
)
from pennylane.operation import Operator
from pennylane.wires import Wires

from ...model.limits import BYTES_PER_AMPLITUDE, require_memory
from ...model.measurements import BitProduct
from ..gates import WIDEST_MATRIX
from .observables import bit_products

_BYTES_PER_KEY = 250  # of a dictionary of counts
_COPIES_OF_A_TABLE = 4  # while it is built, or its matrix is diagonalised


def _lists_every_outcome(measurement: MeasurementProcess) -> bool:
    is_counts = isinstance(measurement, CountsMP)
    return isinstance(measurement, ProbabilityMP) or (is_counts and measurement.all_outcomes)


def wide_bit_products(
    measurement: MeasurementProcess,
) -> tuple[tuple[BitProduct, ...], list[Operator]] | None:
    """As ``bit_products``, for a statistic of a wide observable's values."""
    is_statistic = isinstance(measurement, ExpectationMP | VarianceMP | SampleMP | CountsMP)
    if not is_statistic or _lists_every_outcome(measurement) or measurement.obs is None:
        return None
    if len(measurement.wires) <= WIDEST_MATRIX:
        return None
    return bit_products(measurement.obs, without_gradient=True)


def from_bits(
    measurement: MeasurementProcess, terms: tuple[BitProduct, ...], bits: np.ndarray, wires: Wires
) -> Any:
    """The measurement's result from (shots, wires) bits, where its observable is these terms."""
    columns = dict(zip(wires, bits.T, strict=True))
    values = np.zeros(len(bits))
    for coefficient, factors in terms:
        values += coefficient * np.prod([np.take(own, columns[wire]) for wire, own in factors], 0)
    if isinstance(measurement, ExpectationMP):
        return values.mean()
    if isinstance(measurement, VarianceMP):
        return values.var()
    if isinstance(measurement, CountsMP):
        return dict(sorted(Counter(values.tolist()).items()))
    return values


def _needs_its_matrix(observable: Operator) -> bool:
    """Whether PennyLane would find the eigenvalues by diagonalising."""
    if isinstance(observable, qml.ops.SProd):
        return _needs_its_matrix(observable.base)
    return isinstance(observable, qml.ops.CompositeOp) and observable.has_overlapping_wires


def require_room_for_outcomes(measurement: MeasurementProcess, wires: int) -> None:
    """Refuse what PennyLane would build a table of all outcomes for, if that cannot fit."""
    observable = measurement.obs
    if wires <= WIDEST_MATRIX or (observable is None and not _lists_every_outcome(measurement)):
        return
    size = _COPIES_OF_A_TABLE * BYTES_PER_AMPLITUDE * 2**wires
    if isinstance(measurement, CountsMP) and measurement.all_outcomes:
        size = _BYTES_PER_KEY * 2**wires
    if observable is not None and _needs_its_matrix(observable):
        size *= 2**wires
    kind = type(measurement).__name__.removesuffix("MP").lower()
    require_memory(
        size,
        f"Listing every outcome of a {kind} measurement on {wires} wires",
        "Measure fewer wires, or use qml.counts, qml.expval, occupation or correlations.",
    )
