"""Each atom's own part of the generator, as torch tensors.

A state vector has two entries per atom, and a density matrix four: (ρ00, ρ01, ρ10, ρ11). Rates are
in rad/ns.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class SiteGenerator:
    """One atom's part of d(state)/dt: ``constant`` + Re Ω ``real`` + Im Ω ``imag`` + δ diag(…)."""

    constant: Tensor
    real: Tensor
    imag: Tensor
    detuning: Tensor
    """The diagonal alone."""
    on_density_matrix: bool

    @property
    def entries(self) -> int:
        return len(self.detuning)


def _minus_i(matrix: list) -> Tensor:
    return -1j * torch.tensor(matrix, dtype=torch.complex128)


ON_VECTORS = SiteGenerator(
    constant=_minus_i([[0, 0], [0, 0]]),
    real=_minus_i([[0, 0.5], [0.5, 0]]),
    imag=_minus_i([[0, -0.5j], [0.5j, 0]]),
    detuning=_minus_i([0, -1]),
    on_density_matrix=False,
)


def _from_both_sides(generator: Tensor) -> Tensor:
    """G ρ + ρ G†, on ρ flattened by rows."""
    one = torch.eye(2, dtype=torch.complex128)
    return torch.kron(generator, one) + torch.kron(one, generator.conj().resolve_conj())


def on_density_matrices(dissipator: Tensor) -> SiteGenerator:
    return SiteGenerator(
        constant=dissipator,
        real=_from_both_sides(ON_VECTORS.real),
        imag=_from_both_sides(ON_VECTORS.imag),
        detuning=_from_both_sides(ON_VECTORS.detuning.diag()).diagonal(),
        on_density_matrix=True,
    )
