"""A density matrix as the solvers hold it: a vector with one *site* of d² entries for each atom."""

from torch import Tensor


def to_sites(matrices: Tensor, atoms: int, levels: int) -> Tensor:
    """Flatten (..., D, D) atom by atom, each atom's row index before its column index."""
    rows, columns = range(1, atoms + 1), range(atoms + 1, 2 * atoms + 1)
    interleaved = [axis for pair in zip(rows, columns, strict=True) for axis in pair]
    tensor = matrices.reshape(-1, *[levels] * (2 * atoms)).permute(0, *interleaved)
    return tensor.reshape(*matrices.shape[:-2], -1)


def from_sites(vectors: Tensor, atoms: int, levels: int) -> Tensor:
    """Undo ``to_sites``."""
    rows, columns = range(1, 2 * atoms, 2), range(2, 2 * atoms + 1, 2)
    tensor = vectors.reshape(-1, *[levels] * (2 * atoms)).permute(0, *rows, *columns)
    return tensor.reshape(*vectors.shape[:-1], levels**atoms, levels**atoms)


def transition_frequencies(energies: Tensor, atoms: int, levels: int) -> Tensor:
    """(B, D²): E_row − E_column for each entry of a density matrix, from the energies (B, D)."""
    return to_sites(energies[:, :, None] - energies[:, None, :], atoms, levels)
