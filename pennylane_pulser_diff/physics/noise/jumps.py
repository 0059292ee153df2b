"""Lindblad noise: one atom's jump operators, with the factors of Pulser's emulator."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from pulser import NoiseModel
from torch import Tensor

from ...model.levels import Levels, in_pulser_order
from ...model.operators import PAULIS, ket_bra

_Terms = Iterator[tuple[float, np.ndarray]]
"""Rates in 1/µs, each with its operator."""


def _dephasing(model: NoiseModel, levels: Levels) -> _Terms:
    for level in levels:
        if level in ("r", "d"):
            yield 2 * model.dephasing_rate, ket_bra(level, level, levels)
        elif level == "h":
            yield 2 * model.hyperfine_dephasing_rate, ket_bra(level, level, levels)


def _relaxation(model: NoiseModel, levels: Levels) -> _Terms:
    if not model.relaxation_rate:
        return
    if "r" not in levels:
        raise ValueError(
            f"noise: relaxation takes r to g, but these atoms have only the levels {levels}. "
            "Remove relaxation_rate, or describe another decay with eff_noise_opers."
        )
    yield model.relaxation_rate, ket_bra("g", "r", levels)


def _depolarizing(model: NoiseModel, levels: Levels) -> _Terms:
    if not model.depolarizing_rate:
        return
    if "r" in levels and "h" in levels:
        raise ValueError(
            f"noise: depolarizing is defined for two levels, but these atoms have {levels}. "
            "Remove depolarizing_rate, or describe it with eff_noise_opers."
        )
    for pauli in PAULIS:
        yield model.depolarizing_rate / 4, np.pad(pauli, (0, len(levels) - len(pauli)))


def _effective(model: NoiseModel, levels: Levels) -> _Terms:
    pulser_order = in_pulser_order(levels)
    places = [pulser_order.index(level) for level in levels]
    for index, operator in enumerate(model.eff_noise_opers):
        if np.shape(operator) != (len(levels), len(levels)):
            raise ValueError(
                f"noise: eff_noise_opers must be {len(levels)} × {len(levels)}, for these atoms' "
                f"levels in Pulser's order ({', '.join(pulser_order)}), but operator {index} has "
                f"the shape {np.shape(operator)}."
            )
        yield model.eff_noise_rates[index], np.array(operator, complex)[np.ix_(places, places)]


def jump_operators(model: NoiseModel, levels: Levels) -> Tensor | None:
    """(count, d, d): each operator on these levels, times the root of its rate in 1/µs."""
    kinds = _dephasing, _relaxation, _depolarizing, _effective
    terms = [term for kind in kinds for term in kind(model, levels)]
    operators = [math.sqrt(rate) * operator for rate, operator in terms if rate > 0]
    return torch.from_numpy(np.array(operators, complex)) if operators else None
