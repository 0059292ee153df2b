"""Converged results for each tool's own problem.

This package holds each sample for a ns; the peers follow the smooth curve, which suits their
adaptive steps. States come from SciPy alone. Gradients come from this package at tol = 1e-10,
on 32 samples per ns for the smooth curve.
"""

from functools import cache
from itertools import pairwise

import numpy as np
import scipy.sparse
import torch
from scipy.integrate import solve_ivp

import pennylane_pulser_diff as ppd
from benchmarks.cases import CONTROLS, DEPHASING, RELAXATION, sine_interpolated, sine_matrix
from benchmarks.tools import ours


def _generators(case):
    """What 1, Ω and δ multiply in d/dt of the flattened state, in 1/µs."""
    n, size = case.occupations().astype(float), 2**case.atoms
    strides = [size >> (atom + 1) for atom in range(case.atoms)]
    lowering = [
        scipy.sparse.diags_array(n[s:, j], offsets=s).tocsr() for j, s in enumerate(strides)
    ]
    diagonal = [scipy.sparse.diags_array(d) for d in (case.energies(), -n.sum(1))]
    terms = [-1j * h for h in (diagonal[0], sum(op + op.T for op in lowering) / 2, diagonal[1])]
    if case.kind == "lindblad":
        one, kron = scipy.sparse.eye_array(size), scipy.sparse.kron
        terms = [kron(term, one) - kron(one, term.T) for term in terms]
        for rate, jump in [(RELAXATION, op) for op in lowering] + [
            (2 * DEPHASING, op.T @ op) for op in lowering
        ]:
            terms[0] = terms[0] + rate * (
                kron(jump, jump) - (kron(jump.T @ jump, one) + kron(one, jump.T @ jump)) / 2
            )
    return [term.tocsr() for term in terms]


@cache
def final_state(case, held):
    """For the first call's controls; of a batch, its first member."""
    controls = case.controls(0)[:, 0] if case.kind == "batch" else case.controls(0)
    static, drive, number = _generators(case)
    shape = (static.shape[0], static.shape[0] if case.kind == "unitary" else 1)
    state, duration = np.eye(*shape, dtype=complex), case.duration / 1000

    def slope(t, y):
        amplitude, detuning = (sine_interpolated(c, np.float64(t / duration)) for c in controls)
        y = y.reshape(shape)
        return static @ y + amplitude * (drive @ y) + detuning * (number @ y)

    if held:
        for k in range(case.duration):  # a Taylor series per sample
            term, order = state, 0
            while np.abs(term).max() > 1e-15:
                order += 1
                term = slope(k / 1000, term) * (1e-3 / order)
                state = state + term
    else:
        knots = np.linspace(0, duration, CONTROLS + 2)
        for span in pairwise(knots):
            solution = solve_ivp(
                lambda t, y: slope(t, y).ravel(),
                span,
                state.ravel(),
                "DOP853",
                span[1:],
                rtol=1e-11,
                atol=1e-12,
            )
            state = solution.y[:, -1]
    return state.ravel()


@cache
def gradient(case, held):
    count = 32 * case.duration
    matrix = torch.tensor(sine_matrix((np.arange(count) + 0.5) / count).T)

    def smooth(*controls):
        atoms = ppd.Atoms(case.positions(), ours.HARDWARE)
        ppd.RydbergPulse(
            *(ppd.Samples(c @ matrix) for c in controls), duration=case.duration, atoms=atoms
        )

    return ours.prepare(case, None if held else smooth, tol=1e-10)[0](case.controls(0))


def errors(case, result):
    """The 2-norm error of a state, up to a global phase, and the gradient's relative error."""
    found = np.ravel(result["final"][0] if case.kind == "batch" else result["final"])
    exact, slope = final_state(case, result["held"]), gradient(case, result["held"])
    overlap = np.vdot(found, exact)
    columns = 2**case.atoms if case.kind == "unitary" else 1
    return (
        np.linalg.norm(found * overlap / abs(overlap) - exact) / np.sqrt(columns),
        np.linalg.norm(result["gradient"] - slope) / np.linalg.norm(slope),
    )
