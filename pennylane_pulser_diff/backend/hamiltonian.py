"""A sequence's Hamiltonian at any time, as an operator."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from ..model.basis_states import level_energies
from ..model.levels import Level
from ..model.measurements import Factor, Term
from ..model.operators import ket_bra
from ..model.schedule import Schedule
from ..physics.values import peek
from .operator import PulserDiffOperator

_ROUNDING = 1e-9  # ns by which a time may miss the start of its sample


class Hamiltonians:
    """Those of unbatched schedules that follow each other.

    With ``as_diagonal`` all interactions are one term of d^N entries, and else one for each pair.
    """

    def __init__(self, schedules: Sequence[Schedule], as_diagonal: bool) -> None:
        self._schedules, self._as_diagonal = schedules, as_diagonal
        self._levels, self._atoms = schedules[0].levels, schedules[0].atoms
        lengths = np.concatenate([peek(schedule.lengths[0]) for schedule in schedules])
        self._samples = [
            (part, sample) for part, own in enumerate(schedules) for sample in range(own.samples)
        ]
        self._ends, self._last = lengths.cumsum(), np.flatnonzero(lengths)[-1]
        self._pair_terms = cache(self._pair_terms_of)

    def at(self, time: float) -> PulserDiffOperator:
        """That of the sample which is held from ``time`` in ns on; at the end, of the last."""
        index = min(self._ends.searchsorted(time + _ROUNDING, "right"), self._last)
        part, sample = self._samples[index]
        light = self._light(self._schedules[part], sample)
        terms = [Term(1.0, (Factor((atom,), matrix),)) for atom, matrix in enumerate(light)]
        return PulserDiffOperator(
            [*terms, *self._pair_terms(part)],
            eigenstates=self._levels,
            n_qudits=self._atoms,
            is_hermitian=True,
        )

    def _ket_bra(self, to: Level, source: Level) -> Tensor:
        return torch.from_numpy(ket_bra(to, source, self._levels))

    def _light(self, schedule: Schedule, sample: int) -> Tensor:
        """(N, d, d): each atom's drives and detunings."""
        size = len(self._levels)
        total = torch.zeros(self._atoms, size, size, dtype=torch.complex128)
        for (lower, upper), drive in schedule.drives.items():
            raising = drive[0, sample, :, None, None] / 2 * self._ket_bra(upper, lower)
            total = total + raising + raising.mH
        for level, detuning in schedule.detunings.items():
            total = total - detuning[0, sample, :, None, None] * self._ket_bra(level, level)
        return total

    def _pair_terms_of(self, part: int) -> list[Term]:
        schedule, terms = self._schedules[part], []
        for level, strengths in schedule.interactions.items():
            if self._as_diagonal:
                terms.append(self._diagonal(level_energies(strengths, level, self._levels)[0]))
            else:
                projector = self._ket_bra(level, level)
                terms += self._pairs(strengths[0], projector, projector)
        for (lower, upper), strengths in schedule.exchanges.items():
            raising, lowering = self._ket_bra(upper, lower), self._ket_bra(lower, upper)
            terms += self._pairs(strengths[0], raising, lowering)
            terms += self._pairs(strengths[0], lowering, raising)
        return terms

    def _pairs(self, strengths: Tensor, first: Tensor, second: Tensor) -> Iterator[Term]:
        for i, j in combinations(range(self._atoms), 2):
            yield Term(strengths[i, j], (Factor((i,), first), Factor((j,), second)))

    def _diagonal(self, energies: Tensor) -> Term:
        places = torch.arange(len(energies)).expand(2, -1)
        matrix = torch.sparse_coo_tensor(places, energies + 0j, check_invariants=False)
        return Term(1.0, (Factor(tuple(range(self._atoms)), matrix.coalesce()),))
