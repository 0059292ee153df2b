"""The operations of a user's circuit, without running it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from ..errors import ExportError
from .queuing import unrecorded
from .unwrap import holds_pulse, is_pulse


def without_idle(operations: Iterable[Operator]) -> list[Operator]:
    idle = qml.Barrier | qml.Identity | qml.Snapshot
    return [operation for operation in operations if not isinstance(operation, idle)]


def circuit_operations(
    qnode: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]
) -> list[Operator]:
    """What a QNode or a plain quantum function applies, with its pulses on the surface."""
    with unrecorded():
        if isinstance(qnode, qml.QNode):
            tapes = qml.workflow.construct_batch(qnode, level="user")(*args, **kwargs)[0]
        else:
            tapes = [qml.tape.make_qscript(qnode)(*args, **kwargs)]
        if len(tapes) != 1:
            raise ExportError(
                f"The QNode's transforms make {len(tapes)} circuits of it; one is needed."
            )

        def opened(operation: Operator) -> list[Operator]:
            if holds_pulse(operation) and not is_pulse(operation) and operation.has_decomposition:
                return [inner for part in operation.decomposition() for inner in opened(part)]
            return [operation]

        return without_idle(op for given in tapes[0].operations for op in opened(given))
