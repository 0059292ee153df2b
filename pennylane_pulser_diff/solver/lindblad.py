"""Carry density matrices through chunks of a plan, on the compiled kernels.

The splitting is that of state vectors, with the dissipator beside the drive. In a stage each atom
gets M = exp(G) Z: first the phases Z of its detuning, then the drive and dissipation G.
"""

from collections.abc import Iterator

import numpy as np

from .kernels.density_sweep import advance_density, retreat_density
from .kernels.simd import aligned_zeros
from .plan import Plan


def _orders(matrices: np.ndarray, growth: float) -> Iterator[int]:
    """1, 2, 3 … for as long as the term (growth · ‖matrices‖)^k / k! matters."""
    norm = growth * np.abs(matrices).sum(-1).max()
    order, term = 1, norm
    while term > 1e-17:
        yield order
        order += 1
        term *= norm / order


def _exponentials(generators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(G) and exp(−G). The planner keeps ‖G‖ near 1 or below, so the plain series will do."""
    term = np.broadcast_to(np.eye(4, dtype=complex), generators.shape)
    even_and_odd = [term.copy(), np.zeros_like(generators)]
    for order in _orders(generators, 1):
        term = term @ generators / order
        even_and_odd[order % 2] += term
    even, odd = even_and_odd
    return even + odd, even - odd


def _averaged_conjugation(generators: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """∫ exp(sG) P exp(−sG) ds from 0 to 1, as Σ ad_G^k(P) / (k + 1)!."""
    total = term = matrices
    for order in _orders(generators, 2):
        term = (generators @ term - term @ generators) / (order + 1)
        total = total + term
    return total


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(matrices.swapaxes(-1, -2))


def _complex_zeros(*shape: int) -> np.ndarray:
    return aligned_zeros(*shape[:-1], 2 * shape[-1]).view(complex)


class DensityStepper:
    """Holds ``columns`` density matrices and, when going ``backward``, their costates."""

    def __init__(
        self, plan: Plan, frequencies: np.ndarray, columns: int, backward: bool, terms: np.ndarray
    ) -> None:
        self._plan, self._terms = plan, terms
        self._frequencies = np.concatenate([frequencies, np.zeros(4)])
        self._work = _complex_zeros(columns, 1 + backward, len(frequencies))
        self._spare = _complex_zeros(1 + backward, len(frequencies))
        self._by_frequency = aligned_zeros(len(frequencies) * backward, 2)

    def set_state(self, states: np.ndarray) -> None:
        self._work[:, 0] = states

    def add_costate(self, costates: np.ndarray) -> None:
        self._work[:, 1] += costates

    def read(self, side: int, out: np.ndarray) -> None:
        out[...] = self._work[:, side]

    def measure_energy_gradient(self) -> None:
        """Nothing to prepare: beside the sites' work it costs too little to make optional."""

    def energy_gradient(self) -> np.ndarray:
        return self._by_frequency.sum(-1)

    def _factors(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per stage: the interaction's span, the diagonal of Z, and G."""
        drives, diagonal, drive = self._plan.drives, angles[1::2], angles[2::2, :, None, None]
        time, real, imag, detuning = self._terms
        generators = (
            drive[:, :1] * time
            + drive[:, 1 : 1 + drives] * real
            + drive[:, 1 + drives : 1 + 2 * drives] * imag
        )
        phases = np.exp(diagonal[:, 1 + 2 * drives :, None] * detuning.diagonal())
        return diagonal[:, 0].copy(), phases, generators

    def advance(self, angles: np.ndarray) -> None:
        spans, phases, generators = self._factors(angles)
        matrices = _transposed(_exponentials(generators)[0] * phases[..., None, :])
        atoms = self._plan.atoms
        advance_density(self._work, self._spare, self._frequencies, spans, matrices, atoms)

    def retreat(self, angles: np.ndarray) -> np.ndarray:
        """Undo ``advance`` on state and costate, and return the gradient by the angles."""
        spans, phases, generators = self._factors(angles)
        forward, backward = _exponentials(generators)
        inverses = _transposed(phases.conj()[..., None] * backward)
        adjoints = (forward * phases[..., None, :]).conj()
        outer, by_span = np.zeros(inverses.shape, complex), np.zeros(len(spans))
        retreat_density(
            self._work, self._spare, self._frequencies, spans, inverses, adjoints,
            self._plan.atoms, outer, by_span, self._by_frequency,
        )  # fmt: skip

        # With P = state ⊗ conj(costate) between Z and exp(G), a change of the generator there
        # changes the loss by Re Tr(dG P), after averaging P over the exponential.
        between = backward @ outer.conj() * phases.conj()[..., None, :]
        drives = self._plan.drives
        by_detuning = (between.diagonal(0, -2, -1) @ self._terms[3].diagonal()).real
        per_drive = between if drives > 1 else between.sum(1, keepdims=True)
        averaged = _averaged_conjugation(generators, per_drive)
        by_time, by_real, by_imag = np.einsum("tab,sjba->tsj", self._terms[:3], averaged).real

        by_angle = np.zeros(angles.shape)
        by_angle[1::2, 0], by_angle[2::2, 0] = by_span, by_time.sum(1)
        by_angle[2::2, 1 : 1 + 2 * drives] = np.hstack([by_real, by_imag])
        per_atom = phases.shape[1] > 1
        by_angle[1::2, 1 + 2 * drives :] = by_detuning if per_atom else by_detuning.sum(1)[:, None]
        return by_angle
