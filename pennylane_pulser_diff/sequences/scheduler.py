"""Lay a sequence's instructions out on its channels, by Pulser's rules.

Pulser's own scheduler works in whole ns and plain floats, and so drops the gradients of durations
and phase references. It remains the authority: ``comparison`` holds this one against it.
"""

import math
from collections.abc import Sequence

import torch
from pulser.channels import DMM
from torch import Tensor

from ..model.schedule import US_PER_NS
from ..physics.program import Decisions
from .abstract import AbstractSequence, Node
from .channel_schedule import ChannelSchedule, EomBlock, ScheduledPulse
from .clock import Time, allowed_wait, is_after, latest, on_clock
from .eom import buffer_time, detuning_off
from .expressions import Evaluator
from .phase_references import PhaseReferences
from .pulse_nodes import clocked, read_pulse
from .sampled_waveform import SampledWaveform

_MASK_STRENGTH = -10  # Pulser's SLM detuning, in units of the peak amplitude


class Scheduler:
    """The channels' schedules for given values. Each ``_on_`` method takes one instruction."""

    def __init__(
        self, sequence: AbstractSequence, values: Sequence[Tensor], decisions: Decisions
    ) -> None:
        self._decisions = decisions
        self._values = Evaluator(sequence, values, decisions)
        self._atoms = frozenset(range(len(sequence.atom_ids)))
        self._references = PhaseReferences(decisions)
        self._waiting_mask: Node = None
        self.schedules: dict[str, ChannelSchedule] = {}
        for name, channel in sequence.channels.items():
            self.schedules[name] = ChannelSchedule(name, channel, decisions)
            if channel.addressing == "Global":
                self.schedules[name].retarget(self._atoms)
        for node in sequence.operations:
            getattr(self, f"_on_{node['op']}")(node)

    @property
    def times_are_fixed(self) -> bool:
        return self._values.times_are_fixed

    def end(self, at_rest: bool) -> Time:
        ends = [each.at_rest() if at_rest else each.end for each in self.schedules.values()]
        return latest(ends or [Time()], self._decisions)

    def mask_end(self) -> Time | None:
        """The end of the first global pulse, at which an SLM mask is lifted."""
        drives = [each.driven_pulses() for each in self.schedules.values() if each.is_global_drive]
        firsts = [pulses[0][0] for pulses in drives if pulses]
        return min(firsts, key=lambda slot: slot.start.ticks).end if firsts else None

    def _chosen_atoms(self, nodes: list[Node]) -> frozenset[int]:
        indices, count = self._values.indices(nodes), len(self._atoms)
        if any(not -count <= index < count for index in indices):
            raise ValueError(f"The sequence targets atoms {list(indices)}, but has only {count}.")
        return frozenset(index % count for index in indices)

    def _free_of_conflicts(self, own: ChannelSchedule, start: Time, wait_for_all: bool) -> Time:
        for other in self.schedules.values():
            for slot in reversed(other.slots if other is not own else ()):
                if slot.pulse is None:
                    quiet = slot.end + 2 * other.channel.rise_time
                else:
                    quiet = slot.end + other.fall_time(slot, other.in_eom)
                if not is_after(quiet, start, self._decisions):
                    break
                if slot.pulse and (wait_for_all or slot.targets & own.targets):
                    start = quiet
                    break
        return start

    def _start_of_pulse(
        self, schedule: ChannelSchedule, phase: Tensor, protocol: str, corrects_drift: bool
    ) -> Time:
        channel = schedule.channel
        barriers = self._references.barriers(channel.basis, schedule.targets)
        start = latest([schedule.end, *barriers], self._decisions)
        if protocol == "no-delay":
            return start
        start = self._free_of_conflicts(schedule, start, protocol == "wait-for-all")
        jump_time = channel.phase_jump_time
        if schedule.in_eom:
            jump_time = max(jump_time, 2 * channel.rise_time)
        if (jump_time or channel.mod_bandwidth) and (earlier := schedule.driven_pulses()):
            slot, last = earlier[-1]
            wanted = phase + self._drift(schedule, start) if corrects_drift else phase
            if self._decisions.take(lambda: bool(last.phase != wanted)):
                settled = slot.end + jump_time + schedule.fall_time(slot, schedule.in_eom)
                start = latest([start, settled], self._decisions)
        return start

    def _add(
        self,
        schedule: ChannelSchedule,
        pulse: tuple[SampledWaveform, SampledWaveform, Tensor],
        node: Node,
    ) -> None:
        """Add the amplitude, detuning and phase, with the options of the instruction ``node``."""
        amplitude, detuning, phase = pulse
        basis, targets, decide = schedule.channel.basis, schedule.targets, self._decisions.take
        corrects_drift = bool(node.get("correct_phase_drift"))
        if not schedule.is_dmm:
            reference = self._references.phase(basis, targets, schedule.name)
            phase = (phase % math.tau + reference) % math.tau
        schedule.wait_until(self._start_of_pulse(schedule, phase, node["protocol"], corrects_drift))

        shift = None
        if node.get("post_phase_shift"):
            shift = self._values.number(node["post_phase_shift"]) % math.tau
        if corrects_drift:
            drift = self._drift(schedule, schedule.end)
            phase, shift = (phase + drift) % math.tau, drift if shift is None else shift + drift
        is_flat = amplitude.is_constant and detuning.is_constant
        is_delay = is_flat and decide(lambda: amplitude.segments[0].samples.item() == 0)
        schedule.add_pulse(ScheduledPulse(amplitude, detuning, phase, is_delay))
        self._references.mark_used(basis, targets, schedule.end)
        if shift is not None:
            self._references.shift(basis, targets, shift, barrier=decide(lambda: bool(shift != 0)))
        if self._waiting_mask and schedule.is_global_drive and not is_delay:
            self._apply_mask(schedule.end, amplitude.per_ns().amax())

    def _on_pulse(self, node: Node) -> None:
        schedule = self.schedules[node["channel"] if "channel" in node else node["dmm_name"]]
        self._add(schedule, read_pulse(self._values, node, schedule.channel), node)

    _on_pulse_arbitrary_phase = _on_add_dmm_detuning = _on_pulse

    def _on_target(self, node: Node) -> None:
        self.schedules[node["channel"]].retarget(self._chosen_atoms(node["target"]))

    def _on_phase_shift(self, node: Node) -> None:
        atoms = self._chosen_atoms(node["targets"]) or self._atoms
        self._references.shift(node["basis"], atoms, self._values.number(node["phi"]))

    def _on_delay(self, node: Node) -> None:
        schedule = self.schedules[node["channel"]]
        if node.get("at_rest"):
            schedule.wait_until(schedule.at_rest())
        if node["time"]:
            schedule.delay(clocked(self._values.duration(node["time"]), schedule.channel))

    def _on_align(self, node: Node) -> None:
        schedules = [self.schedules[name] for name in node["channels"]]
        ends = [each.at_rest() if node.get("at_rest", True) else each.end for each in schedules]
        end = latest(ends, self._decisions)
        for schedule in schedules:
            schedule.wait_until(end)

    def _on_truncate(self, node: Node) -> None:
        limit = self._values.duration(node["duration"])
        self._references.truncate(limit)
        for schedule in self.schedules.values():
            schedule.truncate(limit)

    def _on_declare_channel(self, node: Node) -> None:
        """Every channel's time starts at 0, whenever it is declared."""

    def _on_config_detuning_map(self, node: Node) -> None:
        """A map's weights change no timing."""

    def _on_config_slm_mask(self, node: Node) -> None:
        if "dmm_name" not in node:  # in XY mode the mask is no detuning
            return
        self._waiting_mask = node
        if (end := self.mask_end()) is not None:
            early = [
                pulse.amplitude.per_ns()[: max(0, end.ticks - slot.start.ticks)]
                for schedule in self.schedules.values()
                if schedule.is_global_drive
                for slot, pulse in schedule.pulses()
            ]
            self._apply_mask(end, torch.cat(early).amax())

    def _apply_mask(self, end: Time, peak_amplitude: Tensor) -> None:
        """The SLM mask is a strong detuning that lasts until the first global pulse ends."""
        mask, self._waiting_mask = self._waiting_mask, None
        schedule = self.schedules[mask["dmm_name"]]
        dmm = schedule.channel
        assert isinstance(dmm, DMM)
        floor = dmm.bottom_detuning or -math.inf
        if dmm.total_bottom_detuning and mask["qubits"]:
            floor = max(floor, dmm.total_bottom_detuning / len(mask["qubits"]))
        detuning, duration = (_MASK_STRENGTH * peak_amplitude).clamp(min=floor), on_clock(end, dmm)
        dark, detuned = (SampledWaveform.constant(value, duration) for value in (0.0, detuning))
        self._add(schedule, (dark, detuned, self._values.number(0)), {"protocol": "no-delay"})

    def _drift(self, schedule: ChannelSchedule, until: Time) -> Tensor:
        """The phase that undoes ``detuning_off`` since the block's last pulse."""
        block = schedule.blocks[-1]
        last_end = [slot.end for slot, _ in schedule.driven_pulses()[-1:]]
        since = latest([block.start, *last_end], self._decisions)
        return block.detuning_off * (until - since).ns * US_PER_NS

    def _correct_drift(self, schedule: ChannelSchedule, node: Node, drift: Tensor) -> None:
        if node.get("correct_phase_drift"):
            self._references.shift(schedule.channel.basis, schedule.targets, drift)

    def _start_block(self, schedule: ChannelSchedule, node: Node, since: Time) -> Tensor:
        """Buffer, then enter EOM mode. Returns the phase that undoes the drift from ``since``."""
        amplitude, on, optimal = (
            self._values.number(node[key])
            for key in ("amp_on", "detuning_on", "optimal_detuning_off")
        )
        off, is_detuned = detuning_off(schedule.channel, (amplitude, on), optimal, self._decisions)
        if schedule.end.ticks:
            buffer = allowed_wait(Time(buffer_time(schedule.channel)), schedule.channel)
            schedule.add_detuned_delay(buffer, off, is_detuned)
        schedule.blocks.append(EomBlock(amplitude, on, off, is_detuned, start=schedule.end))
        return off * (schedule.end - since).ns * US_PER_NS

    def _open_block(self, schedule: ChannelSchedule) -> EomBlock:
        if not schedule.in_eom:
            raise ValueError(
                f"For these values a truncation takes channel {schedule.name!r} out of EOM mode, "
                "which a later instruction needs."
            )
        return schedule.blocks[-1]

    def _on_enable_eom_mode(self, node: Node) -> None:
        schedule = self.schedules[node["channel"]]
        schedule.wait_until(rest := schedule.at_rest())
        self._correct_drift(schedule, node, self._start_block(schedule, node, rest))

    def _on_modify_eom_setpoint(self, node: Node) -> None:
        schedule = self.schedules[node["channel"]]
        self._open_block(schedule).end = schedule.end
        # The old drift lasts until the last slot starts: the buffer, or else the first target.
        until = schedule.end if schedule.end.ticks else schedule.pulser_slots()[-1].start
        drift = self._drift(schedule, until)
        self._correct_drift(schedule, node, drift + self._start_block(schedule, node, schedule.end))

    def _on_add_eom_pulse(self, node: Node) -> None:
        schedule = self.schedules[node["channel"]]
        block = self._open_block(schedule)
        duration = clocked(self._values.duration(node["duration"]), schedule.channel)
        amplitude = SampledWaveform.constant(block.amplitude, duration)
        detuning = SampledWaveform.constant(block.detuning_on, duration)
        self._add(schedule, (amplitude, detuning, self._values.number(node["phase"])), node)

    def _on_disable_eom_mode(self, node: Node) -> None:
        schedule = self.schedules[node["channel"]]
        self._open_block(schedule).end = schedule.end
        drift, channel = self._drift(schedule, schedule.end), schedule.channel
        assert channel.eom_config is not None
        if channel.eom_config.custom_buffer_time:
            schedule.delay(allowed_wait(Time(buffer_time(channel)), channel))
        else:
            schedule.wait_until(schedule.at_rest())
        self._correct_drift(schedule, node, drift)
