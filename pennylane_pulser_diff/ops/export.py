"""A circuit of pulses as a Pulser sequence."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pennylane as qml
import pulser
import torch
from pennylane.operation import Operator
from pulser.register import RegisterLayout

from ..errors import ExportError, ExportWarning, PulseWarning, warn
from ..physics.atoms import Hardware
from ..physics.pulse import PulseProgram
from ..physics.values import peek, to_tensor
from ..sequences.export.builder import SequenceBuilder
from ..sequences.export.concrete import concrete_sequence
from ..sequences.export.plays import beam_plays, pulse_plays, sequence_plays
from ..sequences.export.register import hardware_register
from ..sequences.program import SequenceProgram
from .placed import Placed
from .qml_pulse import EvolutionProgram
from .queuing import unrecorded
from .unwrap import holds_pulse, is_pulse, unwrap

_MOST_NOTES = 12
_OUT_OF_REACH = 1000.0  # µm; atoms this far apart shift each other by under 1e-9 rad/µs


@dataclass(frozen=True)
class _Setup:
    """Where an operation's atoms are, and on what hardware."""

    wires: tuple[Hashable, ...]
    points: np.ndarray
    hardware: Hardware
    ids: Sequence[str] | None = None
    layout: RegisterLayout | None = None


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

        idle = qml.Barrier | qml.Identity | qml.Snapshot
        return [
            op for given in tapes[0].operations for op in opened(given) if not isinstance(op, idle)
        ]


def _exportable(operation: Operator, number: int) -> tuple[str, Placed]:
    if not is_pulse(operation):
        raise ExportError(
            f"Operation {number} of the circuit is the gate {operation.name} on wires "
            f"{operation.wires.tolist()}. A Pulser sequence holds only pulses; replace it with one."
        )
    placed = unwrap(operation)
    label = f"Pulse {number} ({placed.name})"
    if placed.inverse or placed.controls:
        raise ExportError(f"{label} is inside qml.adjoint or qml.ctrl, which no laser can play.")
    if placed.batch_size is not None:
        raise ExportError(
            f"{label} has a batch of {placed.batch_size}. Export one member at a time."
        )
    placed = replace(placed, values=tuple(to_tensor(peek(value)) for value in placed.values))
    return label, placed


@cache
def _mock_device(level: int) -> Hardware:
    return (
        pulser.MockDevice
        if level == pulser.MockDevice.rydberg_level
        else replace(pulser.MockDevice, rydberg_level=level)
    )


def _evolution_setup(
    label: str, placed: Placed, hardware: Hardware | None, notes: list[str]
) -> _Setup:
    """A ``qml.pulse`` program has a C6 of its own; distances are scaled to make up for it."""
    program = placed.program
    assert isinstance(program, EvolutionProgram)
    if program.positions is None:
        if any(term.kind == "pair" for term in program.terms):
            raise ExportError(
                f"{label}: its interactions do not follow from any register. Use one "
                "rydberg_interaction on all the wires, without max_distance."
            )
        points = np.arange(program.atoms)[:, None] * [_OUT_OF_REACH, 0]
        return _Setup(placed.wires, points, hardware or pulser.MockDevice)
    if program.c6 <= 0:
        raise ExportError(
            f"{label}: its interaction_coeff must be positive, but it is {program.c6 / 2 / np.pi}."
        )
    if hardware is None:
        mocks = map(_mock_device, range(50, 101))
        hardware = min(mocks, key=lambda mock: abs(np.log(mock.interaction_coeff / program.c6)))
    scale = (hardware.interaction_coeff / program.c6) ** (1 / 6)
    note = (
        f"All distances were scaled by {scale:.6g}, so that the interactions at Rydberg level "
        f"{hardware.rydberg_level} equal those of the program's interaction_coeff."
    )
    if abs(scale - 1) > 1e-4 and note not in notes:
        notes.append(note)
    return _Setup(placed.wires, program.positions * scale, hardware)


def _setup(label: str, placed: Placed, hardware: Hardware | None, notes: list[str]) -> _Setup:
    program = placed.program
    if isinstance(program, PulseProgram):
        points = peek(program.split(placed.values)[2])
        return _Setup(placed.wires, points, program.hardware, program.atom_ids, program.layout)
    if isinstance(program, SequenceProgram):
        register, points = program.document.register, peek(placed.values[-1])
        ids = [str(atom) for atom in register.qubit_ids]
        return _Setup(placed.wires, points, program.document.hardware, ids, register.layout)
    return _evolution_setup(label, placed, hardware, notes)


