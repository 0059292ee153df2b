"""Carry a state through one schedule, a sweep at a time, and measure a costate against it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .chain import LEVELS, Chain, bonds, largest_bond, mirrored, rotated
from .couplings import PairTerm, SiteCouplings, channels, mirrored_channels
from .hamiltonian import Hamiltonian
from .strings import IDENTITY, Strings
from .sweep import Direction, sweep
from .truncation import Truncation

# All of these were tuned on the accuracy study in benchmarks/random_circuits.py.
_CUTS_PER_TOL = 15.0  # the sum of all sweeps' cuts at a bond; most of what they drop is harmless
_LARGEST_CUT = 0.15  # of tol, for a schedule of few sweeps
_COSTATE_CUT = 5.0  # times the state's
_NEGLECTED_PHASE = 0.2  # of tol: what a channel that is left out could do in the whole time
_FARTHEST_REACH = 0.02  # the amplitude that a strong channel is expected to add to a state's
_REACH_TIME = 0.05

# A sweep in which a bond grows faster than this has outrun its states. It is done again in parts.
_GROWTH_FACTOR, _GROWTH_MARGIN = 1.5, 1
_PARTS, _DEEPEST_DIVISION = (1 / 8, 2 / 8, 5 / 8), 2


class Oriented(NamedTuple):
    """A state of norm one between two sweeps. Each sweep reverses the order of the sites."""

    chain: Chain
    is_mirrored: bool = False
    earlier_bonds: np.ndarray | int = 0
    """Its bonds before the last sweep, in the present order."""

    def tensors(self) -> Chain:
        """In the order of the sites, but not always right-canonical."""
        return mirrored(self.chain) if self.is_mirrored else self.chain


def _rotations(angles: np.ndarray) -> np.ndarray:
    """exp(−i A) for Hermitian matrices A, (sites, 2, 2)."""
    mean = np.trace(angles, axis1=1, axis2=2).real[:, None, None] / 2
    traceless = angles - mean * IDENTITY
    size = np.linalg.norm(traceless[:, :1], axis=2, keepdims=True)
    return np.exp(-1j * mean) * (np.cos(size) * IDENTITY - 1j * np.sinc(size / np.pi) * traceless)


def _outgrew(before: Oriented, after: Oriented) -> bool:
    """A bond may alternate with the direction of the sweeps, so it is held against the last two."""
    usual, new = np.maximum(bonds(before.chain), before.earlier_bonds), bonds(after.chain)[::-1]
    lacks_states = np.log2(new) < np.arange(1, len(new) + 1)
    return bool((lacks_states & (new > _GROWTH_FACTOR * usual + _GROWTH_MARGIN)).any())


class Propagator:
    """What stays the same throughout a schedule: the couplings, and the cut that meets ``tol``."""

    def __init__(self, hamiltonian: Hamiltonian, sites: int, sweeps: int, tol: float) -> None:
        self.hamiltonian, self._sites, self._tol = hamiltonian, sites, tol
        self._duration = float(hamiltonian.lengths.detach().sum())
        self.cut = tol * min(_CUTS_PER_TOL / max(1, sweeps), _LARGEST_CUT)
        self.costate_cut = _COSTATE_CUT * self.cut

    @cached_property
    def _directions(self) -> tuple[Direction, Direction]:
        terms = []
        for coupling in self.hamiltonian.couplings:
            strengths = np.zeros((self._sites, self._sites))
            own = self.hamiltonian.sites
            strengths[np.ix_(own, own)] = coupling.strengths.numpy(force=True)
            terms += [PairTerm(strengths, *product) for product in coupling.products]
        there = channels(terms, _NEGLECTED_PHASE * self._tol / self._duration)
        back = mirrored_channels(there)
        return Direction(there, back, self._reach(there)), Direction(back, there, self._reach(back))

    def _reach(self, sites: Sequence[SiteCouplings]) -> list[np.ndarray]:
        return [
            np.minimum(site.strengths * self._duration * _REACH_TIME, _FARTHEST_REACH)
            / np.sqrt(site.strengths)
            for site in sites
        ]

    def _on_sites(self, controls: np.ndarray, is_mirrored: bool) -> np.ndarray:
        """(sites, 2, 2), from (generators, 1 or atoms)."""
        matrices = np.zeros((self._sites, LEVELS, LEVELS), complex)
        generators = self.hamiltonian.generators
        matrices[self.hamiltonian.sites] = np.einsum("ga,gst->ast", controls, generators)
        return matrices[::-1].copy() if is_mirrored else matrices

    def kicked(self, state: Oriented, angles: np.ndarray) -> Oriented:
        if abs(angles).max() < np.finfo(float).eps:
            return state
        rotations = _rotations(self._on_sites(angles, state.is_mirrored))
        return state._replace(chain=list(map(rotated, state.chain, rotations)))

    def swept(
        self,
        state: Oriented,
        controls: np.ndarray,
        time: float,
        truncation: Truncation,
        depth: int = 0,
    ) -> Oriented:
        """The state after constant controls. A negative time takes a costate back."""
        cut = self.cut if time > 0 else self.costate_cut
        chain, lacking, discarded_weight = sweep(
            state.chain,
            self._on_sites(controls, state.is_mirrored),
            self._directions[1 if state.is_mirrored else 0],
            time=time,
            cut=cut,
            max_bond=truncation.max_bond,
        )
        after = Oriented(chain, not state.is_mirrored, bonds(state.chain)[::-1])
        if depth < _DEEPEST_DIVISION and _outgrew(state, after):
            for part in _PARTS:
                state = self.swept(state, controls, part * time, truncation, depth + 1)
            return state
        truncation.note_sweep(lacking[::-1] if state.is_mirrored else lacking, discarded_weight)
        truncation.note_bond(largest_bond(chain))
        return after

    def _one_atom_products(self) -> list[dict[int, np.ndarray]]:
        generators, sites = self.hamiltonian.generators, self.hamiltonian.sites
        return [{site: generator} for generator in generators for site in sites]

    @cached_property
    def _one_atom_terms(self) -> Strings:
        return Strings.of(self._one_atom_products(), self._sites)

    @cached_property
    def _all_terms(self) -> Strings:
        products, sites = self._one_atom_products(), self.hamiltonian.sites
        pairs = sites[np.transpose(np.triu_indices(len(sites), 1))].tolist()
        for coupling in self.hamiltonian.couplings:
            for first, second in coupling.products:
                products += [{i: first, j: second} for i, j in pairs]
        return Strings.of(products, self._sites)

    def slopes(
        self, costate: Oriented, state: Oriented, with_pairs: bool
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Im⟨λ|∂H|ψ⟩ by each control, (generators, atoms), and by each coupling's pairs i < j."""
        terms = self._all_terms if with_pairs else self._one_atom_terms
        values = terms.between(costate.tensors(), state.tensors()).imag
        atoms = len(self.hamiltonian.sites)
        of_controls, rest = np.split(values, [len(self.hamiltonian.generators) * atoms])
        of_couplings = []
        if with_pairs:
            pairs = atoms * (atoms - 1) // 2
            for coupling in self.hamiltonian.couplings:
                own, rest = np.split(rest, [len(coupling.products) * pairs])
                of_couplings.append(own.reshape(len(coupling.products), pairs).sum(0))
        return of_controls.reshape(-1, atoms), of_couplings
