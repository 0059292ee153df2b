"""PennyLane's gates, channels and preparations, applied to a state in double precision."""

from collections.abc import Hashable

import numpy as np
import pennylane as qml
import scipy.sparse
import torch
from pennylane.operation import Channel, Operator, StatePrepBase
from torch import Tensor

from ..physics.values import Value, peek, require_finite, to_tensor
from .state import State

_WIDEST_MATRIX = 8


def is_gate(operation: Operator) -> bool:
    """Whether ``apply_gate`` takes the operation as it is."""
    if isinstance(operation, Channel | StatePrepBase | qml.QubitDensityMatrix | qml.Identity):
        return True
    if isinstance(operation, qml.ops.Pow) and operation.data and operation.has_decomposition:
        return False  # a fractional power of a matrix has no gradient
    if not (operation.has_matrix or operation.has_sparse_matrix):
        return False
    small = len(operation.wires) <= _WIDEST_MATRIX or isinstance(operation, qml.QubitUnitary)
    return small or not operation.has_decomposition


def is_mixing(operation: Operator) -> bool:
    return isinstance(operation, Channel | qml.QubitDensityMatrix)


def _dense(matrix: Value) -> Tensor:
    return to_tensor(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


def _is_single(value: Value) -> bool:
    return str(getattr(value, "dtype", "")).endswith(("float16", "float32", "complex64"))


def in_double(operation: Operator) -> Operator:
    """The operation with double-precision data, all in torch if any is."""
    data = operation.data
    if any(isinstance(value, Tensor) for value in data):
        if all(isinstance(value, Tensor) and not _is_single(value) for value in data):
            return operation
        data = [v if _is_integral(v) or scipy.sparse.issparse(v) else to_tensor(v) for v in data]
    elif any(map(_is_single, data)):
        data = [value * np.float64(1) for value in data]
    else:
        return operation
    return qml.ops.functions.bind_new_parameters(operation, data)


def _is_integral(value: Value) -> bool:
    return peek(value).dtype.kind in "iub" and peek(value).ndim > 0  # a basis state's bits


def matrix_of(operation: Operator) -> Tensor:
    operation = in_double(operation)
    matrix = _dense(operation.matrix() if operation.has_matrix else operation.sparse_matrix())
    require_finite(f"The matrix of {operation.name}", matrix)
    return matrix


def _prepare(state: State, operation: Operator) -> State:
    size, mixed = 2 ** len(operation.wires), isinstance(operation, qml.QubitDensityMatrix)
    given = _dense(operation.data[0] if mixed else in_double(operation).state_vector())
    require_finite(f"The state of {operation.name}", given)
    return state.prepared(given.reshape(-1, size**2 if mixed else size), operation.wires, mixed)


def apply_gate(state: State, operation: Operator, used: set[Hashable]) -> State:
    """``used`` are the wires that earlier operations have touched."""
    if isinstance(operation, qml.Identity):
        return state
    if isinstance(operation, qml.GlobalPhase):
        require_finite("The angle of GlobalPhase", operation.data[0])
        phase = torch.exp(-1j * to_tensor(operation.data[0]))
        return state.transformed(phase.reshape(-1, 1, 1), [])
    if isinstance(operation, Channel):
        kraus = [_dense(matrix) for matrix in in_double(operation).kraus_matrices()]
        return state.through_channel(kraus, operation.wires)
    if isinstance(operation, StatePrepBase | qml.QubitDensityMatrix):
        if used.isdisjoint(operation.wires):
            return _prepare(state, operation)
        if isinstance(operation, qml.QubitDensityMatrix):
            raise qml.exceptions.DeviceError(
                f"QubitDensityMatrix must come first on its wires {operation.wires.tolist()}."
            )
    elif is_gate(operation):
        return state.transformed(matrix_of(operation), operation.wires)
    for part in in_double(operation).decomposition():
        state = apply_gate(state, part, set(state.wires))
    return state
