"""Each kind of measurement as some readings of a state, and a formula in torch."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, assert_never

import numpy as np
import torch
from torch import Tensor

from ...model.limits import BYTES_PER_AMPLITUDE, require_memory
from ...model.measurements import (
    Amplitudes,
    BitStatistic,
    Correlations,
    DensityMatrix,
    Occupation,
    OperatorStatistic,
    Probabilities,
    Readout,
    StateVector,
)
from ...model.steps import Gate, Wire, Wires
from . import observables
from .chain import LEVELS
from .observables import Observable, Product
from .readings import BasisAmplitudes, Expectations, Reading, SecondMoment, Vector
from .strings import UNITS, Strings, bits_of, require_room_for

_COPIES_OF_A_RESULT = 5  # itself, reordered, their gradients, and the costate's factors
# Many wires of a small register are cheaper to take from its vector than string by string.
_FEW_STRINGS, _SMALL_REGISTER = 2**8, 22
_USUAL_BOND = 16  # to refuse, before the run, what cannot fit after it

Exact = (
    Amplitudes
    | BitStatistic
    | Correlations
    | DensityMatrix
    | Occupation
    | OperatorStatistic
    | Probabilities
    | StateVector
)


class Formula(NamedTuple):
    """A result as a function of readings, which lead with the axes (time, batch, realization)."""

    readings: Sequence[Reading]
    function: Callable[..., Tensor]
    rotations: Sequence[Gate] = ()
    """To be applied before the readings."""


def _averaged(tensor: Tensor) -> Tensor:
    return tensor.mean(2)


def _errors_of(readout: Readout) -> np.ndarray | None:
    return None if readout.errors is None else readout.errors.numpy(force=True)


def pooled(formulas: Sequence[Formula]) -> list[Formula]:
    """The same results, with all expectation values in the usual basis taken as one reading.

    A circuit may return a value for each atom. They then share one pass and one costate.
    """
    members = [
        reading
        for formula in formulas
        for reading in formula.readings
        if isinstance(reading, Expectations) and not formula.rotations
    ]
    if len(members) < 2:
        return list(formulas)
    pool = Expectations(Strings.joined([member.strings for member in members]))
    edges = np.cumsum([0, *(len(member.strings) for member in members)]).tolist()
    parts: dict[Reading, slice] = {
        member: slice(*edges[index : index + 2]) for index, member in enumerate(members)
    }

    def rewritten(formula: Formula) -> Formula:
        def function(*found: Tensor) -> Tensor:
            pairs = zip(formula.readings, found, strict=True)
            return formula.function(*(t[..., parts[r]] if r in parts else t for r, t in pairs))

        readings = [pool if reading in parts else reading for reading in formula.readings]
        return Formula(readings, function, formula.rotations)

    return list(map(rewritten, formulas))


class Measurer:
    """Makes the formulas for ``states`` many states whose wires lie on these sites."""

    def __init__(self, site_of: Mapping[Wire, int], states: int) -> None:
        self._site_of, self._sites, self._states = site_of, len(site_of), states

    def formula(self, request: Exact) -> Formula:
        """Raises at once if the result cannot fit."""
        match request:
            case Occupation():
                return self._occupation(request)
            case Correlations():
                return self._correlations(request)
            case Amplitudes():
                return self._amplitudes(request)
            case BitStatistic():
                return self._bit_statistic(request)
            case OperatorStatistic():
                observable = observables.of_terms(request.terms, self._site_of)
                return self._statistic(observable, request.variance)
            case Probabilities():
                return self._probabilities(request)
            case DensityMatrix():
                return self._density_matrix(request.wires)
            case StateVector():
                vector = self._vector(request.wires)
                return Formula(vector.readings, lambda found: vector.function(found)[:, :, 0, :, 0])
        assert_never(request)

    def _on(self, wires: Wires) -> list[int]:
        return [self._site_of[wire] for wire in wires]

    def _require_room(self, entries: int, what: str) -> None:
        require_memory(
            _COPIES_OF_A_RESULT * BYTES_PER_AMPLITUDE * self._states * entries,
            what,
            "Ask for fewer wires, or for occupation, correlations, amplitudes, expectation values "
            "or samples.",
        )

    def _projectors(self, request: Occupation | Correlations) -> list[Product]:
        places = zip(self._on(request.wires), request.levels, strict=True)
        return [{site: UNITS[level, level]} for site, level in places]

    def _occupation(self, request: Occupation) -> Formula:
        strings = Strings.of(self._projectors(request), self._sites)
        return Formula([Expectations(strings)], lambda found: _averaged(found).real)

    def _correlations(self, request: Correlations) -> Formula:
        projectors, count = self._projectors(request), len(request.wires)
        self._require_room(count**2, f"The correlations of {count} wires")
        rows, columns = np.triu_indices(count)
        pairs = zip(rows.tolist(), columns.tolist(), strict=True)
        products = [projectors[i] | projectors[j] for i, j in pairs]
        string_of = np.zeros((count, count), int)
        string_of[rows, columns] = string_of[columns, rows] = np.arange(len(rows))
        return Formula(
            [Expectations(Strings.of(products, self._sites))],
            lambda found: _averaged(found).real[..., torch.from_numpy(string_of)],
        )

    def _amplitudes(self, request: Amplitudes) -> Formula:
        bits = np.zeros((len(request.bitstrings), self._sites), np.int8)
        bits[:, self._on(request.wires)] = request.bitstrings
        return Formula([BasisAmplitudes(bits)], lambda found: found[:, :, 0])

    def _statistic(self, observable: Observable, is_variance: bool) -> Formula:
        def mean(expectations: Tensor) -> Tensor:
            return (_averaged(expectations) @ observable.coefficients).real

        def variance(expectations: Tensor, second_moment: Tensor) -> Tensor:
            return _averaged(second_moment).real - mean(expectations) ** 2

        if is_variance:
            return Formula([Expectations(observable.strings), SecondMoment(*observable)], variance)
        return Formula([Expectations(observable.strings)], mean)

    def _bit_statistic(self, request: BitStatistic) -> Formula:
        terms, errors = request.terms, _errors_of(request.readout)
        observable = observables.of_bit_products(terms, errors, self._site_of)
        formula = self._statistic(observable, request.variance)
        if not request.variance or errors is None:
            return formula._replace(rotations=request.readout.rotations)
        added = self._statistic(observables.readout_variance(terms, errors, self._site_of), False)
        return Formula(
            [*added.readings, *formula.readings],
            lambda first, *rest: added.function(first) + formula.function(*rest),
            request.readout.rotations,
        )

    def _vector(self, wires: Wires) -> Formula:
        """(time, batch, realization, the wires' states, the other sites' states)."""
        self._require_room(LEVELS**self._sites, f"The state vector of {self._sites} wires")
        sites = self._on(wires)
        order = [*sites, *(site for site in range(self._sites) if site not in sites)]

        def reordered(found: Tensor) -> Tensor:
            by_site = found.reshape(-1, *[LEVELS] * self._sites)
            by_wire = by_site.permute(0, *(1 + site for site in order))
            return by_wire.reshape(*found.shape[:3], LEVELS ** len(wires), -1)

        return Formula([Vector()], reordered)

    def _takes_the_vector(self, strings: int, what: str) -> bool:
        self._require_room(strings, what)
        if strings > _FEW_STRINGS and self._sites <= _SMALL_REGISTER:
            return True
        require_room_for(strings, self._sites, what, bond=_USUAL_BOND)
        return False

    def _units(self, rows: np.ndarray, columns: np.ndarray, wires: Wires) -> Expectations:
        bits = bits_of(rows, len(wires)), bits_of(columns, len(wires))
        return Expectations(Strings.of_units(*bits, self._on(wires), self._sites))

    def _probabilities(self, request: Probabilities) -> Formula:
        wires, size = request.wires, LEVELS ** len(request.wires)
        if self._takes_the_vector(size, f"The table of probabilities of {len(wires)} wires"):
            vector = self._vector(wires)
            held = Formula(
                vector.readings, lambda found: vector.function(found * found.conj()).sum(-1)
            )
        else:
            held = Formula([self._units(np.arange(size), np.arange(size), wires)], lambda x: x)

        def read(found: Tensor) -> Tensor:
            chances = request.readout.misread(_averaged(held.function(found)).real, len(wires))
            # Rounding may leave an impossible outcome just below zero.
            return chances - chances.detach().clamp(max=0)

        return Formula(held.readings, read, request.readout.rotations)

    def _density_matrix(self, wires: Wires) -> Formula:
        size = LEVELS ** len(wires)
        if self._takes_the_vector(size**2, f"A density matrix of {len(wires)} wires"):
            vector = self._vector(wires)

            def traced(found: Tensor) -> Tensor:
                matrices = vector.function(found)
                return _averaged(matrices @ matrices.mH)

            return Formula(vector.readings, traced)
        rows, columns = np.divmod(np.arange(size**2), size)
        return Formula(
            [self._units(columns, rows, wires)],
            lambda found: _averaged(found).unflatten(-1, (size, size)),
        )
