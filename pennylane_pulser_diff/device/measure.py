"""Exact measurements, averaged over the noise's realizations. Results lead with (time, batch)."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pennylane as qml
import torch
from pennylane.measurements import (
    DensityMatrixMP,
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    StateMP,
    VarianceMP,
)
from pennylane.operation import Operator
from torch import Tensor

from ..physics.values import Value, to_tensor
from .gates import apply_gate, matrix_of
from .state import State, Wires

_LARGEST_CACHED_DIAGONAL = 16  # wires


def distribution(
    state: State, rotations: Sequence[Operator], wires: Wires, readout: Tensor | None
) -> Tensor:
    """The probability of reading each bit string, after the rotations and with readout errors."""
    for rotation in rotations:
        state = apply_gate(state, rotation, set(state.wires))
    probabilities = state.probabilities(wires)
    if readout is not None:
        for _ in wires:  # each turn takes the highest bit and makes it the lowest
            halves = probabilities.unflatten(-1, (2, -1))
            probabilities = (halves.mT @ readout.to(halves).T).flatten(-2)
    return probabilities


def terms_of(observable: Operator) -> Iterator[tuple[Value, Operator]]:
    """The coefficients and the parts that hardware would measure one by one."""
    if isinstance(observable, qml.ops.Sum):
        for coefficient, term in _summands(observable):
            yield from ((coefficient * factor, part) for factor, part in terms_of(term))
    elif isinstance(observable, qml.ops.SProd):
        scalar = to_tensor(observable.scalar)
        yield from ((scalar * factor, part) for factor, part in terms_of(observable.base))
    else:
        yield 1.0, observable


def _summands(observable: Operator) -> Iterator[tuple[Value, Operator]]:
    if isinstance(observable, qml.ops.LinearCombination):
        coefficients, operators = observable.terms()
        return zip(map(to_tensor, coefficients), operators, strict=True)
    return ((1.0, operand) for operand in observable.operands)


def _acted(state: State, observable: Operator) -> State:
    """O|ψ⟩ or Oρ."""
    total = None
    for coefficient, term in terms_of(observable):
        part = state
        if isinstance(term, qml.ops.Prod):
            for factor in reversed(term.operands):
                part = _acted(part, factor)
        elif isinstance(term, qml.SparseHamiltonian):
            part = _sparse_product(state, term)
        elif not isinstance(term, qml.Identity):
            part = state.multiplied(matrix_of(term), term.wires)
        total = coefficient * part.tensor + (0 if total is None else total)
    return replace(state, tensor=0 * state.tensor if total is None else total)


def _sparse_product(state: State, observable: Operator) -> State:
    entries, axes = observable.sparse_matrix().tocoo(), state.axes(observable.wires)
    vectors = state.gathered(axes)
    rows, columns = (torch.from_numpy(i).to(vectors.device, torch.int64) for i in entries.coords)
    products = vectors[..., columns] * to_tensor(entries.data).to(vectors)
    return state.scattered(torch.zeros_like(vectors).index_add(-1, rows, products), axes)


def _diagonal(
    words: tuple[tuple[tuple[Hashable, ...], float], ...], wires: tuple[Hashable, ...]
) -> np.ndarray:
    total = np.zeros([2] * len(wires))
    for word, coefficient in words:
        signs = np.array(coefficient)
        for wire in wires:
            signs = np.multiply.outer(signs, [1.0, -1.0] if wire in word else [1.0])
        total += signs
    return total.ravel()


_cached_diagonal = lru_cache(maxsize=64)(_diagonal)


def _fixed_diagonal(observable: Operator, wires: tuple[Hashable, ...]) -> np.ndarray | None:
    """The values of a sum of Z words with plain coefficients: the usual loss, and a cheap one."""
    sentence = observable.pauli_rep
    if sentence is None or not all(isinstance(c, int | float) for c in sentence.values()):
        return None
    if any(letter != "Z" for word in sentence for letter in word.values()):
        return None
    words = tuple((tuple(word), float(coefficient)) for word, coefficient in sentence.items())
    return (_cached_diagonal if len(wires) <= _LARGEST_CACHED_DIAGONAL else _diagonal)(words, wires)


def _moment(probabilities: Tensor, values: Value, variance: bool) -> Tensor:
    values = to_tensor(values).real.to(probabilities)
    mean = probabilities @ values
    return probabilities @ values**2 - mean**2 if variance else mean


def _statistic(measurement: MeasurementProcess, state: State, readout: Tensor | None) -> Tensor:
    """An expectation value or a variance."""
    observable, variance = measurement.obs, isinstance(measurement, VarianceMP)
    if observable is not None:
        wires = tuple(wire for wire in state.wires if wire in observable.wires)
        if (values := _fixed_diagonal(observable, wires)) is not None:
            return _moment(distribution(state, [], wires, readout), values, variance)
        if readout is None:
            acted = _acted(state, observable)
            mean = state.overlap(acted)
            return state.overlap(_acted(acted, observable)) - mean**2 if variance else mean
        if not variance and isinstance(observable, qml.ops.Sum | qml.ops.SProd):
            total = 0 * state.probabilities([])[..., 0]
            for coefficient, term in terms_of(observable):
                part = _statistic(ExpectationMP(term), state, readout) if term.wires else 1
                total = total + coefficient * part
            return total.real
    rotations = measurement.diagonalizing_gates()
    probabilities = distribution(state, rotations, measurement.wires, readout)
    return _moment(probabilities, measurement.eigvals(), variance)


def measure(
    measurement: MeasurementProcess, state: State, readout: Tensor | None, mixed: bool
) -> Tensor:
    """``mixed`` says that the circuit's state is a density matrix, however it is stored."""
    wires = tuple(measurement.wires) or state.wires
    if isinstance(measurement, ExpectationMP | VarianceMP):
        return _statistic(measurement, state, readout)
    if isinstance(measurement, ProbabilityMP):
        return distribution(state, measurement.diagonalizing_gates(), wires, readout)
    if isinstance(measurement, StateMP):
        if mixed or isinstance(measurement, DensityMatrixMP):
            return state.density_matrix(wires)
        return state.gathered(state.axes(wires))[:, :, 0, 0]

    # PennyLane's entropies take a wire's label for its position.
    wires = wires if mixed else state.wires
    numbered = measurement.map_wires({wire: i for i, wire in enumerate(wires)})
    if mixed:
        given, process = state.density_matrix(wires), numbered.process_density_matrix
    else:
        given, process = state.gathered(state.axes(wires))[:, :, 0, 0], numbered.process_state
    order = qml.wires.Wires(range(len(wires)))
    return torch.stack([torch.stack([to_tensor(process(s, order)) for s in row]) for row in given])
