"""What an experiment asks of its final state.

Every result leads with the axes (time, batch), which the shapes below leave out, and is averaged
over the realizations of the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .steps import Gate, Wire, Wires


@dataclass(frozen=True)
class Readout:
    """How wires become bits: gates first, then |1⟩ reads as 1 and every other level as 0."""

    rotations: Sequence[Gate] = ()
    errors: Tensor | None = None
    """(2, 2): the probability of reading each row's bit when an atom holds each column's."""

    def misread(self, chances: Tensor, wires: int) -> Tensor:
        """From the chance that each bitstring is held, (…, 2^wires), to that of reading it."""
        if self.errors is not None:
            for _ in range(wires):  # each turn takes the highest bit and makes it the lowest
                halves = chances.unflatten(-1, (2, -1))
                chances = (halves.mT @ self.errors.to(halves).T).flatten(-2)
        return chances


@dataclass(frozen=True)
class Probabilities:
    """(2^k,): the chance of reading each bitstring on k wires."""

    wires: Wires
    readout: Readout


@dataclass(frozen=True)
class Bitstrings:
    """(shots, k), integers: bits drawn from k wires. Each shot meets a random realization."""

    wires: Wires
    readout: Readout
    shots: int
    rng: np.random.Generator


class BitProduct(NamedTuple):
    """A coefficient times, for each wire, one value if it reads 0 and another if it reads 1."""

    coefficient: float
    factors: tuple[tuple[Wire, tuple[float, float]], ...]


@dataclass(frozen=True)
class BitStatistic:
    """(): the mean or the variance of a sum of ``BitProduct``s, such as Z words or a projector."""

    terms: tuple[BitProduct, ...]
    readout: Readout
    variance: bool = False


class Factor(NamedTuple):
    """A matrix, (2^k, 2^k), on k wires. It may be a sparse tensor in coordinate form."""

    wires: Wires
    matrix: Tensor


class Term(NamedTuple):
    """A coefficient times a product of matrices, of which the last acts first."""

    coefficient: complex | Tensor
    factors: tuple[Factor, ...]


@dataclass(frozen=True)
class OperatorStatistic:
    """(): Re⟨O⟩, or the variance Re⟨O²⟩ − (Re⟨O⟩)², for a sum of terms on wires of two levels."""

    terms: tuple[Term, ...]
    variance: bool = False


@dataclass(frozen=True)
class StateVector:
    """(D,): the amplitudes of a pure state. ``wires`` are all the experiment's, in any order."""

    wires: Wires


@dataclass(frozen=True)
class DensityMatrix:
    """(D, D): the state of these wires, with all their levels."""

    wires: Wires


@dataclass(frozen=True)
class Occupation:
    """(k,): ⟨n_i⟩, where n_i projects wire i on one of its levels."""

    wires: Wires
    levels: tuple[int, ...]
    """For each wire, the place of that level among its own."""


@dataclass(frozen=True)
class Correlations:
    """(k, k): ⟨n_i n_j⟩, with n_i as for ``Occupation``."""

    wires: Wires
    levels: tuple[int, ...]


@dataclass(frozen=True)
class Amplitudes:
    """(M,): some amplitudes of a pure state. ``wires`` are all the experiment's, in any order."""

    wires: Wires
    bitstrings: np.ndarray
    """(M, wires), integers."""


Measurement = (
    Probabilities
    | Bitstrings
    | BitStatistic
    | OperatorStatistic
    | Occupation
    | Correlations
    | Amplitudes
    | StateVector
    | DensityMatrix
)
