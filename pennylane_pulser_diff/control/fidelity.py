"""How close one gate is to another."""

import pennylane as qml
from torch import Tensor

from ..physics.values import Value, peek, require_finite, to_tensor


def gate_fidelity(u: Value, v: Value) -> Value:
    """|Tr(u†v)| / 2^N, which is 1 for gates that are equal up to a global phase.

    Both are matrices of one size, and either may have a batch axis. The result is differentiable
    in torch or autograd. ``qml.matrix`` gives the matrix of a pulse or of a function of pulses.
    """
    for name, matrix in (("u", u), ("v", v)):
        if peek(matrix).dtype.kind not in "fciub":
            raise ValueError(
                f"{name} must be a matrix, not a {type(matrix).__name__}. Use qml.matrix."
            )
        require_finite(name, matrix)
    first, second = peek(u).shape, peek(v).shape
    if len(first) < 2 or first[-1] != first[-2] or first[-2:] != second[-2:]:
        raise ValueError(
            f"u and v must be square matrices of one size, but their shapes are {first} and "
            f"{second}."
        )
    if isinstance(u, Tensor) or isinstance(v, Tensor):
        return (to_tensor(u).conj() * to_tensor(v)).sum((-2, -1)).abs() / first[-1]
    return qml.math.abs(qml.math.sum(qml.math.conj(u) * v, axis=(-2, -1))) / first[-1]
