"""One channel's timeline."""

from dataclasses import dataclass, field, replace
from typing import Literal

import torch
from pulser.channels.base_channel import Channel
from torch import Tensor

from ..physics.held import Held
from ..physics.modulation import fall_time
from ..physics.program import Decisions
from .clock import Time, allowed_wait, latest, on_clock
from .expressions import Wave


@dataclass(frozen=True)
class Light:
    """A pulse, with its phase reference added."""

    amplitude: Wave
    detuning: Wave
    phase: Tensor
    is_idle: bool
    """A constant detuning without drive. Pulser gives it no phase of its own."""


@dataclass(frozen=True)
class Slot:
    kind: Literal["pulse", "delay", "target"]
    start: Time
    end: Time
    targets: frozenset[int]
    light: Light | None = None
    falls: dict[bool, int] = field(default_factory=dict)
    """The fall times found so far, with and without the EOM."""


@dataclass
class EomBlock:
    amplitude: Tensor
    detuning_on: Tensor
    detuning_off: Tensor
    idles_detuned: bool
    start: Time
    buffer_start: Time
    end: Time | None = None


@dataclass
class DetuningMap:
    weights: Tensor
    """Per atom."""
    spots: Tensor
    spot_weights: Tensor
    owners: list[int | None]
    """The atom that each spot is centred on, if any."""


@dataclass
class Lane:
    name: str
    channel: Channel
    decisions: Decisions
    detuning_map: DetuningMap | None = None
    slots: list[Slot] = field(default_factory=list)
    blocks: list[EomBlock] = field(default_factory=list)
    vanishing: list[Held] = field(default_factory=list)

    @property
    def end(self) -> Time:
        return self.slots[-1].end if self.slots else Time()

    @property
    def targets(self) -> frozenset[int]:
        return self.slots[-1].targets

    @property
    def is_global_laser(self) -> bool:
        return self.channel.addressing == "Global" and self.detuning_map is None

    @property
    def in_eom(self) -> bool:
        return bool(self.blocks) and self.blocks[-1].end is None

    def is_in_block(self, slot: Slot) -> bool:
        return any(
            b.start.ticks <= slot.start.ticks < (b.end or self.end).ticks for b in self.blocks
        )

    def pulses(self, driven: bool = False) -> list[tuple[Slot, Light]]:
        return [(s, s.light) for s in self.slots if s.light and not (driven and s.light.is_idle)]

    def fall(self, slot: Slot, eom: bool) -> int:
        """For how many ns the channel's output outlasts this slot's pulse."""
        if eom not in slot.falls:
            assert slot.light is not None
            waves = slot.light.amplitude, slot.light.detuning
            slot.falls[eom] = self.channel.rise_time and self.decisions.take(
                lambda: fall_time([wave.per_tick() for wave in waves], self.channel, eom)
            )
        return slot.falls[eom]

    def at_rest(self) -> Time:
        """When the channel's output will have died away."""
        if not self.channel.rise_time:
            return self.end
        for slot in reversed(self.slots):
            if slot.light:
                return latest([self.end, slot.end + self.fall(slot, self.in_eom)], self.decisions)
            if self.end.ticks - slot.end.ticks >= 2 * self.channel.rise_time:
                break
        return self.end

    def append(
        self, kind: Literal["pulse", "delay", "target"], duration: Time, light: Light | None = None
    ) -> None:
        self.slots.append(Slot(kind, self.end, self.end + duration, self.targets, light))

    def idle(self, duration: Time, detuning: Tensor, detuned: bool) -> None:
        """Wait in or before EOM mode. Pulser counts that as a pulse only if it is ``detuned``."""
        if not (detuned and duration.ticks):  # its area is zero, but the gradient is not
            self.vanishing.append(Held.between(detuning, self.end.ns, (self.end + duration).ns))
            return self.append("delay", duration)
        earlier = self.pulses()
        phase = earlier[-1][1].phase if earlier else torch.zeros((), dtype=torch.float64)
        waves = Wave.constant(0.0, duration), Wave.constant(detuning, duration)
        return self.append("pulse", duration, Light(*waves, phase, is_idle=True))

    def delay(self, duration: Time) -> None:
        duration = on_clock(duration, self.channel)
        if self.in_eom:
            self.idle(duration, self.blocks[-1].detuning_off, self.blocks[-1].idles_detuned)
        else:
            self.append("delay", duration)

    def wait_until(self, time: Time) -> None:
        """``time`` is the lane's own end or a later one."""
        wait = time - self.end
        if wait.ticks > 0:
            self.delay(allowed_wait(wait, self.channel))
        elif not wait.is_fixed:  # less than Pulser can see
            self.delay(wait)

    def retarget(self, targets: frozenset[int]) -> None:
        if not self.slots:
            return self.slots.append(Slot("target", Time(), Time(), targets))
        self.wait_until(self.at_rest())
        if targets == self.targets:
            return None
        previous = next(slot for slot in reversed(self.slots) if slot.kind == "target")
        pause = previous.end + (self.channel.min_retarget_interval or 0) - self.end
        if pause.ticks <= (fixed := self.channel.fixed_retarget_t or 0):
            pause = Time(fixed)
        self.append("target", allowed_wait(pause, self.channel) if pause.ticks else pause)
        self.slots[-1] = replace(self.slots[-1], targets=targets)
        return None

    def truncate(self, limit: Time) -> None:
        """Drop what comes after ``limit``, and any remnant that the channel could not play."""
        if self.end.ticks <= limit.ticks:
            return
        limit = limit + -(limit.ticks % self.channel.clock_period)
        index = next(i for i, slot in enumerate(self.slots) if slot.end.ticks >= limit.ticks)
        slot, following = self.slots[index], self.slots[index + 1 : index + 2]
        inside = self.is_in_block(slot)
        enters = not inside and any(map(self.is_in_block, following))
        leaves = not inside and index > 0 and self.is_in_block(self.slots[index - 1])
        self.blocks = [block for block in self.blocks if block.start.ticks <= limit.ticks]
        if (
            self.blocks
            and self.blocks[-1].start.ticks < limit.ticks <= (self.blocks[-1].end or limit).ticks
        ):
            self.blocks[-1].end = None
        del self.slots[index:]

        remnant = limit - slot.start
        if slot.end.ticks > limit.ticks:
            if leaves and not enters:
                self.blocks[-1].end = None
            if (
                enters
                or leaves
                or slot.kind == "target"
                or remnant.ticks < self.channel.min_duration
            ):
                return
        light = slot.light and replace(
            slot.light,
            amplitude=slot.light.amplitude.cut(remnant),
            detuning=slot.light.detuning.cut(remnant),
        )
        self.slots.append(Slot(slot.kind, slot.start, limit, slot.targets, light))
