"""The electro-optic modulator: its idle detuning, and its faster output."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from pulser.channels.base_channel import Channel
from pulser.channels.eom import RydbergBeam, RydbergEOM
from pulser.channels.modulation import calculate_mod_bandwidth_from_amplitude_rise_time
from torch import Tensor

from ..physics.held import Held, Signal, on_whole_ns
from ..physics.modulation import filtered
from .clock import Time
from .lane import Lane, Light, Slot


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


def _mask(spans: list[tuple[Time, Time]], count: int) -> np.ndarray:
    mask = np.zeros(count, bool)
    for span in spans:
        start, end = (round(torch.as_tensor(time.ns).item()) for time in span)
        mask[start:end] = True
    return mask


def _starts_dark(slot: Slot) -> bool:
    return slot.light is None or slot.light.amplitude.per_tick()[0].item() == 0


def _buffers(lane: Lane) -> list[tuple[Time, Time]]:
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


def _extended_ends(signal: Signal, kept: np.ndarray) -> Tensor:
    """The signal where it is kept. Each gap holds its own first value, then its last."""
    count = len(kept)
    source = np.arange(count)
    for start, end in np.flatnonzero(np.diff(np.r_[True, kept, True])).reshape(-1, 2):
        source[start:end] = end - 1
        source[start : (start + end) // 2 if start else 0] = start
    whole, smooth = (on_whole_ns(signal, count, smooth) for smooth in (False, True))
    near = np.convolve(kept, np.ones(9), "same") > 0  # where a kept edge can have its shares
    return whole[torch.from_numpy(source)] + (smooth - whole) * torch.from_numpy(near)


def modulated_with_eom(lane: Lane, edges: Tensor, end: Time) -> tuple[Signal, Signal]:
    """Amplitude and detuning on ``edges``. Blocks, buffers and the rest have a filter each."""
    channel, count = lane.channel, len(edges) - 1
    assert channel.eom_config is not None
    fall, last = 2 * channel.eom_config.rise_time, lane.blocks[-1]
    tails = _mask([(b.end, b.end + fall) for b in lane.blocks if b.end is not None], count)
    fast = _mask([(block.start, block.end or end) for block in lane.blocks], count) | tails
    buffers = _mask(_buffers(lane), count) & ~tails

    def signals(pulses: list[tuple[Slot, Light]]) -> tuple[list[Held], list[Held]]:
        return (
            [piece for slot, light in pulses for piece in light.amplitude.held(slot.start)],
            [piece for slot, light in pulses for piece in light.detuning.held(slot.start)],
        )

    def output(
        samples: Tensor, mask: np.ndarray, through: Channel, ends: bool, eom: bool = False
    ) -> Tensor:
        return filtered(samples, through, ends, eom)[:count] * torch.from_numpy(mask)

    amplitude, detuning = signals(lane.pulses())
    slow_amplitude, slow_detuning = signals(
        [p for p in lane.pulses() if not lane.is_in_block(p[0])]
    )
    detuning += lane.vanishing
    slow_detuning += [
        Held.between(block.detuning_off, block.start.ns, (block.end or end + fall).ns)
        for block in lane.blocks
    ]
    amplitude_out = output(on_whole_ns(slow_amplitude, count), ~fast, channel, False)
    amplitude_out = amplitude_out + output(
        on_whole_ns(amplitude, count), fast, channel, False, True
    )

    slow = filtered(on_whole_ns(slow_detuning, count), channel, keep_ends=True)[:count]
    bandwidth = calculate_mod_bandwidth_from_amplitude_rise_time(buffer_time(channel) // 2)
    buffered = _extended_ends(slow_detuning, fast | buffers)
    if last.end is None:
        detuning.append(Held.between(last.detuning_off, lane.end.ns, (end + fall).ns))
    samples = on_whole_ns(detuning, count)
    if last.end is None:
        samples = torch.cat([samples[:-fall], last.detuning_off.expand(min(fall, count))])
    samples = torch.where(torch.from_numpy(tails), slow, samples)
    lead = int(fast[0])  # a block at the very start is preceded by its idle detuning
    samples = torch.cat([lane.blocks[0].detuning_off.expand(lead), samples])
    detuning_out = (
        slow * torch.from_numpy(~(fast | buffers))
        + output(buffered, buffers, replace(channel, mod_bandwidth=bandwidth), True)
        + filtered(samples, channel, True, eom=True)[lead : lead + count] * torch.from_numpy(fast)
    )
    return [Held(edges, amplitude_out)], [Held(edges, detuning_out)]
