"""Lay pulses end to end on the hardware's channels, and note whatever that changes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pulser
from pulser.channels.base_channel import Channel
from pulser.register.base_register import BaseRegister
from pulser.waveforms import Waveform

from ..errors import ExportError
from ..model.levels import TRANSITIONS, Level
from ..physics.atoms import Hardware, checked_basis
from ..sequences.pulser_internals import slm_mask
from .channels import ChannelChoice, ChannelRequest, Declaration
from .limits import ROUNDING, clipped, map_depth, require_duration, require_levels, samples_of

_SAME_PHASE = 1e-9  # rad
_LONGEST_ALIGNMENT = 10_000  # ns; far beyond any common multiple of real channels' clocks

NO_JSON_FOR_3D_MAPS = "Pulser cannot write a detuning map in three dimensions as JSON."


@dataclass(frozen=True)
class TimedPulse:
    """A pulse of Pulser's waveforms, with its time and what it needs of its channel."""

    request: ChannelRequest
    amplitude: Waveform
    detuning: Waveform
    phase: float = 0.0
    targets: tuple[int, ...] | None = None
    start: int = 0
    """In ns from the start of its operation."""
    frame_turn: float | None = None
    """If its detuning stands in for a changing phase: the angle by which that puts the detuned
    level behind the circuit's."""


class XYMask(NamedTuple):
    """The atoms under an SLM mask in XY mode, and the ns at which it is lifted."""

    atoms: tuple[int, ...]
    end: int


def _wrapped(angle: float) -> float:
    return math.remainder(angle, math.tau)


