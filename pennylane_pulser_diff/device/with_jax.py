"""Run a circuit of JAX arrays as the same circuit of torch tensors.

Under ``jax.jit`` a circuit has no numbers while PennyLane prepares it, and shift rules, checks and
decompositions all need them. So PennyLane is told that the device backpropagates, and the circuit
goes through PennyLane once more when its numbers are known, with the user's own ``diff_method``.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import pennylane as qml
import torch
from pennylane.devices import ExecutionConfig
from pennylane.exceptions import DeviceError
from pennylane.gradients import hadamard_grad
from pennylane.math import Interface
from pennylane.measurements import CountsMP
from pennylane.tape import QuantumScript
from pennylane.wires import Wires
from torch import Tensor

from ..ops.interfaces import Outline
from ..ops.queuing import unrecorded
from ..physics.values import Value, has_numbers, is_jax, peek, to_tensor
from .gradients.backpropagation import by_backpropagation
from .gradients.transforms import TRANSFORMS
from .preprocess import Transformed, expose_pulses, with_allocated_wires

JAX_INTERFACES = (Interface.JAX, Interface.JAX_JIT)

_OWN_METHOD = "diff_method under JAX"


def bridged(config: ExecutionConfig) -> ExecutionConfig:
    """The configuration that lets JAX arrays reach the device, and remembers the user's method."""
    return replace(by_backpropagation(config), device_options={_OWN_METHOD: config.gradient_method})


def is_bridged(config: ExecutionConfig | None) -> bool:
    return config is not None and _OWN_METHOD in config.device_options


@qml.transform
def sample_functions(
    tape: QuantumScript, wires: Wires | None = None, leakage: bool = False
) -> Transformed:
    """The one step that JAX must see: the functions of ``qml.pulse`` programs become arrays."""
    sampled = expose_pulses(with_allocated_wires(tape, wires), wires, leakage)
    return [sampled], lambda results: results[0]


def _listed(results: Any, circuit: QuantumScript) -> list[Any]:
    """From PennyLane's nesting to one list, by bin of shots and then by measurement."""
    bins = results if circuit.shots.has_partitioned_shots else [results]
    return [result for own in bins for result in own] if len(circuit.measurements) > 1 else [*bins]


def _nested(results: Sequence[Any], circuit: QuantumScript) -> Any:
    count = len(circuit.measurements)
    bins = [tuple(results[first : first + count]) for first in range(0, len(results), count)]
    bins = bins if count > 1 else [own[0] for own in bins]
    return tuple(bins) if circuit.shots.has_partitioned_shots else bins[0]


def _in_torch(
    circuit: QuantumScript, device: qml.devices.Device, config: ExecutionConfig
) -> list[Any]:
    method = config.device_options[_OWN_METHOD]
    parameters = circuit.get_parameters(trainable_only=False)
    circuit.trainable_params = [
        i for i, value in enumerate(parameters) if isinstance(value, Tensor) and value.requires_grad
    ]
    fill_shots = config.mcm_config.postselect_mode == "fill-shots"
    (results,) = qml.execute(
        [circuit],
        device,
        diff_method="hadamard" if method is hadamard_grad else method,
        interface="torch",
        max_diff=config.derivative_order,
        gradient_kwargs=dict(config.gradient_keyword_arguments),
        postselect_mode="fill-shots" if fill_shots else None,
    )
    return _listed(results, circuit)


def _with_counts(
    run: Callable[[Sequence[Value]], list[Any]], values: Sequence[Value], config: ExecutionConfig
) -> list[Any]:
    """Counts are a dictionary of changing keys, which no transform of JAX can carry."""
    import jax

    if config.interface == Interface.JAX_JIT or not all(map(has_numbers, values)):
        raise DeviceError("qml.counts does not run under jax.jit or jax.vmap. Use qml.sample.")
    arrays = [value for value in values if is_jax(value)]
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        raise DeviceError("qml.counts has no gradient. Measure it in a QNode of its own.")
    floating = {id(a) for a in arrays if jax.numpy.issubdtype(a.dtype, jax.numpy.inexact)}
    plain = [to_tensor(v) if id(v) in floating else peek(v) if is_jax(v) else v for v in values]
    return [jax.numpy.asarray(peek(r)) if isinstance(r, Tensor) else r for r in run(plain)]


def _execute(
    circuit: QuantumScript, device: qml.devices.Device, config: ExecutionConfig, outline: Outline
) -> Any:
    from ..ops.jax_bridge import through_jax

    values, structure = qml.pytrees.flatten(circuit)

    def run(values: Sequence[Value]) -> list[Any]:
        with unrecorded():
            bound = qml.pytrees.unflatten(values, structure)
        return _in_torch(bound, device, config)

    def tensors(values: Sequence[Value]) -> list[Tensor]:
        return [torch.as_tensor(result) for result in run(values)]

    if any(isinstance(measurement, CountsMP) for measurement in circuit.measurements):
        return _nested(_with_counts(run, values, config), circuit)
    method = config.device_options[_OWN_METHOD]
    # Beyond max_diff, PennyLane's shifted circuits are constants, and would give a silent zero.
    limit = 0 if method is None else config.derivative_order if method in TRANSFORMS else None
    return _nested(through_jax(tensors, values, outline, limit), circuit)


def jax_support(cls: Any) -> Any:
    """A device modifier. It goes outside the tracker's, which so counts only what is simulated."""
    execute_numbers = cls.execute

    @wraps(execute_numbers)
    def execute(self: Any, circuits: Any, execution_config: Any = None) -> Any:
        if not is_bridged(execution_config):
            return execute_numbers(self, circuits, execution_config)
        if isinstance(circuits, QuantumScript):
            return execute(self, [circuits], execution_config)[0]
        return tuple(
            _execute(circuit, self, execution_config, partial(self._outline_of, circuit))
            for circuit in circuits
        )

    cls.execute = execute
    return cls
