"""The Fubini–Study metric of a circuit's final state.

Backpropagation gives the state's Jacobian J one row at a time, and there are 2^(N+1) real rows.
But J has only P columns, and JᵀJ = (QᵀJ)ᵀ(QᵀJ) for any orthonormal Q that spans them. So finite
differences estimate the columns, and P backward passes give QᵀJ exactly. An error ε in the estimate
leaves only ε² in the metric. Where the estimate and QᵀJ disagree, all the rows are computed.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError

from ..ops.queuing import unrecorded
from ..physics.values import Value
from .device import require_own_qnode
from .gates import is_mixing
from .gradients.arguments import Arguments

_LARGEST_MISMATCH = 1e-2  # of an estimated column, relative to its length
_STEPS = {"double": 1e-7, "single": 3e-4}  # relative to the parameter, or to 1
_ROUNDING = 30  # units in the last place by which two states may differ for no reason


def _final_state(qnode: qml.QNode, args: Sequence[Any], kwargs: dict[str, Any]) -> Value:
    """The real parts, and then the imaginary ones."""
    with unrecorded():
        circuit = qnode.construct(args, kwargs).copy(measurements=[qml.state()], shots=None)
    if any(is_mixing(op) or isinstance(op, qml.ops.MidMeasure) for op in circuit.operations):
        raise DeviceError(
            "The Fubini–Study metric is that of a pure state, and this circuit has a channel or a "
            "mid-circuit measurement. Take the metric of the circuit without them."
        )
    (state,) = qml.execute(
        [circuit], qnode.device, "backprop", transform_program=qnode.compile_pipeline
    )
    if state.ndim != 1:
        raise DeviceError(
            "The Fubini–Study metric is that of one pure state, and this QNode has a batch, a "
            "trajectory or noise. For noise, take the metric of "
            'qnode.update(device=qml.device("pulser.diff")).'
        )
    return qml.math.concatenate([qml.math.real(state), qml.math.imag(state)])


def _unobservable(state: Value) -> Value:
    """(2D, 2): the directions that change only the norm and the global phase."""
    real, imaginary = state[: len(state) // 2], state[len(state) // 2 :]
    return qml.math.stack([state, qml.math.concatenate([-imaginary, real])], axis=1)


def _from_jacobian(jacobian: Value, state: Value) -> Value:
    along = _unobservable(state)
    across = jacobian - along @ (along.T @ jacobian)
    return across.T @ across


def _from_estimate(
    arguments: Arguments,
    state: np.ndarray,
    pull_back: Callable[[np.ndarray], np.ndarray],
    sign: int,
) -> np.ndarray | None:
    """The metric from P backward passes, unless the estimate on this side of the point is bad."""
    point, precision = arguments.point, np.float32 if arguments.is_single else np.float64
    steps = sign * _STEPS["single" if arguments.is_single else "double"] * np.maximum(1, abs(point))
    try:
        changes = np.stack([arguments.at(point + shift) - state for shift in np.diag(steps)], 1)
    except ValueError:  # the step left a parameter's range
        return None
    directions = np.linalg.qr(np.hstack([_unobservable(state), changes])).Q[:, 2:].T
    rows = np.stack([pull_back(direction) for direction in directions])
    mismatch = np.linalg.norm(rows * steps - directions @ changes, axis=0)
    allowed = _LARGEST_MISMATCH * np.linalg.norm(rows * steps, axis=0)
    return (
        rows.T @ rows if (mismatch <= allowed + _ROUNDING * np.finfo(precision).eps).all() else None
    )


def _metric(arguments: Arguments) -> Value:
    if arguments.is_traced_by_jax:
        return _from_jacobian(*arguments.jacobian_in_jax())
    state, pull_back = arguments.linearized()
    if len(state) > 2 * len(arguments.point) + 2:
        for sign in (1, -1):
            if (metric := _from_estimate(arguments, state, pull_back, sign)) is not None:
                return metric
    rows = [pull_back(np.eye(1, len(state), row)[0]) for row in range(len(state))]
    return _from_jacobian(np.stack(rows), state)


def metric_tensor(
    qnode: qml.QNode, argnums: int | Sequence[int] | None = None
) -> Callable[..., Any]:
    """A function like ``qnode`` that returns the Fubini–Study metric of its final state,

        g_ij = Re(⟨∂_i ψ|∂_j ψ⟩ − ⟨∂_i ψ|ψ⟩⟨ψ|∂_j ψ⟩),

    by the QNode's arguments, wherever they go: into pulses, positions, durations or gates. It is a
    quarter of the quantum Fisher information, and fits ``QNGOptimizer``'s ``metric_tensor_fn``.
    The metric is exact, whatever the QNode's shots and measurements. It costs about as much as one
    gradient for each number in the arguments. In torch it comes without a graph.

    Args:
        qnode: A QNode on ``pulser.diff`` with ``method="exact"``, whose state is pure.
        argnums: The positions of the arguments to differentiate by. By default those that have
            ``requires_grad``, or else the first.

    Returns:
        The function. For an argument of the shape S it gives an array of the shape S + S, in the
        inverse square of the argument's unit; for a list of arrays with P numbers in all, (P, P).
        For several arguments it gives a tuple of those, without the blocks between them.

    Example:
        >>> @qml.qnode(qml.device("pulser.diff"))
        ... def circuit(amplitude):
        ...     ppd.RydbergPulse(amplitude, duration=300, atoms=ppd.Atoms([[0, 0]]))
        ...     return qml.expval(qml.Z(0))
        >>> print(f"{ppd.metric_tensor(circuit)(5.0):.4f}")  # (0.3 µs / 2)²
        0.0225
    """
    require_own_qnode(qnode)
    if qnode.device.method != "exact":
        raise DeviceError(
            f'metric_tensor needs the whole state vector, so method="{qnode.device.method}" has no '
            'metric. Use method="exact".'
        )

    @wraps(qnode.func)
    def metric(*args: Any, **kwargs: Any) -> Any:
        arguments = Arguments(lambda given: _final_state(qnode, given, kwargs), args, argnums)
        blocks = arguments.diagonal_blocks(_metric(arguments))
        return blocks[0] if len(blocks) == 1 else tuple(blocks)

    return metric
