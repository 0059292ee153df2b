"""The electro-optic modulator: its idle detuning, and its faster output."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import torch
from pulser.channels.base_channel import Channel
from pulser.channels.eom import RydbergBeam, RydbergEOM
from pulser.channels.modulation import calculate_mod_bandwidth_from_amplitude_rise_time
from torch import Tensor

from ..physics.held import BEYOND, Held, Signal, on_whole_ns
from ..physics.modulation import filtered
from .clock import Time
from .lane import Lane, Light, Slot
from .spans import Span, bridged, gaps, mask, union, within


def buffer_time(channel: Channel) -> int:
    """The pause, in ns, before the EOM takes over."""
    assert channel.eom_config is not None
    return int(channel.eom_config.custom_buffer_time or 2 * channel.rise_time)


def idle_detunings(eom: RydbergEOM, amplitude: Tensor, detuning_on: Tensor) -> Tensor:
    """The detuning between pulses for each choice of beams to switch off, with their shifts.

    The two beams' Rabi frequencies multiply to 2ΔΩ. They are balanced so that their shifts
    cancel, until the limiting beam can give no more.
    """
    shifts = {RydbergBeam.RED: -eom.red_shift_coeff, RydbergBeam.BLUE: eom.blue_shift_coeff}
    limiting, other = eom.limiting_beam, ~eom.limiting_beam
    balance = abs(shifts[limiting] / shifts[other]) ** 0.5
    product, most = 2 * eom.intermediate_detuning * amplitude, eom.max_limiting_amp**2
    saturated = product > balance * most
    squares = {
        limiting: torch.where(saturated, most, product / balance),
        other: torch.where(saturated, product**2 / most, product * balance),
    }
    lost = [shifts[b] * squares[b] / (4 * eom.intermediate_detuning) for b in eom.controlled_beams]
    if len(lost) > 1 and eom.multiple_beam_control:
        lost.append(lost[0] + lost[1])
    return detuning_on - torch.stack(lost)


def _starts_dark(slot: Slot) -> bool:
    return slot.light is None or slot.light.amplitude.per_tick()[0].item() == 0


def _buffers(lane: Lane) -> list[Span]:
    """The slots that lead into and out of each block."""
    spans = []
    for block in lane.blocks:
        spans.append((block.buffer_start, block.start))
        if block.end is not None and block.end.ticks == block.start.ticks:
            break  # after an empty block Pulser marks no further buffer that leads into one
    for before, slot in pairwise(lane.slots):
        leaves = lane.is_in_block(before) and not lane.is_in_block(slot) and before.end.ticks
        if leaves and lane.decisions.take(partial(_starts_dark, slot)):
            spans.append((slot.start, slot.end))
    return spans


def _inputs(pulses: list[tuple[Slot, Light]]) -> tuple[list[Held], list[Held]]:
    return (
        [piece for slot, light in pulses for piece in light.amplitude.held(slot.start)],
        [piece for slot, light in pulses for piece in light.detuning.held(slot.start)],
    )


def modulated_with_eom(lane: Lane, edges: Tensor, end: Time) -> tuple[Signal, Signal]:
    """Amplitude and detuning on ``edges``. Blocks, buffers and the rest have a filter each.

    The output jumps from one filter's to the next. So those borders must move with the durations
    too, or the gradient by a duration would miss the jumps.
    """
    channel, count, beyond = lane.channel, len(edges) - 1, end + BEYOND
    assert channel.eom_config is not None
    fall, last = 2 * channel.eom_config.rise_time, lane.blocks[-1]
    tails = union([(b.end, b.end + fall) for b in lane.blocks if b.end is not None], end)
    fast = union([*((block.start, block.end or end) for block in lane.blocks), *tails], end)
    buffers = _buffers(lane)
    marked = union([*fast, *buffers], end)
    in_tail, in_fast = mask(tails, count), mask(fast, count)
    in_buffer = mask(union([*buffers, *tails], end), count) - in_tail

    def output(signal: Signal, through: Channel, keep_ends: bool, eom: bool = False) -> Tensor:
        return filtered(on_whole_ns(signal, count), through, keep_ends, eom)[:count]

    amplitude, detuning = _inputs(lane.pulses())
    slow_amplitude, slow_detuning = _inputs(
        [p for p in lane.pulses() if not lane.is_in_block(p[0])]
    )
    amplitude_out = output(slow_amplitude, channel, False).lerp(
        output(amplitude, channel, False, eom=True), in_fast
    )

    slow_detuning += [
        Held.between(block.detuning_off, block.start.ns, (block.end or beyond).ns)
        for block in lane.blocks
    ]
    slow = output(slow_detuning, channel, True)
    bandwidth = calculate_mod_bandwidth_from_amplitude_rise_time(buffer_time(channel) // 2)
    buffered = output(
        bridged(slow_detuning, marked, end), replace(channel, mod_bandwidth=bandwidth), True
    )

    detuning += lane.vanishing
    replaced = tails
    if last.end is None:  # a block that stays open ends on its idle detuning
        detuning.append(Held.between(last.detuning_off, lane.end.ns, beyond.ns))
        replaced = union([*tails, (end + -fall, end)], end)
    samples = on_whole_ns(within(detuning, gaps(replaced, end)), count)
    samples = samples + slow * in_tail + last.detuning_off * (mask(replaced, count) - in_tail)
    lead = int(lane.blocks[0].start.ticks == 0)  # then its idle detuning precedes it
    samples = torch.cat([lane.blocks[0].detuning_off.expand(lead), samples])
    detuning_out = (
        slow * (1 - mask(marked, count))
        + buffered * in_buffer
        + filtered(samples, channel, True, eom=True)[lead : lead + count] * in_fast
    )
    return [Held(edges, amplitude_out)], [Held(edges, detuning_out)]
