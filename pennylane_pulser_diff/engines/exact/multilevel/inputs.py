"""What the solver's result is differentiable in."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....model.basis_states import level_energies
from ....model.schedule import NS_PER_US, Schedule
from ..sites import transition_frequencies


class Inputs(NamedTuple):
    """In ns and rad/ns, as ``generator`` says. Only the states need have the batch in full."""

    states: Tensor
    """(B, columns, D)."""
    lengths: Tensor
    """(B, K)."""
    controls: Tensor
    """(B, K, parameters that change in time)."""
    couplings: Tensor
    """(B, parameters that do not)."""
    energies: Tensor
    """(B, D): the diagonal that the interactions give."""


def side_by_side(parts: list[Tensor]) -> Tensor:
    """Join along the last axis, broadcasting the others."""
    leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*leading, -1) for part in parts], dim=-1)


def _energies(schedule: Schedule, device: torch.device) -> Tensor:
    levels, atoms = len(schedule.levels), schedule.atoms
    energies = torch.zeros(1, levels**atoms, dtype=torch.float64, device=device)
    for level, interaction in schedule.interactions.items():
        per_ns = interaction.to(device) / NS_PER_US
        energies = energies + level_energies(per_ns, level, schedule.levels)
    if schedule.jumps is None:
        return energies
    return transition_frequencies(energies, atoms, levels)


def inputs_of(schedule: Schedule, states: Tensor) -> Inputs:
    device, lengths = states.device, schedule.lengths
    controls = [lengths.new_zeros(1, schedule.samples, 0)]
    for drive in schedule.drives.values():
        controls += [drive.real, drive.imag]
    controls += schedule.detunings.values()

    first, second = torch.triu_indices(schedule.atoms, schedule.atoms, offset=1)
    couplings = [exchange[:, first, second] / NS_PER_US for exchange in schedule.exchanges.values()]
    couplings.append(lengths.new_ones(1, 0 if schedule.jumps is None else 1))
    return Inputs(
        states=states,
        lengths=lengths.to(device),
        controls=side_by_side([part.to(device) for part in controls]) / NS_PER_US,
        couplings=side_by_side([part.to(device) for part in couplings]),
        energies=_energies(schedule, device),
    )
