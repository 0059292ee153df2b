"""Pulser's own samples of a built sequence, with constant stretches merged."""

import warnings

import numpy as np
import pulser
import torch
from pulser.channels import DMM
from pulser.sampler import samples as pulser_samples

from .pulser_internals import slm_mask
from .samples import ChannelSamples, SequenceSamples


def _edges(columns: list[np.ndarray], borders: list[int], duration: int) -> np.ndarray:
    """The times at which a sample must start, and the end."""
    is_edge = np.zeros(duration + 1, bool)
    for column in columns:
        is_edge[1:-1] |= column[1:] != column[:-1]
    is_edge[np.clip([0, *borders, duration], 0, duration)] = True
    # Two equal samples, as at a window's peak, stay apart so that a smooth stretch stays even.
    is_edge[1:-1] |= is_edge[:-2] & is_edge[2:]
    return np.flatnonzero(is_edge)


def _lit(output: pulser_samples.ChannelSamples, starts: np.ndarray, ids: list[str]) -> np.ndarray:
    """(K, N): whether a pulse or its tail is on each atom."""
    lit = np.zeros((len(starts), len(ids)))
    for slot in output.slots:
        first, last = starts.searchsorted([slot.ti, slot.tf])
        lit[first:last] = [atom in slot.targets for atom in ids]
    return lit


def samples_by_pulser(sequence: pulser.Sequence, modulation: bool) -> SequenceSamples:
    """As Pulser's emulator takes them: with modulation, extended by the fall time."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of channels that have no bandwidth
        duration = sequence.get_duration(include_fall_time=modulation)
        if duration == 0:
            return SequenceSamples(torch.zeros(1, dtype=torch.float64), {})
        sampled = pulser.sampler.sample(sequence, modulation, extended_duration=duration)
    outputs = {
        name: output
        for name, output in sampled.channel_samples.items()
        if output.slots or output.eom_blocks
    }
    columns = {
        name: [part.as_array(detach=True) for part in (output.amp, output.det, output.phase)]
        for name, output in outputs.items()
    }
    flat = [column for own in columns.values() for column in own]
    if not all(np.isfinite(column).all() for column in flat):
        raise ValueError("Its samples hold NaN, as those of a ramp of 1 ns or a window of 2 ns do.")
    masked_ids, mask_end = slm_mask(sampled)
    slots = [slot for output in outputs.values() for slot in output.slots]
    edges = _edges(flat, [mask_end, *(t for slot in slots for t in (slot.ti, slot.tf))], duration)
    starts, ids = edges[:-1], list(sequence.register.qubit_ids)
    declared = sequence.declared_channels
    channels = {}
    for name, output in outputs.items():
        amplitude, detuning, phase = (column[starts] for column in columns[name])
        drive = torch.from_numpy(amplitude * np.exp(1j * phase))
        lit = _lit(output, starts, ids)
        channels[name] = ChannelSamples(
            None if isinstance(declared[name], DMM) else drive,
            torch.from_numpy(detuning),
            torch.from_numpy(lit if declared[name].addressing == "Local" else lit.max(axis=1)),
        )
    masked = None
    if mask_end and "XY" in sequence.get_addressed_bases():
        under_mask = np.outer(starts < mask_end, [atom in masked_ids for atom in ids])
        masked = torch.from_numpy(under_mask.astype(float))
    return SequenceSamples(torch.from_numpy(np.diff(edges).astype(float)), channels, masked)
