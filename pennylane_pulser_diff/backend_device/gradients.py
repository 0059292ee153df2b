"""PennyLane's gradient transforms, with shifts on the hardware's clock and within its limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.gradients import finite_diff, param_shift, spsa_grad
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from ..device.gradients.transforms import for_pulses
from ..device.preprocess import Transformed
from ..ops.circuits import without_idle
from ..ops.queuing import unrecorded
from ..ops.shiftable import ShiftablePulse
from ..physics.atoms import Hardware
from ..physics.noise import Draws, Noise
from ..physics.values import is_tracer, peek
from .circuits import NAME, prepare_circuit
from .shifts import Parameter, Played


class _PulseWithRecipes(ShiftablePulse):
    """A pulse whose shift rules have been fitted to the hardware."""

    @classmethod
    def of(cls, pulse: ShiftablePulse, recipes: dict[int, Any]) -> "_PulseWithRecipes":
        by_position = tuple(recipes.get(position) for position in range(len(pulse.data)))
        structure = pulse.hyperparameters | {"recipes": by_position}
        return cls._unflatten(pulse.data, (pulse.wires, tuple(structure.items())))

    @property
    def grad_recipe(self) -> Any:
        return self.hyperparameters["recipes"]


@qml.transform
def _without_tracers(tape: QuantumScript) -> Transformed:
    """The shift rules do not see that JAX traces a value, and would give it a zero gradient."""
    if any(map(is_tracer, tape.get_parameters(trainable_only=False))):
        raise DeviceError(
            f"{NAME} does not run under jax.grad, jax.jit or jax.vmap. Call the QNode with JAX "
            "arrays outside them, or train it with torch or qml.grad."
        )
    return [tape], lambda results: results[0]


@dataclass(frozen=True)
class _HardwareGradient:
    """One of PennyLane's gradient transforms, ``base``, for circuits that will be exported."""

    base: Any
    wires: Wires | None
    hardware: Hardware | None

    def _simulated(self, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The transform for a simulation. The shift rules are finite differences of the right h."""
        base = self.base
        if base is finite_diff and "h" not in options:
            base, options = param_shift, {key: options[key] for key in options.keys() & {"argnum"}}
        return for_pulses(base, 1, self.wires, Draws(Noise(None, 1), seed=0)), options

    def _is_by_rule(self, options: dict[str, Any]) -> bool:
        if "gradient_recipes" in options:
            return False
        return self.base is param_shift or (self.base is finite_diff and "h" not in options)

    def expand(self, tape: QuantumScript, **options: Any) -> Transformed:
        simulated, options = self._simulated(options)
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(prepare_circuit, wires=self.wires)
        pipeline.add_transform(_without_tracers)
        pipeline.add_transform(qml.transform(simulated.expand_transform), **options)
        tapes, combine = pipeline([tape])
        return tapes, lambda results: combine(results)[0]

    def _parameters(self, tape: QuantumScript, argnum: Any) -> dict[int, Parameter]:
        """The pulses' parameters to differentiate, by their number among the trainable ones."""
        circuit, found = Played(without_idle(tape.operations), self.hardware), {}
        index_of = {id(operation): index for index, operation in enumerate(circuit.operations)}
        numbers = range(len(tape.trainable_params)) if argnum is None else np.atleast_1d(argnum)
        for number in map(int, numbers):
            operation, _, position = tape.get_operation(number)
            if isinstance(operation, ShiftablePulse):
                found[number] = Parameter(circuit, index_of[id(operation)], position)
        return found

    def differentiate(self, tape: QuantumScript, **options: Any) -> Transformed:
        is_by_rule = self._is_by_rule(options)
        simulated, options = self._simulated(options)
        with unrecorded():
            parameters = self._parameters(tape, options.get("argnum"))
            if is_by_rule:
                tape = _with_playable_rules(tape, list(parameters.values()))
            shifted, combine = simulated.tape_transform(tape, **options)
            if not is_by_rule:
                _require_playable(shifted, tape.trainable_params, parameters)
        return shifted, combine


def _with_playable_rules(tape: QuantumScript, parameters: list[Parameter]) -> QuantumScript:
    shifts = [(parameter, parameter.shift()) for parameter in parameters]
    operations = []
    for operation in tape.operations:
        own = {found.position: shift for found, shift in shifts if found.pulse is operation}
        sizes = [shift.size for shift in own.values()]
        recipes = {position: shift.recipe(sizes) for position, shift in own.items()}
        operations.append(_PulseWithRecipes.of(operation, recipes) if own else operation)
    return tape.copy(operations=operations, trainable_params=tape.trainable_params)


def _require_playable(
    shifted: Sequence[QuantumScript], trainable: list[int], parameters: dict[int, Parameter]
) -> None:
    """For steps that the user has chosen, or chance has."""
    for tape in shifted:
        values = tape.get_parameters(trainable_only=False)
        for number, parameter in parameters.items():
            offset = float(peek(values[trainable[number]])) - parameter.value
            if offset and (obstacle := parameter.obstacle(offset)):
                raise parameter.refusal(
                    f'{obstacle} diff_method="parameter-shift" looks for shifts that it can play.'
                )


def for_hardware(base: Any, order: int, wires: Wires | None, hardware: Hardware | None) -> Any:
    """The transform that stands in for ``base`` in the workflow of a QNode on a backend."""
    if base not in (param_shift, finite_diff, spsa_grad):
        raise DeviceError(
            f'{NAME} differentiates by "parameter-shift", "finite-diff" or "spsa", not by '
            f"{base.tape_transform.__name__}."
        )
    if order > 1:
        raise DeviceError(f"{NAME} gives first derivatives only, but max_diff is {order}.")
    gradient = _HardwareGradient(base, wires, hardware)
    return qml.transform(
        gradient.differentiate, expand_transform=gradient.expand, final_transform=True
    )