def _atom_numbers(label: str, own: _Setup, common: _Setup) -> list[int]:
    """Where each of the operation's atoms is in the register."""
    if own.hardware != common.hardware:
        raise ExportError(
            f"{label} is for {own.hardware.name}, but the sequence is for another device, "
            f"{common.hardware.name}."
        )
    if set(own.wires) != set(common.wires):
        raise ExportError(
            f"{label} is on the wires {list(own.wires)}, but the first pulse on "
            f"{list(common.wires)}. A sequence has one register; use targets to address part of it."
        )
    numbers = [common.wires.index(wire) for wire in own.wires]
    here, there = (
        np.pad(p, [(0, 0), (0, 3 - p.shape[1])]) for p in (own.points, common.points[numbers])
    )
    if (moved := np.linalg.norm(here - there, axis=1).max()) > 1e-5:
        raise ExportError(
            f"{label} has its atoms up to {moved:.6g} µm from the first pulse's positions. Atoms "
            "cannot move within a sequence."
        )
    return numbers


def _joined(
    pulses: list[tuple[str, Placed]], hardware: Hardware | None
) -> tuple[pulser.Sequence, list[str]]:
    notes: list[str] = []
    named = [
        _setup(*pulse, None, [])
        for pulse in pulses
        if not isinstance(pulse[1].program, EvolutionProgram)
    ]
    hardware = hardware or (named[0].hardware if named else None)
    setups = [_setup(*pulse, hardware, notes) for pulse in pulses]
    common = replace(setups[0], hardware=hardware or setups[0].hardware)
    ids = common.ids or [f"q{wire}" for wire in common.wires]
    builder = SequenceBuilder(
        hardware_register(common.points, ids, common.hardware, common.layout, True), common.hardware
    )
    for (label, placed), setup in zip(pulses, setups, strict=True):
        atoms, program = _atom_numbers(label, setup, common), placed.program
        duration = placed.exposures()[0].lengths.sum().item()
        if duration == 0:
            continue
        if isinstance(program, PulseProgram):
            plays, ticks = pulse_plays(builder, label, program, placed.values, atoms)
        elif isinstance(program, SequenceProgram):
            plays, ticks = sequence_plays(builder, label, program, placed.values, atoms)
        else:
            assert isinstance(program, EvolutionProgram)
            plays, ticks = beam_plays(
                builder, label, partial(program.sampled, placed.values), atoms
            )
        if getattr(program, "modulation", False) and placed is not pulses[-1][1]:
            ticks = builder.with_tail(label, plays, ticks, duration)
        builder.add(label, plays, ticks)
    sequence = builder.finish()
    return sequence, notes + builder.notes


def to_sequence(
    qnode: Callable[..., Any], *, hardware: Hardware | None = None
) -> Callable[..., pulser.Sequence]:
    """A function like ``qnode`` that returns its pulses as a sequence which their hardware accepts.

    Whatever has to change on the way, such as rounding to the clock, is listed in one
    ``ExportWarning``. A gate, or a value beyond a limit, raises ``ExportError``.

    Args:
        qnode: A QNode or a quantum function made of pulses on one register.
        hardware: The Pulser device for a ``qml.pulse`` program, which names none. By default it
            is ``MockDevice`` at the nearest Rydberg level.
    """
    if not callable(qnode):
        raise ValueError(f"qnode must be a QNode or a quantum function, not {qnode!r}.")

    def export(*args: Any, **kwargs: Any) -> pulser.Sequence:
        operations = circuit_operations(qnode, args, kwargs)
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", PulseWarning)  # the notes say it all
            pulses = [_exportable(operation, n) for n, operation in enumerate(operations, 1)]
            if not pulses:
                raise ExportError("The circuit has no pulse to export.")
            label, first = pulses[0]
            if len(pulses) == 1 and isinstance(first.program, SequenceProgram):
                setup = _setup(label, first, None, [])
                _atom_numbers(label, setup, replace(setup, hardware=hardware or setup.hardware))
                first.exposures()  # for its checks
                sequence, notes = concrete_sequence(
                    first.program, first.values, label, with_layout=True
                )
            else:
                sequence, notes = _joined(pulses, hardware)
        if sequence.is_empty():
            raise ExportError(
                "Every pulse of the circuit lasts 0 ns, so there is nothing to export."
            )
        warn_of_changes(notes)
        return sequence

    return export


def warn_of_changes(notes: list[str]) -> None:
    if notes:
        more = [f"… and {len(notes) - _MOST_NOTES} more."] * (len(notes) > _MOST_NOTES)
        lines = "\n".join(f"- {note}" for note in [*notes[:_MOST_NOTES], *more])
        warn(f"The sequence differs from the circuit:\n{lines}", ExportWarning)