class SequenceBuilder:
    """A sequence that grows by one operation at a time, with ``notes`` on what had to change."""

    def __init__(
        self, register: BaseRegister, hardware: Hardware, magnetic_field: np.ndarray | None
    ) -> None:
        self.register, self.hardware, self.notes = register, hardware, list[str]()
        self._sequence = pulser.Sequence(register, hardware)
        self._in_xy_mode = magnetic_field is not None
        if magnetic_field is not None:
            self._sequence.set_magnetic_field(*magnetic_field.tolist())
        self._ids = register.qubit_ids
        self._choice = ChannelChoice(hardware)
        self._names: dict[Declaration, str] = {}
        self._targets: dict[str, set[int]] = {}
        self._last_drive: dict[str, tuple[pulser.Pulse, int]] = {}
        self._frames: dict[Level, np.ndarray] = defaultdict(lambda: np.zeros(len(self._ids)))
        self._cursor = 0

    def channel(self, request: ChannelRequest, label: str) -> Channel:
        return self._choice.channel(request, label)

    def duration_on_clock(self, label: str, duration: float, channels: Sequence[Channel]) -> int:
        """The nearest duration that all these channels' clocks allow."""
        clock = math.lcm(*(channel.clock_period for channel in channels))
        ticks = clock * max(1, round(duration / clock))
        for channel in channels:
            require_duration(label, ticks, channel, duration)
        if abs(ticks - duration) > ROUNDING * duration:
            self.notes.append(
                f"{label}: its duration of {duration:.7g} ns was rounded to {ticks} ns "
                f"({ticks - duration:+.4g} ns) for the clock of {clock} ns."
            )
        return ticks

    def _declared(self, request: ChannelRequest, label: str) -> str:
        declaration = self._choice.declaration(request, label)
        if declaration in self._names:
            return self._names[declaration]
        channel_id, before = declaration.channel_id, set(self._sequence.declared_channels)
        if request.weights is None:
            name = f"{channel_id}_{declaration.variant}" if declaration.variant else channel_id
            self._sequence.declare_channel(name, channel_id)
        else:
            weights = dict(zip(self._ids, request.weights, strict=True))
            self._sequence.config_detuning_map(
                self.register.define_detuning_map(weights), channel_id
            )
            if self.register.dimensionality == 3:
                self.notes.append(f"{label}: {NO_JSON_FOR_3D_MAPS}")
        (self._names[declaration],) = set(self._sequence.declared_channels) - before
        return self._names[declaration]

    def _targeted(self, pulse: TimedPulse, label: str) -> str:
        """The name of the pulse's channel, which now has its targets."""
        name = self._declared(pulse.request, label)
        # Pulser waits for the fall time at each call, even with the same targets.
        if pulse.targets is not None and set(pulse.targets) != self._targets.get(name):
            self._targets[name] = set(pulse.targets)
            most = self.channel(pulse.request, label).max_targets
            if most is not None and len(pulse.targets) > most:
                raise ExportError(
                    f"{label} has {len(pulse.targets)} targets, over the local channel's "
                    f"max_targets of {most}."
                )
            self._sequence.target([self._ids[atom] for atom in pulse.targets], name)
        return name

    def _can_wait_until(self, name: str, time: int) -> bool:
        gap = time - self._sequence.get_duration(name)
        channel = self._sequence.declared_channels[name]
        return gap == 0 or (gap >= channel.min_duration and gap % channel.clock_period == 0)

    def _wait_until(self, name: str, time: int) -> None:
        if gap := time - self._sequence.get_duration(name):
            self._sequence.delay(gap, name)

    def _phase(self, pulse: TimedPulse, label: str) -> float:
        atoms = list(range(len(self._ids)) if pulse.targets is None else pulse.targets)
        lower, upper = TRANSITIONS[checked_basis(pulse.request.basis)]
        behind = (self._frames[upper] - self._frames[lower])[atoms]
        differ = np.abs(np.sin((behind - behind[0]) / 2)).max() > _SAME_PHASE
        if differ and samples_of(pulse.amplitude).any():
            raise ExportError(
                f"{label} drives atoms whose phase references differ by {np.ptp(behind):.4g} rad "
                "after an earlier local pulse with a phase waveform. One pulse has one phase."
            )
        if pulse.frame_turn is not None:
            if self._in_xy_mode and len(atoms) < len(self._ids):
                raise ExportError(
                    f"{label}: its phase changes too fast for the channel. A detuning cannot stand "
                    "in for it in XY mode, since its targets exchange with the other atoms."
                )
            self._frames[upper][atoms] += pulse.frame_turn
        return pulse.phase - behind[0]

    def _note_phase_jump(self, name: str, pulse: pulser.Pulse, start: int, label: str) -> None:
        channel = self._sequence.declared_channels[name]
        if name in self._last_drive and (channel.phase_jump_time or channel.rise_time):
            last, end = self._last_drive[name]
            jump = _wrapped(float(pulse.phase) - float(last.phase))
            needed = channel.phase_jump_time + last.fall_time(channel)
            if abs(jump) > _SAME_PHASE and start - end < needed:
                self.notes.append(
                    f"{label}: the phase jumps by {jump:.4g} rad within {start - end} ns, where "
                    f"the hardware needs {needed} ns (phase_jump_time and fall time). No wait was "
                    "inserted."
                )
        self._last_drive[name] = pulse, start + pulse.duration

    def _add_pulse(self, timed: TimedPulse, label: str) -> None:
        name, channel = self._targeted(timed, label), self.channel(timed.request, label)
        require_duration(label, timed.amplitude.duration, channel)
        require_levels(label, samples_of(timed.amplitude), samples_of(timed.detuning), channel)
        # Pulser would round these up, and everything after them would come late.
        is_on_clock = timed.amplitude.duration % channel.clock_period == 0
        if not is_on_clock or not self._can_wait_until(name, timed.start):
            raise ExportError(
                f"{label}: channel {name!r} cannot play {timed.amplitude.duration} ns from "
                f"{timed.start} ns on, with its clock of {channel.clock_period} ns and its "
                f"min_duration of {channel.min_duration} ns."
            )
        self._wait_until(name, timed.start)
        if timed.request.weights is not None:
            depth = map_depth(channel, np.array(timed.request.weights))
            detuning = clipped(timed.detuning, depth, signed=True)
            self._sequence.add_dmm_detuning(detuning, name, "no-delay")
            return
        pulse = pulser.Pulse(
            clipped(timed.amplitude, channel.max_amp, signed=False),
            clipped(timed.detuning, channel.max_abs_detuning, signed=True),
            self._phase(timed, label),
        )
        if samples_of(pulse.amplitude).any():
            self._note_phase_jump(name, pulse, timed.start, label)
        self._sequence.add(pulse, name, "no-delay")

    def _start_of(self, pulses: Sequence[TimedPulse], label: str) -> int:
        """The first time from now at which every channel can begin its part."""
        offsets: dict[str, int] = {}
        for pulse in pulses:
            if self._declared(pulse.request, label) not in offsets:
                offsets[self._targeted(pulse, label)] = pulse.start
        free = [self._sequence.get_duration(name) - offset for name, offset in offsets.items()]
        earliest = max([self._cursor, *free])
        for start in range(earliest, earliest + _LONGEST_ALIGNMENT):
            if all(self._can_wait_until(name, start + offset) for name, offset in offsets.items()):
                return start
        raise ExportError(f"{label}: the clocks of its channels never let them start together.")

    def add(self, label: str, pulses: Sequence[TimedPulse], ticks: int) -> None:
        """Append one operation of ``ticks`` ns. Each channel's pulses are in order of time."""
        try:
            start = self._start_of(pulses, label)
            if start > self._cursor:
                self.notes.append(
                    f"{label}: it starts {start - self._cursor} ns late, which the hardware needs "
                    "to retarget or to align its channels. The atoms interact meanwhile."
                )
            longest = self.hardware.max_sequence_duration
            if longest is not None and start + ticks > longest:
                raise ExportError(
                    f"{label} ends at {start + ticks} ns, beyond {self.hardware.name}'s "
                    f"max_sequence_duration of {longest} ns."
                )
            for pulse in pulses:
                self._add_pulse(replace(pulse, start=start + pulse.start), label)
        except ExportError:
            raise
        except (RuntimeError, ValueError) as error:
            raise ExportError(f"{label}: {error}") from error
        self._cursor = start + ticks

    def add_masked(
        self, label: str, pulses: Sequence[TimedPulse], ticks: int, mask: XYMask
    ) -> None:
        """As ``add``, for a sequence in XY mode that begins under an SLM mask."""
        masked = {self._ids[atom] for atom in mask.atoms}
        if self._cursor == 0:
            self._sequence.config_slm_mask(masked)
            self.add(label, pulses, ticks)
            if slm_mask(pulser.sampler.sample(self._sequence)) == (masked, mask.end):
                return
        raise ExportError(
            f"{label} has an SLM mask, which in XY mode lasts from the start of the sequence to "
            "the end of its first global pulse. Export it as the circuit's first or only operation."
        )

    def wait_for_tail(self, label: str, pulses: Sequence[TimedPulse], tail: float) -> int:
        """The wait in ns that stands for a modulated operation's ``tail``."""
        channels = [self.channel(pulse.request, label) for pulse in pulses]
        if not any(channel.mod_bandwidth for channel in channels):
            return 0
        clock = math.lcm(*(channel.clock_period for channel in channels))
        wait = clock * math.ceil(max(tail, *(each.min_duration for each in channels)) / clock)
        self.notes.append(
            f"{label}: its modulated tail of {tail:.4g} ns became a wait of {wait} ns. "
            "On the hardware the next pulse's detuning rises from zero, not from its first value."
        )
        return wait

    def _wait_to_the_end(self) -> None:
        request = ChannelRequest(basis="XY" if self._in_xy_mode else "ground-rydberg")
        names = list(self._names.values()) or [self._declared(request, "The final wait")]
        able = [name for name in names if self._can_wait_until(name, self._cursor)]
        name = min(able or names, key=self._sequence.get_duration)
        gap = self._cursor - self._sequence.get_duration(name)
        channel = self._sequence.declared_channels[name]
        clock = channel.clock_period
        wait = clock * math.ceil(max(gap, channel.min_duration) / clock)
        self._sequence.delay(wait, name)
        if wait > gap:
            self.notes.append(f"The final wait is {wait - gap} ns longer, for the channel's clock.")

    def finish(self) -> pulser.Sequence:
        if self._sequence.get_duration() < self._cursor:  # the last operation ends in a wait
            self._wait_to_the_end()
        turns = [_wrapped(turn) for frame in self._frames.values() for turn in frame]
        if turn := max(turns, key=abs, default=0):
            self.notes.append(
                f"The final state differs from the circuit's by a rotation of {turn:.4g} rad about "
                "z, which changes no population."
            )
        return self._sequence
