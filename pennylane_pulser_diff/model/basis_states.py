"""Tables with an entry for each basis state of a register, whose first atom is leftmost."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .levels import Level, Levels
from .remembered import remembered

_MOST_ATOMS_AT_ONCE = 10


def bitstrings_read(dimensions: Sequence[int], level: int = 1) -> Tensor:
    """For each basis state of these wires a binary number, with a 1 for each wire in ``level``."""
    numbers = np.zeros(1, dtype=np.int64)
    for levels in dimensions:
        numbers = (2 * numbers[:, None] + (np.arange(levels) == level)).ravel()
    return torch.from_numpy(numbers)


def places_among(levels: Sequence[str], among: Sequence[str], atoms: int) -> Tensor:
    """For each basis state of atoms with these ``levels``, its index if they had ``among``."""
    of_one_atom = np.array([among.index(level) for level in levels])
    places = np.zeros(1, dtype=np.int64)
    for _ in range(atoms):
        places = (len(among) * places[:, None] + of_one_atom).ravel()
    return torch.from_numpy(places)


@lru_cache(maxsize=32)
def _occupations(atoms: int, device: torch.device) -> Tensor:
    """(2**atoms, atoms): n_j in each basis state."""
    with torch.inference_mode(False):  # a cached tensor must serve later training too
        bits = torch.arange(2**atoms)[:, None] >> torch.arange(atoms - 1, -1, -1) & 1
        return bits.to(device, torch.float64)


@remembered
def pair_energies(interaction: Tensor) -> Tensor:
    """(B, 2^N): Σ_{i<j} V_ij n_i n_j for atoms of two levels, from V as (B, N, N)."""
    atoms = interaction.shape[-1]
    if atoms <= _MOST_ATOMS_AT_ONCE:
        n = _occupations(atoms, interaction.device)
        return (n @ interaction * n).sum(-1) / 2
    # By halves, so that nothing is N times the size of the result.
    half = atoms // 2
    high, low = (_occupations(count, interaction.device) for count in (half, atoms - half))
    energies = high @ interaction[:, :half, half:] @ low.T
    energies += pair_energies(interaction[:, :half, :half])[:, :, None]
    energies += pair_energies(interaction[:, half:, half:])[:, None, :]
    return energies.flatten(1)


@lru_cache(maxsize=8)
def _atoms_in_level(level: Level, levels: Levels, atoms: int) -> np.ndarray:
    # An array, since a tensor that was made in inference mode could not serve later training.
    return bitstrings_read([len(levels)] * atoms, levels.index(level)).numpy()


def level_energies(interaction: Tensor, level: Level, levels: Levels) -> Tensor:
    """(B, d^N): ``pair_energies`` for atoms of any ``levels``, where n projects on ``level``."""
    bits = torch.from_numpy(_atoms_in_level(level, levels, interaction.shape[-1]))
    return pair_energies(interaction).index_select(1, bits.to(interaction.device))
