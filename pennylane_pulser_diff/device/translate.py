"""A preprocessed circuit as an experiment, with what turns the engine's answers into results."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess, Shots
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..engines.interface import Demand, Engine, Feature
from ..model.experiment import Experiment, Snapshot
from ..model.levels import QUBIT_LEVELS, Levels
from ..model.steps import Step, Wire
from ..ops.applied import AppliedPulse
from ..ops.trains import with_joined_trains
from ..ops.unwrap import is_pulse, unwrap
from ..ops.wire_levels import levels_of_wires
from ..physics.noise import Draws, Noise
from ..physics.values import to_tensor
from .gates import is_mixing, steps_of
from .measurements.exact import exact_query
from .measurements.query import Context, Query
from .measurements.sampled import sampled_query
from .observe import Observe
from .pulses import PulseTranslator


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What the device contributes to a run."""

    engine: Engine
    wires: Sequence[Hashable] | None
    draws: Draws
    rng: np.random.Generator
    as_torch: bool
    fill_shots: bool
    snapshots: dict[Any, Any] | None
    """Where to keep snapshots, if they are wanted."""
    report: Callable[[Mapping[str, float]], None]
    """Takes what the engine has to tell of a run."""


@dataclass(frozen=True)
class Translation:
    """An experiment, and how to read its results and those of each of its snapshots."""

    experiment: Experiment
    query: Query
    snapshots: list[tuple[qml.Snapshot, Query]]


def wire_order(circuit: QuantumScript, device_wires: Sequence[Hashable] | None) -> list[Hashable]:
    """The wires in use: in the device's order, or else in that of ``default.qubit``."""
    used = circuit.wires.tolist()
    if device_wires is not None:
        return [w for w in device_wires if w in used] + [w for w in used if w not in device_wires]
    acted_on = set(circuit.op_wires)
    standard = acted_on == set(range(len(acted_on))) and set(used) == set(range(len(used)))
    return sorted(used) if standard else used


def circuit_levels(
    wires: Sequence[Wire], pulses: Sequence[AppliedPulse], leakage: bool = False
) -> dict[Wire, Levels]:
    """A wire that no pulse acts on is a plain qubit, named like the first atoms."""
    qubit = QUBIT_LEVELS[pulses[0].program.basis if pulses else "ground-rydberg"]
    return dict.fromkeys(wires, qubit) | levels_of_wires(pulses, leakage)


def _features(
    operations: Sequence[Operator | AppliedPulse], noise: Noise, levels: Collection[Levels]
) -> frozenset[Feature]:
    features = {Feature.LINDBLAD_NOISE} if noise.is_lindblad(levels) else set()
    if any(len(own) > 2 for own in levels):
        features.add(Feature.MORE_LEVELS)
    for operation in operations:
        if isinstance(operation, AppliedPulse):
            if operation.controls:
                features.add(Feature.CONTROLLED_PULSES)
        elif is_mixing(operation):
            features.add(Feature.CHANNELS)
        elif isinstance(operation, qml.Projector):
            features.add(Feature.POSTSELECTION)
        elif isinstance(operation, qml.Snapshot):
            features.add(Feature.SNAPSHOTS)
    return frozenset(features)


def _query(measurements: Sequence[MeasurementProcess], shots: Shots, context: Context) -> Query:
    if shots:
        return sampled_query(measurements, shots, context)
    return exact_query(measurements, context)


def translate(circuit: QuantumScript, settings: Settings) -> Translation:
    """Whatever is wrong with the circuit, or too large for the engine, fails here."""
    noise, times = settings.draws.noise, None
    operations = []
    for operation in circuit.operations:
        if isinstance(operation, Observe):
            times = to_tensor(operation.data[0])
        elif is_pulse(operation):
            operations.append(unwrap(operation))
        elif settings.snapshots is not None or not isinstance(operation, qml.Snapshot):
            operations.append(operation)
    applied = [operation for operation in operations if isinstance(operation, AppliedPulse)]
    if times is not None and any(pulse.measured_controls for pulse in applied):
        raise DeviceError(
            "A circuit with conditional pulses has no one timeline, and so no trajectory."
        )

    wires = wire_order(circuit, settings.wires)
    levels = circuit_levels(wires, applied, noise.model.with_leakage)
    dimensions = {wire: len(own) for wire, own in levels.items()}
    copies = (circuit.batch_size or 1) * noise.realizations
    demand = Demand(
        tuple(dimensions.values()), copies, _features(operations, noise, levels.values())
    )
    settings.engine.accept(demand)
    context = Context(
        levels=levels,
        readout_errors=noise.readout,
        is_mixed=demand.needs_density_matrix or noise.is_random,
        rng=settings.rng,
        fill_shots=settings.fill_shots,
    )

    steps: list[Step | Snapshot] = []
    snapshots: list[tuple[qml.Snapshot, Query]] = []
    pulses, touched = PulseTranslator(settings.draws, levels), set[Wire]()
    if not noise.alters_light:  # such noise is drawn pulse by pulse
        operations = with_joined_trains(operations)
    for operation in operations:
        if isinstance(operation, qml.Snapshot):
            measurement, shots = (
                operation.hyperparameters[key] for key in ("measurement", "shots")
            )
            shots = circuit.shots if shots == "workflow" else Shots(shots)
            snapshots.append((operation, query := _query([measurement], shots, context)))
            steps.append(Snapshot(query.requests))
            continue
        if isinstance(operation, AppliedPulse):
            steps += pulses.evolutions(operation)
            touched.update(wire for wire, _ in operation.controls)
        else:
            steps += steps_of(operation, touched)
        touched.update(operation.wires)
        if circuit.batch_size is not None and operation.batch_size is not None:
            context = replace(context, shape=(operation.batch_size,))

    if times is not None:
        context = replace(context, shape=(len(times), *context.shape))
    query = _query(circuit.measurements, circuit.shots, context)
    experiment = Experiment(dimensions, steps, query.requests, noise.realizations, times)
    return Translation(experiment, query, snapshots)
