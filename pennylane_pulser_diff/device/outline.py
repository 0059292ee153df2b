"""The shapes of a circuit's results, which ``jax.jit`` needs before any number is known."""

import math
from collections.abc import Hashable, Sequence

from pennylane.measurements import DensityMatrixMP, MeasurementProcess, SampleMP, StateMP
from pennylane.ops import MeasurementValue
from pennylane.tape import QuantumScript

from ..ops.unwrap import is_pulse, unwrap
from ..physics.noise import Noise
from ..physics.values import peek
from .gates import is_mixing
from .observe import Observe
from .translate import circuit_levels, wire_order


def _number_type(measurement: MeasurementProcess) -> type:
    if isinstance(measurement, SampleMP) and measurement.obs is None:
        values = measurement.eigvals()  # those of a function of mid-circuit outcomes, for one
        return float if values is not None and peek(values).dtype.kind == "f" else int
    return measurement.numeric_type


def outline_of(
    circuit: QuantumScript, device_wires: Sequence[Hashable] | None, noise: Noise
) -> list[tuple[tuple[int, ...], type]]:
    """Each result's shape and type of number, by bin of shots and then by measurement."""
    pulses = [unwrap(operation) for operation in circuit.operations if is_pulse(operation)]
    levels = circuit_levels(wire_order(circuit, device_wires), pulses, noise.model.with_leakage)
    is_noisy = noise.is_random or noise.is_lindblad(levels.values())
    is_mixed = is_noisy or any(map(is_mixing, circuit.operations))
    leading = [len(op.data[0]) for op in circuit.operations if isinstance(op, Observe)]
    if circuit.batch_size is not None:
        leading.append(circuit.batch_size)

    def shape(measurement: MeasurementProcess, shots: int | None) -> tuple[int, ...]:
        if (
            shots
            and isinstance(measurement, SampleMP)
            and isinstance(measurement.mv, MeasurementValue)
        ):
            return (shots,)  # PennyLane foretells an axis that its samples do not have
        if type(measurement) not in (StateMP, DensityMatrixMP):
            return measurement.shape(shots, len(levels))
        size = math.prod(len(levels[wire]) for wire in measurement.wires or levels)
        return (size, size) if is_mixed or isinstance(measurement, DensityMatrixMP) else (size,)

    return [
        ((*leading, *shape(measurement, shots)), _number_type(measurement))
        for shots in circuit.shots or [None]
        for measurement in circuit.measurements
    ]
