"""Run one preprocessed circuit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qml
import torch
from autograd.tracer import isbox
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess, Shots
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from torch import Tensor

from ..ops.interfaces import evaluate
from ..ops.queuing import unrecorded
from ..ops.unwrap import is_pulse, unwrap
from ..physics.noise import Draws
from ..physics.values import Value, peek
from ..solver import Schedule, require_state_memory
from .gates import apply_gate, is_mixing
from .measure import measure
from .observe import Observe, Recorder
from .pulses import apply_pulse, schedules_of
from .sampling import SHADOWS, sample
from .state import State


@dataclass(frozen=True)
class Settings:
    """What the device contributes to a run."""

    wires: Sequence[Hashable] | None
    draws: Draws
    tol: float
    rng: np.random.Generator
    torch_device: torch.device
    as_torch: bool
    fill_shots: bool
    snapshots: dict[Any, Any] | None


def _wire_order(circuit: QuantumScript, device_wires: Sequence[Hashable] | None) -> list[Hashable]:
    """The wires in use: in the device's order, or else in that of ``default.qubit``."""
    used = circuit.wires.tolist()
    if device_wires is not None:
        return [w for w in device_wires if w in used] + [w for w in used if w not in device_wires]
    acted_on = set(circuit.op_wires)
    standard = acted_on == set(range(len(acted_on))) and set(used) == set(range(len(used)))
    return sorted(used) if standard else used


class _Run:
    """The evolution of one circuit's state, and the measurements on it."""

    def __init__(self, circuit: QuantumScript, settings: Settings) -> None:
        self._circuit, self._settings = circuit, settings
        self._noise = settings.draws.noise
        self._survival = 1.0
        self._shape: tuple[int, ...] = ()
        dense = self._noise.dissipator is not None or any(map(is_mixing, circuit.operations))
        self._mixed = dense or self._noise.is_random
        wires = _wire_order(circuit, settings.wires)
        require_state_memory(
            len(wires), (circuit.batch_size or 1) * self._noise.realizations, dense
        )
        self._state = State.ground(wires, settings.torch_device)
        self._evolve()

    def _lowered_pulses(self) -> list[tuple[Any, list[Schedule], Tensor]]:
        """Each pulse with its schedules and its starting time. Bad input fails before any work."""
        lowered, clock = [], torch.zeros(1, dtype=torch.float64)
        timed = self._noise.model.detuning_hf_psd or isinstance(self._first(), Observe)
        for placed in map(unwrap, filter(is_pulse, self._circuit.operations)):
            schedules = schedules_of(placed, self._settings.draws, clock)
            lowered.append((placed, schedules, clock))
            if timed:
                clock = clock + torch.stack([schedule.lengths[0].sum() for schedule in schedules])
        return lowered

    def _first(self) -> Operator | None:
        return next(iter(self._circuit.operations), None)

    def _evolve(self) -> None:
        pulses, recorder, first = self._lowered_pulses(), None, self._first()
        if isinstance(first, Observe):
            if any(placed.measured_controls for placed, _, _ in pulses):
                raise DeviceError(
                    "A circuit with conditional pulses has no one timeline, and so no trajectory."
                )
            recorder = Recorder(first.data[0], [s[0].lengths.sum().item() for _, s, _ in pulses])
        tol, remaining = self._settings.tol / max(1, len(pulses)), enumerate(pulses)
        used: set[Hashable] = set()
        for operation in self._circuit.operations[recorder is not None :]:
            if isinstance(operation, qml.Snapshot):
                self._snapshot(operation)
                continue
            if is_pulse(operation):
                number, (placed, schedules, start) = next(remaining)
                stops: list[int] = []
                if recorder is not None:
                    schedules[0], stops = recorder.cut(number, schedules[0], start)
                state = apply_pulse(
                    self._state, placed, schedules, stops, tol, self._noise.is_random
                )
                self._state = recorder.keep(number, state) if recorder and stops else state
            else:
                with unrecorded():
                    self._state = apply_gate(self._state, operation, used)
                if isinstance(operation, qml.Projector):
                    self._renormalize()
            used.update(operation.wires)
            if operation.batch_size is not None:
                self._shape = (operation.batch_size,)
        if recorder is not None:
            self._state = recorder.result(self._state)
            self._shape = (len(self._state.tensor), *self._shape)

    def _renormalize(self) -> None:
        """Postselection, which PennyLane writes as a projector."""
        tensor, weight = self._state.tensor, self._state.probabilities([])
        if (peek(weight) < 1e-24).any():
            raise DeviceError("The postselected outcome has probability zero, so no state follows.")
        if self._circuit.shots and not self._settings.fill_shots:
            if weight.numel() > 1 or isinstance(self._first(), Observe):
                raise DeviceError(
                    "Postselection would keep a different number of shots for each member of a "
                    'batch or trajectory. Use postselect_mode="fill-shots".'
                )
            self._survival *= min(1.0, weight.item())
        norm = weight if self._state.is_mixed else weight.sqrt()
        self._state = replace(
            self._state, tensor=tensor / norm.reshape(*norm.shape, *[1] * (tensor.ndim - 3))
        )

    @unrecorded()
    def exact(self, measurements: Sequence[MeasurementProcess]) -> list[Tensor]:
        results = [measure(m, self._state, self._noise.readout, self._mixed) for m in measurements]
        return [result.reshape(self._shape + result.shape[2:]) for result in results]

    @unrecorded()
    def sampled(self, measurements: Sequence[MeasurementProcess], shots: Shots) -> Any:
        readout, rng = self._noise.readout, self._settings.rng
        if (self._mixed or readout is not None) and any(
            isinstance(m, SHADOWS) for m in measurements
        ):
            raise DeviceError("Classical shadows are not supported under noise or channels.")
        bins = [
            count if self._survival == 1 else rng.binomial(count, self._survival) for count in shots
        ]
        rows = sample(measurements, self._state, readout, bins, self._shape, rng)
        results = tuple(row[0] if len(row) == 1 else tuple(row) for row in rows)
        return results if shots.has_partitioned_shots else results[0]

    def _snapshot(self, snapshot: Operator) -> None:
        taken = self._settings.snapshots
        if taken is None:
            return
        measurement, shots = (snapshot.hyperparameters[key] for key in ("measurement", "shots"))
        shots = self._circuit.shots if shots == "workflow" else Shots(shots)
        if shots:
            result = self.sampled([measurement], shots)
        else:
            result = self.exact([measurement])[0]
            result = result if self._settings.as_torch else peek(result)[()]
        tag = len(taken) if snapshot.tag is None else snapshot.tag
        if tag in taken:
            result = [*taken[tag], result] if isinstance(taken[tag], list) else [taken[tag], result]
        taken[tag] = result


def simulate(circuit: QuantumScript, settings: Settings) -> Any:
    """The circuit's results, in PennyLane's nesting."""
    if circuit.shots:
        with torch.no_grad():
            return _Run(circuit, settings).sampled(circuit.measurements, circuit.shots)

    given = circuit.get_parameters(trainable_only=False)
    structure = None
    if any(map(isbox, given)):
        given, structure = qml.pytrees.flatten(circuit)

    def run(values: Sequence[Value]) -> list[Tensor]:
        with unrecorded():
            bound = circuit if structure is None else qml.pytrees.unflatten(values, structure)
        return _Run(bound, settings).exact(bound.measurements)

    results = evaluate(run, given, settings.as_torch)
    return results[0] if len(results) == 1 else tuple(results)
