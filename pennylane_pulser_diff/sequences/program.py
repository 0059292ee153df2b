"""A Pulser sequence as a program: from its timeline to the light on the atoms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from ..physics.atoms import require_apart
from ..physics.exposure import Beam, Exposure
from ..physics.held import Held, Signal, common_samples
from ..physics.modulation import modulated, output_edges
from ..physics.program import Decisions, Program
from .clock import Time
from .document import Document
from .eom import modulated_with_eom
from .lane import DetuningMap, Lane
from .timeline import Timeline

_SIGNALS = 4  # per lane: amplitude or drive, detuning, phase, and where it is lit


def _lit(lane: Lane, atoms: int, last: Time) -> Signal:
    """When a pulse or its tail is on: for each atom on a local channel, else for all."""
    pulses, pieces = lane.pulses(), []
    for (slot, _), following in zip(pulses, [*pulses[1:], None], strict=True):
        end, limit = slot.end, following[0].start if following else last
        if lane.channel.rise_time:
            if end.ticks < limit.ticks:
                end = end + lane.fall(slot, lane.is_in_block(slot))
            end = end if end.ticks < limit.ticks else limit
        if lane.channel.addressing == "Local":
            value = torch.tensor([atom in slot.targets for atom in range(atoms)])
        else:
            value = torch.tensor(True)
        pieces.append(Held.between(value.double(), slot.start.ns, end.ns))
    return pieces


def _phases(lane: Lane, end: Time) -> Signal:
    """The laser's phase, which turns to a pulse's own shortly before that pulse."""
    pulses = lane.pulses(driven=True) or lane.pulses()
    turns = [Time()]
    for (before, _), (slot, _) in pairwise(pulses):
        early = slot.start + -lane.channel.phase_jump_time
        turns.append(early if early.ticks > before.end.ticks else before.end)
    spans = zip(pulses, turns, [*turns[1:], end], strict=True)
    return [Held.between(light.phase, start.ns, stop.ns) for (_, light), start, stop in spans]


def _signals(lane: Lane, atoms: int, end: Time, grid: Tensor | None) -> list[Signal]:
    """With a ``grid`` the output is modulated, and the phase is a signal of its own."""
    pulses = lane.pulses()
    detuning = [piece for slot, light in pulses for piece in light.detuning.held(slot.start)]
    driven = [
        (piece, light.phase)
        for slot, light in pulses
        if lane.detuning_map is None
        for piece in light.amplitude.held(slot.start)
    ]
    detuning += lane.vanishing
    if lane.in_eom:  # the idle detuning stays on while other channels finish
        detuning.append(Held.between(lane.blocks[-1].detuning_off, lane.end.ns, end.ns))
    if grid is None or not lane.channel.mod_bandwidth:
        drive = [Held(piece.edges, piece.values * torch.exp(1j * phase)) for piece, phase in driven]
        return [drive, detuning, [], _lit(lane, atoms, end)]
    if lane.blocks:
        return [*modulated_with_eom(lane, grid, end), _phases(lane, end), _lit(lane, atoms, end)]
    amplitude = [piece for piece, _ in driven]
    return [
        modulated(amplitude, lane.channel, grid, keep_ends=False) if amplitude else [],
        modulated(detuning, lane.channel, grid, keep_ends=True),
        _phases(lane, end) if amplitude else [],
        _lit(lane, atoms, end),
    ]


def _spots(pattern: DetuningMap, positions: Tensor) -> tuple[Tensor, Tensor]:
    """A spot that is centred on an atom stays on it when the atom is moved."""
    fixed = torch.nn.functional.pad(
        pattern.spots, (0, positions.shape[-1] - pattern.spots.shape[-1])
    )
    owned = torch.tensor([owner is not None for owner in pattern.owners])[:, None]
    followed = positions[[owner or 0 for owner in pattern.owners]]
    return torch.where(owned, followed, fixed)[None], pattern.spot_weights[None]


def _beam(lane: Lane, sampled: Sequence[Tensor | None], positions: Tensor) -> Beam:
    drive, detuning, phase, lit = sampled
    assert detuning is not None
    assert lit is not None
    if lane.detuning_map is not None:
        reach, spots = lane.detuning_map.weights[None, None], _spots(lane.detuning_map, positions)
        return Beam("map", None, (detuning * lit)[None], reach, lit, spots)
    assert drive is not None
    drive = drive if phase is None else drive * torch.exp(1j * phase)
    if lane.channel.addressing == "Local":
        return Beam("local", drive[None], detuning[None], reach=lit[None].clamp(0, 1))
    return Beam(
        "global", drive[None], detuning[None], lit=lit, direction=lane.channel.propagation_dir
    )


@dataclass(frozen=True)
class SequenceProgram(Program):
    """The values are the variables in their declared order, and then the positions."""

    document: Document
    variable_ndims: tuple[int, ...]
    modulation: bool

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (*(f"values[{name!r}]" for name in self.document.variables), "positions")

    @property
    def ndims(self) -> tuple[int, ...]:
        return (*self.variable_ndims, 2)

    def timeline(self, values: Sequence[Tensor], decisions: Decisions) -> Timeline:
        return Timeline(
            self.document, dict(zip(self.document.variables, values, strict=False)), decisions
        )

    def _lower(self, values: Sequence[Tensor], decisions: Decisions) -> Exposure:
        positions = values[-1]
        require_apart(positions)
        timeline = self.timeline(values, decisions)
        lanes = [lane for lane in timeline.lanes.values() if lane.pulses()]
        end = timeline.end(at_rest=self.modulation)
        filters = self.modulation and any(lane.channel.mod_bandwidth for lane in lanes)
        grid = output_edges(end.ns) if filters else None
        signals = [signal for lane in lanes for signal in _signals(lane, len(positions), end, grid)]
        fixed = all(slot.end.is_fixed for lane in timeline.lanes.values() for slot in lane.slots)
        lengths, sampled = common_samples(signals, end.ns, fixed)
        beams = [
            _beam(lane, sampled[_SIGNALS * i : _SIGNALS * (i + 1)], positions)
            for i, lane in enumerate(lanes)
        ]
        c6 = self.document.hardware.interaction_coeff
        return Exposure(lengths[None], tuple(beams), positions[None], c6)
