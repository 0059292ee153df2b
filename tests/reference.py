"""Exact evolution by one dense exponential per sample. Shares no code with the package."""

from functools import reduce

import numpy as np
from scipy.linalg import expm

X = np.array([[0, 1], [1, 0]], complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0 + 0j, -1.0])
N = np.diag([0j, 1.0])
LOWER = np.array([[0, 1], [0, 0]], complex)


def on_atom(matrix, atom, atoms):
    return reduce(np.kron, [matrix if j == atom else np.eye(2) for j in range(atoms)])


def interactions(positions, c6):
    positions = np.asarray(positions, float)
    distances = np.linalg.norm(positions[:, None] - positions[None], axis=-1)
    np.fill_diagonal(distances, np.inf)
    return c6 / distances**6


def hamiltonians(drive, detuning, pairs):
    """(K, D, D) in rad/ns, from (K,), (K, 1) or (K, N) controls in rad/µs."""
    atoms = len(pairs)
    drive, detuning = (np.reshape(c, (len(c), -1)) * np.ones(atoms) for c in (drive, detuning))
    x, y, n = (np.array([on_atom(m, j, atoms) for j in range(atoms)]) for m in (X, Y, N))
    static = sum((pairs[i][j] * n[i] @ n[j] for i in range(atoms) for j in range(i)), 0 * n[0])
    driven = np.tensordot(drive.real, x, 1) + np.tensordot(drive.imag, y, 1)
    return (driven / 2 - np.tensordot(detuning, n, 1) + static) / 1000


def unitary(lengths, drive, detuning, pairs):
    generators = hamiltonians(drive, detuning, pairs)
    factors = expm(-1j * generators * np.reshape(lengths * np.ones(len(drive)), (-1, 1, 1)))
    return reduce(lambda total, factor: factor @ total, factors)


def final_state(lengths, drive, detuning, pairs):
    return unitary(lengths, drive, detuning, pairs)[:, 0]


def dissipator(jumps):
    """Σ L ρ L† − {L†L, ρ}/2 on ρ flattened by rows."""
    one = np.eye(len(jumps[0]))
    return sum(
        np.kron(j, j.conj()) - (np.kron(j.conj().T @ j, one) + np.kron(one, j.T @ j.conj())) / 2
        for j in jumps
    )


def final_density(rho, lengths, drive, detuning, pairs, jumps):
    """``jumps`` are 2 × 2, in 1/√µs, and act on every atom."""
    atoms, one = len(pairs), np.eye(len(rho))
    decay = dissipator([on_atom(j, atom, atoms) for j in jumps for atom in range(atoms)]) / 1000
    vector = np.asarray(rho, complex).ravel()
    lengths = lengths * np.ones(len(drive))
    for length, h in zip(lengths, hamiltonians(drive, detuning, pairs), strict=True):
        vector = expm((decay - 1j * (np.kron(h, one) - np.kron(one, h.T))) * length) @ vector
    return vector.reshape(one.shape)


def derivative(function, step=1e-4):
    """The slope of ``function`` at 0, by fourth-order central differences."""
    near, far = (function(h) - function(-h) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def gradient(function, point, step=1e-4):
    point = np.asarray(point, float)
    directions = np.eye(point.size).reshape(-1, *point.shape)
    slopes = [derivative(lambda h, d=d: function(point + h * d), step) for d in directions]
    return np.reshape(slopes, point.shape)
