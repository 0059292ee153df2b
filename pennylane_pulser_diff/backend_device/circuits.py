"""A circuit as a sequence to play, with what turns its shots into PennyLane's results."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
import pulser
import torch
from pennylane.devices import preprocess
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess, SampleMeasurement, Shots
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from ..device.atom_ids import warn_of_atom_ids
from ..device.measurements.query import Context, Query
from ..device.measurements.readout_basis import with_readable_basis
from ..device.measurements.sampled import sampled_query
from ..device.preprocess import Transformed, expose_pulses
from ..device.translate import circuit_levels, wire_order
from ..export.circuit import sequence_of
from ..model.experiment import Results
from ..model.levels import QUBIT_LEVELS, Level
from ..model.measurements import Bitstrings
from ..ops.circuits import without_idle
from ..ops.queuing import unrecorded
from ..ops.shiftable import ShiftablePulse
from ..ops.unwrap import unwrap
from ..physics.atoms import Hardware
from .timing import require_no_foreign_shifts

NAME = "pulser.backend"


@dataclass(frozen=True, kw_only=True)
class Order:
    """What a backend is asked for."""

    sequence: pulser.Sequence
    shots: int
    one_state: Level
    """The level that reads as 1."""
    modulation: bool
    """Whether the circuit asks for the channels' bandwidth, which an emulator must be told."""


@dataclass(frozen=True, kw_only=True)
class ExportedCircuit:
    """An order, and how the circuit's results follow from its shots."""

    order: Order
    notes: list[str]
    atom_wires: tuple[Hashable, ...]
    """The wire of each atom, in the register's order."""
    query: Query

    def results(self, bits: np.ndarray) -> Any:
        """``bits`` is (shots, atoms). A wire without an atom stays in |0⟩."""
        columns = dict(zip(self.atom_wires, bits.T, strict=True))
        dark = np.zeros(len(bits), dtype=bits.dtype)
        read = [
            np.stack([columns.get(wire, dark) for wire in request.wires], axis=1)
            for request in self.query.requests
            if isinstance(request, Bitstrings)
        ]
        return self.query.answer(Results([torch.from_numpy(own)[None, None] for own in read]))


@qml.transform
def prepare_circuit(tape: QuantumScript, wires: Wires | None = None) -> Transformed:
    """Check the wires, and make one circuit of each member of a batch."""
    with unrecorded():
        (tape,), _ = preprocess.validate_device_wires(tape, wires, NAME)
        tape = expose_pulses(tape, wires=None)
        warn_of_atom_ids(tape)
        members, stack = qml.transforms.broadcast_expand(tape)
        for operation in members[0].operations:
            if isinstance(operation, ShiftablePulse):
                require_no_foreign_shifts(operation)
    return members, stack


def _readable(measurement: MeasurementProcess, context: Context) -> MeasurementProcess:
    """The measurement as a function of the bits as they are read, with no gates before."""
    refusal = DeviceError(
        f"{NAME} cannot measure {measurement}: a machine only reads each atom as 0 or 1. It gives "
        "samples, counts, probabilities, occupation, correlations and observables that are "
        "diagonal in Z. To read another basis, end the circuit with a pulse."
    )
    if not isinstance(measurement, SampleMeasurement):
        raise refusal
    try:
        measurement = with_readable_basis(measurement)
    except DeviceError:
        raise refusal from None
    for request in sampled_query([measurement], Shots(1), context).requests:
        if not isinstance(request, Bitstrings) or request.readout.rotations:
            raise refusal
    return measurement


def export_circuit(
    tape: QuantumScript, device_wires: Sequence[Hashable] | None, hardware: Hardware | None
) -> ExportedCircuit:
    """Whatever is wrong with a prepared circuit fails here."""
    if not tape.shots:
        raise DeviceError(
            f"{NAME} needs shots, as a machine does. Give the QNode some, as in "
            "@qml.qnode(device, shots=500)."
        )
    operations = without_idle(tape.operations)
    with unrecorded():
        sequence, notes = sequence_of(operations, hardware)
        pulses = [unwrap(operation) for operation in operations]
        basis = pulses[0].program.basis
        context = Context(
            levels=circuit_levels(wire_order(tape, device_wires), pulses),
            readout_errors=None,
            is_mixed=True,
            rng=np.random.default_rng(),
            fill_shots=False,
        )
        measurements = [_readable(measurement, context) for measurement in tape.measurements]
        query = sampled_query(measurements, tape.shots, context)
    if not sequence.is_measured():
        sequence.measure(basis)
    order = Order(
        sequence=sequence,
        shots=tape.shots.total_shots,
        one_state=QUBIT_LEVELS[basis][1],
        modulation=any(getattr(pulse.program, "modulation", False) for pulse in pulses),
    )
    return ExportedCircuit(order=order, notes=notes, atom_wires=pulses[0].wires, query=query)
