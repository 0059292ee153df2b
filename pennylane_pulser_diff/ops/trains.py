"""Join pulses that follow each other on the same atoms, so that they cost the Python of one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..physics.pulse import PulseProgram
from ..physics.train import TrainProgram
from ..physics.values import Value, peek, to_tensor
from .applied import AppliedPulse

Other = TypeVar("Other")


def _is_same(first: Value, second: Value) -> bool:
    """Equal trainable values are not the same: each has a gradient of its own."""
    if first is second:
        return True
    if any(isinstance(value, Tensor) and value.requires_grad for value in (first, second)):
        return False
    return np.array_equal(peek(first), peek(second))


def _is_plain(pulse: AppliedPulse) -> bool:
    program = pulse.program
    if not isinstance(program, PulseProgram) or program.modulation or program.calls_user_code:
        return False
    return not pulse.inverse and not pulse.controls and pulse.batch_size is None


def _varying(program: PulseProgram) -> int:
    """How many of its first values the program takes as a batch."""
    of_waveforms = sum(len(waveform.names) for waveform in program.waveforms)
    return of_waveforms if program.samples_every_ns else of_waveforms + 1  # the duration is next


def _continues(first: AppliedPulse, pulse: AppliedPulse) -> bool:
    """Whether two plain pulses differ only in the values that may vary."""
    assert isinstance(first.program, PulseProgram)
    if pulse.wires != first.wires or pulse.program != first.program:
        return False
    varying = _varying(first.program)
    pairs = list(zip(first.values, pulse.values, strict=True))
    return all(_is_same(*pair) for pair in pairs[varying:]) and all(
        getattr(one, "shape", ()) == getattr(other, "shape", ()) for one, other in pairs[:varying]
    )


def _stacked(values: Sequence[Value]) -> Value:
    if any(isinstance(value, Tensor) for value in values):
        return torch.stack([to_tensor(value) for value in values])
    return np.array(values, float)


def _as_one(train: Sequence[AppliedPulse]) -> AppliedPulse:
    first = train[0]
    if len(train) == 1:
        return first
    assert isinstance(first.program, PulseProgram)
    values = list(first.values)
    for place in range(_varying(first.program)):
        column = [pulse.values[place] for pulse in train]
        if not all(_is_same(column[0], value) for value in column):
            values[place] = _stacked(column)
    ndims = tuple(peek(value).ndim for value in values)
    program = TrainProgram(first.program, len(train), ndims, basis=first.program.basis)
    return replace(first, program=program, values=tuple(values))


def with_joined_trains(operations: Sequence[AppliedPulse | Other]) -> list[AppliedPulse | Other]:
    """The same evolution, with one pulse for each train."""
    joined: list[AppliedPulse | Other] = []
    train: list[AppliedPulse] = []
    for operation in operations:
        pulse = operation if isinstance(operation, AppliedPulse) and _is_plain(operation) else None
        if train and (pulse is None or not _continues(train[0], pulse)):
            joined.append(_as_one(train))
            train = []
        if pulse is None:
            joined.append(operation)
        else:
            train.append(pulse)
    return [*joined, _as_one(train)] if train else joined
