"""Lay pulses end to end on the hardware's channels, and note whatever that changes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pulser
from pulser.channels.base_channel import Channel
from pulser.register.base_register import BaseRegister
from pulser.waveforms import Waveform

from ...errors import ExportError
from ...physics.atoms import Hardware
from ...physics.pulse import rydberg_channels
from .limits import clipped, map_depth, require_duration, require_levels, samples_of


@dataclass(frozen=True)
class Route:
    """A channel to be: the global laser, a local one, or a detuning map with these weights."""

    addressing: str
    number: int = 0
    """Tells apart lasers that must be on at once."""
    weights: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Play:
    route: Route
    start: int
    """In ns from the start of its operation."""
    amplitude: Waveform
    detuning: Waveform
    phase: float = 0.0
    targets: tuple[int, ...] | None = None
    frame_turn: float = 0.0
    """The angle about z by which the exported state falls behind the circuit's during this play."""


def _wrapped(angle: float) -> float:
    return math.remainder(angle, math.tau)


class SequenceBuilder:
    def __init__(self, register: BaseRegister, hardware: Hardware) -> None:
        self.register, self.hardware, self.notes = register, hardware, list[str]()
        self._sequence = pulser.Sequence(register, hardware)
        self._ids = register.qubit_ids
        self._names: dict[Route, str] = {}
        self._last_drive: dict[str, tuple[pulser.Pulse, int]] = {}
        self._frames = np.zeros(len(self._ids))
        self._cursor = 0

    def _channel_id(self, route: Route, label: str) -> str:
        is_map = route.weights is not None
        ids = list(
            self.hardware.dmm_channels
            if is_map
            else rydberg_channels(self.hardware, route.addressing)
        )
        index = route.number
        if is_map:
            maps = [other for other in self._names if other.weights is not None]
            index = maps.index(route) if route in maps else len(maps)
        if index < len(ids) or (ids and self.hardware.reusable_channels):
            return ids[min(index, len(ids) - 1)]
        need = (
            "detuning map(s) (DMM)" if is_map else f"{route.addressing.lower()} Rydberg channel(s)"
        )
        cause = (
            "its local_detuning"
            if is_map
            else "its targets"
            if route.addressing == "Local"
            else "its drive"
        )
        raise ExportError(
            f"{label}: for {cause} the sequence needs {index + 1} {need}, but "
            f"{self.hardware.name} has {len(ids)}."
        )

    def channel(self, route: Route, label: str) -> Channel:
        return {**self.hardware.channels, **self.hardware.dmm_channels}[
            self._channel_id(route, label)
        ]

    def _declared(self, route: Route, label: str) -> str:
        if route not in self._names:
            channel_id, before = (
                self._channel_id(route, label),
                set(self._sequence.declared_channels),
            )
            if route.weights is None:
                self._sequence.declare_channel(
                    channel_id + f"_{route.number}" * bool(route.number), channel_id
                )
            else:
                weights = dict(zip(self._ids, route.weights, strict=True))
                self._sequence.config_detuning_map(
                    self._sequence.register.define_detuning_map(weights), channel_id
                )
            (self._names[route],) = set(self._sequence.declared_channels) - before
        return self._names[route]

    def _aim(self, play: Play, label: str) -> str:
        name = self._declared(play.route, label)
        if play.targets is not None:
            most = self.channel(play.route, label).max_targets
            if most is not None and len(play.targets) > most:
                raise ExportError(
                    f"{label} has {len(play.targets)} targets, over the local channel's "
                    f"max_targets of {most}."
                )
            self._sequence.target([self._ids[atom] for atom in play.targets], name)
        return name

    def _can_wait_until(self, name: str, time: int) -> bool:
        gap, channel = (
            time - self._sequence.get_duration(name),
            self._sequence.declared_channels[name],
        )
        return gap == 0 or (gap >= channel.min_duration and gap % channel.clock_period == 0)

    def _wait_until(self, name: str, time: int) -> None:
        if gap := time - self._sequence.get_duration(name):
            self._sequence.delay(gap, name)

    def _phase(self, play: Play, label: str) -> float:
        atoms = list(range(len(self._ids)) if play.targets is None else play.targets)
        behind = self._frames[atoms]
        if (
            samples_of(play.amplitude).any()
            and np.abs(np.sin((behind - behind[0]) / 2)).max() > 1e-9
        ):
            raise ExportError(
                f"{label} drives atoms whose phase references differ by {np.ptp(behind):.4g} rad "
                "after an earlier local pulse with a phase waveform. One pulse has one phase."
            )
        self._frames[atoms] += play.frame_turn
        return play.phase - behind[0]

    def _note_phase_jump(self, name: str, pulse: pulser.Pulse, start: int, label: str) -> None:
        channel = self._sequence.declared_channels[name]
        if name in self._last_drive and (channel.phase_jump_time or channel.rise_time):
            last, end = self._last_drive[name]
            jump = _wrapped(float(pulse.phase) - float(last.phase))
            if abs(jump) > 1e-9 and start - end < (
                needed := channel.phase_jump_time + last.fall_time(channel)
            ):
                self.notes.append(
                    f"{label}: the phase jumps by {jump:.4g} rad within {start - end} ns, where "
                    f"the hardware needs {needed} ns (phase_jump_time and fall time). No wait was "
                    "inserted."
                )
        self._last_drive[name] = pulse, start + pulse.duration

    def _play(self, play: Play, label: str) -> None:
        name, channel = self._aim(play, label), self.channel(play.route, label)
        require_duration(label, play.amplitude.duration, channel)
        require_levels(label, samples_of(play.amplitude), samples_of(play.detuning), channel)
        self._wait_until(name, play.start)
        if play.route.weights is not None:
            depth = map_depth(channel, np.array(play.route.weights))
            return self._sequence.add_dmm_detuning(
                clipped(play.detuning, depth, True), name, "no-delay"
            )
        pulse = pulser.Pulse(
            clipped(play.amplitude, channel.max_amp, signed=False),
            clipped(play.detuning, channel.max_abs_detuning, signed=True),
            self._phase(play, label),
        )
        if samples_of(pulse.amplitude).any():
            self._note_phase_jump(name, pulse, play.start, label)
        return self._sequence.add(pulse, name, "no-delay")

    def _start_of(self, plays: Sequence[Play], label: str) -> int:
        """The first time from now at which every channel can begin its part."""
        firsts = {play.route: play for play in reversed(plays)}
        offsets = {self._aim(play, label): play.start for play in reversed(firsts.values())}
        earliest = max(
            [self._cursor, *(self._sequence.get_duration(n) - o for n, o in offsets.items())]
        )
        for start in range(earliest, earliest + 10_000):
            if all(self._can_wait_until(name, start + offset) for name, offset in offsets.items()):
                return start
        raise ExportError(f"{label}: the clocks of its channels never let them start together.")

    def add(self, label: str, plays: Sequence[Play], ticks: int) -> None:
        """Append one operation of ``ticks`` ns. Each route's plays are in order of time."""
        try:
            start = self._start_of(plays, label)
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
            for play in plays:
                self._play(replace(play, start=start + play.start), label)
        except ExportError:
            raise
        except (RuntimeError, ValueError) as error:
            raise ExportError(f"{label}: {error}") from error
        self._cursor = start + ticks

    def with_tail(self, label: str, plays: Sequence[Play], ticks: int, duration: float) -> int:
        """The ticks of a modulated operation that lasts ``duration``, with a wait for its tail."""
        channels = [self.channel(play.route, label) for play in plays]
        if not any(channel.mod_bandwidth for channel in channels):
            return ticks
        clock = math.lcm(*(channel.clock_period for channel in channels))
        wait = clock * math.ceil(max(duration - ticks, *(c.min_duration for c in channels)) / clock)
        self.notes.append(
            f"{label}: its modulated tail of {duration - ticks:.4g} ns became a wait of {wait} ns. "
            "On the hardware the next pulse's detuning rises from zero, not from its first value."
        )
        return ticks + wait

    def finish(self) -> pulser.Sequence:
        if self._sequence.get_duration() < self._cursor:  # the last operation ends in a wait
            names = list(self._names.values()) or [
                self._declared(Route("Global"), "The final wait")
            ]
            self._wait_until(min(names, key=self._sequence.get_duration), self._cursor)
        if turn := max(map(_wrapped, self._frames), key=abs):
            self.notes.append(
                f"The final state differs from the circuit's by a rotation of {turn:.4g} rad about "
                "z, which changes no population."
            )
        return self._sequence
