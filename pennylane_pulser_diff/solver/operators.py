"""The two parts of the generator, as torch tensors: the diagonal, and each atom's own term.

A state vector has two values per atom. A density matrix has four, (ρ00, ρ01, ρ10, ρ11), and is
flattened atom by atom like a vector. Rates are in rad/ns.
"""

from functools import lru_cache

import torch
from torch import Tensor


@lru_cache(maxsize=32)
def _occupations(atoms: int, device: torch.device) -> Tensor:
    """(2**atoms, atoms): n_j in each basis state."""
    with torch.inference_mode(False):  # a cached tensor must serve later training too
        bits = torch.arange(2**atoms)[:, None] >> torch.arange(atoms - 1, -1, -1) & 1
        return bits.to(device, torch.float64)


def pair_energies(interaction: Tensor) -> Tensor:
    """(B, 2**N): Σ_{i<j} V_ij n_i n_j in each basis state."""
    atoms = interaction.shape[-1]
    if atoms <= 10:
        n = _occupations(atoms, interaction.device)
        return (n @ interaction * n).sum(-1) / 2
    # By halves, so that nothing is N times the size of the result.
    half = atoms // 2
    high, low = (_occupations(count, interaction.device) for count in (half, atoms - half))
    energies = high @ interaction[:, :half, half:] @ low.T
    energies += pair_energies(interaction[:, :half, :half])[:, :, None]
    energies += pair_energies(interaction[:, half:, half:])[:, None, :]
    return energies.flatten(1)


def to_sites(matrices: Tensor, atoms: int) -> Tensor:
    """Flatten (..., 2**N, 2**N) atom by atom."""
    order = [1 + atom + side * atoms for atom in range(atoms) for side in (0, 1)]
    by_site = matrices.reshape(-1, *[2] * (2 * atoms)).permute(0, *order)
    return by_site.reshape(*matrices.shape[:-2], -1)


def from_sites(vectors: Tensor, atoms: int) -> Tensor:
    """Undo ``to_sites``."""
    order = [1 + 2 * atom + side for side in (0, 1) for atom in range(atoms)]
    by_side = vectors.reshape(-1, *[2] * (2 * atoms)).permute(0, *order)
    return by_side.reshape(*vectors.shape[:-1], 2**atoms, 2**atoms)


def transition_frequencies(energies: Tensor, atoms: int) -> Tensor:
    """(B, 4**N): E_row − E_column for each entry of a density matrix."""
    return to_sites(energies[:, :, None] - energies[:, None, :], atoms)


def site_generators(dissipator: Tensor | None) -> Tensor:
    """(4, d, d): what time, Re Ω, Im Ω and δ each multiply in one atom's generator."""
    terms = -1j * torch.tensor(
        [[[0, 0], [0, 0]], [[0, 0.5], [0.5, 0]], [[0, -0.5j], [0.5j, 0]], [[0, 0], [0, -1]]],
        dtype=torch.complex128,
    )
    if dissipator is None:
        return terms
    one = torch.eye(2, dtype=torch.complex128)
    terms = torch.kron(terms, one) + torch.kron(one, terms.conj().resolve_conj())
    terms[0] = dissipator
    return terms
