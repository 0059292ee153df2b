"""A circuit's measurements over time."""

from collections.abc import Callable
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from ..ops.queuing import unrecorded
from ..ops.unwrap import holds_pulse
from ..physics.values import Value, parameter, peek
from .device import require_own_qnode
from .observe import Observe, expand_batch
from .preprocess import Transformed


@qml.transform
def _observed(tape: QuantumScript, times: Value) -> Transformed:
    with unrecorded():
        tape = tape.copy(operations=[Observe(times), *tape.operations])
    if any(holds_pulse(op) and op.batch_size is not None for op in tape.operations):
        return expand_batch(tape)  # each member may keep its own time
    return [tape], lambda results: results[0]


def trajectory(qnode: qml.QNode, times: Value) -> Callable[..., Any]:
    """A circuit's measurements at several times, from one evolution.

    A time on the edge of a pulse sees all the gates that stand there, so the row at the circuit's
    end is the circuit's own result. Without shots the rows are differentiated by backpropagation,
    in the circuit's parameters and in the times. With shots, neither times nor durations can train.

    Args:
        qnode: A QNode on ``pulser.diff``. It may have no conditional pulses, since those leave it
            without one timeline.
        times: (T,), in ns from the circuit's start, in any order, with repeats if wanted. A time
            outside the circuit is an error.

    Returns:
        A function of the QNode's arguments. Each of its results has a new first axis of T rows.

    Example:
        >>> @qml.qnode(qml.device("pulser.diff"))
        ... def circuit(amplitude):
        ...     ppd.RydbergPulse(amplitude, duration=1000, atoms=ppd.Atoms([[0, 0]]))
        ...     return ppd.occupation()
        >>> ppd.trajectory(circuit, [0, 500, 1000])(np.pi).round(3)
        array([[0. ],
               [0.5],
               [1. ]])
    """
    require_own_qnode(qnode)
    times = parameter("times", times, None)
    if peek(times).ndim != 1 or not len(times):
        raise ValueError(
            f"times must be a non-empty list of times, but it has the shape {peek(times).shape}."
        )
    return _observed(qnode, times=times)
