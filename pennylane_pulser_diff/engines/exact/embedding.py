"""States and matrices of qubits, on wires that may have more levels."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_QUBIT = 2
"""The number of levels that a qubit has. They come first among a wire's."""


def are_qubits(dimensions: Sequence[int]) -> bool:
    return max(dimensions, default=_QUBIT) == _QUBIT


def padded(tensor: Tensor, dimensions: Sequence[int]) -> Tensor:
    """The last axis, of the qubits' basis states, with zeros for all others of these wires.

    One that has all their basis states already stays as it is.
    """
    if tensor.shape[-1] == math.prod(dimensions):
        return tensor
    by_wire = tensor.unflatten(-1, [_QUBIT] * len(dimensions))
    widths = [width for levels in reversed(dimensions) for width in (0, levels - _QUBIT)]
    return torch.nn.functional.pad(by_wire, widths).flatten(-len(dimensions))


def padded_matrix(matrix: Tensor, dimensions: Sequence[int]) -> Tensor:
    """A matrix that is zero wherever a wire is outside its qubit."""
    if are_qubits(dimensions):
        return matrix
    return padded(padded(matrix, dimensions).mT, dimensions).mT


def qubit_states(dimensions: Sequence[int]) -> Tensor:
    """(2^k,): the places of the qubits' basis states among all those of these wires."""
    bits = np.indices([_QUBIT] * len(dimensions)).reshape(len(dimensions), -1)
    return torch.from_numpy(np.ravel_multi_index(tuple(bits), dimensions))
