"""PennyLane's gates, channels and preparations, applied to a state in double precision."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
import torch
from pennylane.operation import Channel, Operator, StatePrepBase
from torch import Tensor

from ..physics.values import Value, peek, require_finite, require_unboxed, to_tensor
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


def with_leaves(tree: Any, change: Callable[[Value], Value]) -> Any:
    """An operator, measurement or circuit with each of its numbers changed.

    ``bind_new_parameters`` would do, but fails on an evolution whose H has coefficients.
    """
    leaves, structure = qml.pytrees.flatten(tree)
    return qml.pytrees.unflatten([change(leaf) for leaf in leaves], structure)


def _is_continuous(value: Value) -> bool:
    """Not a basis state's bits, nor a sparse matrix."""
    return (
        isinstance(value, Tensor | np.ndarray | np.number | float)
        and peek(value).dtype.kind in "fc"
    )


def in_double(operation: Operator) -> Operator:
    """The operation with double-precision data, all in torch if any is."""
    data = operation.data
    if any(isinstance(value, Tensor) for value in data):
        if all(
            isinstance(value, Tensor) and not _is_single(value) and _is_continuous(value)
            for value in data
        ):
            return operation
        return with_leaves(
            operation, lambda v: to_tensor(v) if _is_continuous(v) or _is_angle(v) else v
        )
    if any(map(_is_single, data)):
        return with_leaves(operation, lambda v: v * np.float64(1) if _is_single(v) else v)
    return operation


def _is_angle(value: Value) -> bool:
    return isinstance(value, Tensor) and value.ndim == 0


def matrix_of(operation: Operator) -> Tensor:
    operation = in_double(operation)
    matrix = operation.matrix() if operation.has_matrix else operation.sparse_matrix()
    require_unboxed(operation.name, matrix)
    require_finite(f"The matrix of {operation.name}", matrix := _dense(matrix))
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
