"""Occupations and their correlations, by level and with the errors of reading them."""

from typing import NamedTuple

import numpy as np
import torch
from pennylane.exceptions import DeviceError
from torch import Tensor

from ...model.levels import Level
from ...model.measurements import Correlations, Occupation
from ...model.steps import Wire, Wires
from ...observables.occupations import LevelMeasurement, OccupationMP
from .formula import Formula
from .query import Context


class _Indicator(NamedTuple):
    """What is counted on a wire: ``otherwise + gain * n``, where n projects on a level."""

    level: int
    otherwise: float = 0.0
    gain: float = 1.0


def _bit_of(level: Level | None, wire: Wire, context: Context) -> int | None:
    """The bit that is read exactly when the atom is in this level, if there is one."""
    levels = context.levels[wire]
    if level is None or level == levels[1]:
        return 1
    return 0 if level == levels[0] and len(levels) == 2 else None


def _indicator(level: Level | None, wire: Wire, context: Context) -> _Indicator:
    if (bit := _bit_of(level, wire, context)) is None:
        levels = context.levels[wire]
        return _Indicator(levels.index(level)) if level in levels else _Indicator(0, gain=0.0)
    if context.readout_errors is None:
        return _Indicator(bit)
    chances = context.readout_errors[bit].tolist()  # of reading this bit, by the one that is held
    return _Indicator(bit, otherwise=chances[1 - bit], gain=chances[bit] - chances[1 - bit])


def _checked_wires(measurement: LevelMeasurement, context: Context) -> Wires:
    wires, level = tuple(measurement.wires) or context.wires, measurement.level
    if not wires:
        raise DeviceError(f"{measurement} has no atoms to measure: the circuit has no wires.")
    present = {own for wire in wires for own in context.levels[wire]}
    if level is not None and level not in present:
        raise DeviceError(
            f"level is {level!r}, but in this circuit the measured atoms have only the levels "
            f"{sorted(present)}."
        )
    return wires


def correlations_formula(wires: Wires, level: Level | None, context: Context) -> Formula:
    levels, *numbers = zip(*(_indicator(level, wire, context) for wire in wires), strict=True)

    def as_read(pairs: Tensor) -> Tensor:
        otherwise, gain = pairs.new_tensor(numbers)
        single = otherwise + gain * pairs.diagonal(0, -2, -1)
        mixed = otherwise[:, None] * (single - otherwise / 2)[..., None, :]
        apart = gain[:, None] * pairs * gain + mixed + mixed.mT
        # Two atoms are misread independently, but one atom is read only once.
        return torch.diagonal_scatter(apart, single, 0, -2, -1)

    return Formula([Correlations(wires, levels)], as_read)


def level_formula(measurement: LevelMeasurement, context: Context) -> Formula:
    wires, level = _checked_wires(measurement, context), measurement.level
    if not isinstance(measurement, OccupationMP):
        return correlations_formula(wires, level, context)
    levels, *numbers = zip(*(_indicator(level, wire, context) for wire in wires), strict=True)

    def as_read(single: Tensor) -> Tensor:
        otherwise, gain = single.new_tensor(numbers)
        return otherwise + gain * single

    return Formula([Occupation(wires, levels)], as_read)


def counted_bits(measurement: LevelMeasurement, context: Context) -> np.ndarray:
    """For each measured wire, the bit by which a shot shows the level."""
    wires = _checked_wires(measurement, context)
    bits = [_bit_of(measurement.level, wire, context) for wire in wires]
    if None in bits:
        wire = wires[bits.index(None)]
        raise DeviceError(
            f"A shot reads 1 for the level {context.levels[wire][1]!r} and 0 for all others, so it "
            f"cannot tell whether wire {wire!r} is in {measurement.level!r}. Measure {measurement} "
            "without shots."
        )
    return np.array(bits)
