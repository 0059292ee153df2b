"""Matrices on one atom."""

import numpy as np

from .levels import Level, Levels

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def ket_bra(to: Level, source: Level, levels: Levels) -> np.ndarray:
    """|to⟩⟨source|, for an atom with these levels."""
    matrix = np.zeros((len(levels), len(levels)), complex)
    matrix[levels.index(to), levels.index(source)] = 1
    return matrix
