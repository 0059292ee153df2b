"""One unbatched schedule, in terms of the chain's sites and in µs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ...model.operators import ket_bra
from ...model.schedule import NS_PER_US, Schedule
from .chain import LEVELS


class Coupling(NamedTuple):
    """Σ_{i<j} strengths_ij Σ first_i second_j, summed over the ``products`` (first, second)."""

    strengths: Tensor
    """(atoms, atoms), symmetric."""
    products: tuple[tuple[np.ndarray, np.ndarray], ...]


@dataclass(frozen=True)
class Hamiltonian:
    """H = Σ_{g,j} controls[sample, g, j] · generators[g] on atom j, plus the couplings."""

    sites: np.ndarray
    """Where each atom is in the chain."""
    lengths: Tensor
    """(samples,)."""
    controls: Tensor
    """(samples, generators, 1 or atoms), real."""
    generators: np.ndarray
    """(generators, 2, 2), Hermitian, each with eigenvalues that differ by one."""
    couplings: Sequence[Coupling]

    @classmethod
    def of(cls, schedule: Schedule, entry: int, sites: Sequence[int]) -> Self:
        """That entry of the schedule's batch."""

        def own(tensor: Tensor) -> Tensor:
            return tensor[entry if len(tensor) > 1 else 0]

        unit = partial(ket_bra, levels=schedule.levels)
        controls, generators = [], []
        for (lower, upper), drive in schedule.drives.items():
            rising, falling = unit(upper, lower), unit(lower, upper)
            controls += [own(drive).real, own(drive).imag]
            generators += [(rising + falling) / 2, 1j * (rising - falling) / 2]
        for level, detuning in schedule.detunings.items():
            controls.append(own(detuning))
            generators.append(-unit(level, level))
        if not controls:
            controls.append(schedule.lengths.new_zeros(schedule.samples, 1))
            generators.append(np.zeros((LEVELS, LEVELS), complex))

        couplings = [
            Coupling(own(strengths), ((unit(level, level), unit(level, level)),))
            for level, strengths in schedule.interactions.items()
        ]
        for (lower, upper), strengths in schedule.exchanges.items():
            rising, falling = unit(upper, lower), unit(lower, upper)
            couplings.append(Coupling(own(strengths), ((rising, falling), (falling, rising))))
        return cls(
            sites=np.array(sites),
            lengths=own(schedule.lengths) / NS_PER_US,
            controls=torch.stack(torch.broadcast_tensors(*controls), dim=1),
            generators=np.array(generators),
            couplings=couplings,
        )

    def pair_strengths(self) -> np.ndarray:
        """(atoms, atoms): by how much each pair's terms can change the energy."""
        return np.sum(
            [len(term.products) * abs(term.strengths.numpy(force=True)) for term in self.couplings],
            axis=0,
        )
