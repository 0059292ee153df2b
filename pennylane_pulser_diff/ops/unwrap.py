"""Find the pulse inside PennyLane's wrappers."""

from dataclasses import replace

from pennylane.operation import Operator
from pennylane.ops import Adjoint, Controlled
from pennylane.pulse import ParametrizedEvolution

from .analog import AnalogOperation
from .placed import Placed
from .qml_pulse import place_evolution


def holds_pulse(operation: Operator) -> bool:
    """Whether the operation is a pulse or is built around one."""
    if isinstance(operation, AnalogOperation | ParametrizedEvolution):
        return True
    inner = [getattr(operation, "base", None), *getattr(operation, "operands", ())]
    for held in operation.hyperparameters.values():  # where templates keep their operators
        inner += held if isinstance(held, list | tuple) else [held]
    return any(holds_pulse(part) for part in inner if isinstance(part, Operator))


def is_pulse(operation: Operator) -> bool:
    """Whether the operation is one pulse, perhaps inverted or controlled."""
    while isinstance(operation, Adjoint | Controlled):
        operation = operation.base
    return isinstance(operation, AnalogOperation | ParametrizedEvolution)


def unwrap(operation: Operator) -> Placed:
    """The pulse of an operation for which ``is_pulse`` holds."""
    if isinstance(operation, AnalogOperation):
        return operation.placed()
    if isinstance(operation, ParametrizedEvolution):
        return place_evolution(operation)
    placed = unwrap(operation.base)
    if isinstance(operation, Adjoint):
        return replace(placed, inverse=not placed.inverse)
    controls = zip(operation.control_wires, map(bool, operation.control_values), strict=True)
    return replace(placed, controls=(*controls, *placed.controls))
