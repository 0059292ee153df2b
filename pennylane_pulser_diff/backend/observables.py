"""Pulser's default observables as questions to an engine, which need no whole state."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pulser.backend as pulser
import torch
from torch import Tensor

from ..model.measurements import (
    Amplitudes,
    Bitstrings,
    Correlations,
    DensityMatrix,
    Measurement,
    Occupation,
    OperatorStatistic,
    Readout,
    StateVector,
    Term,
)
from ..physics.values import peek
from .bitstrings import counted
from .eigenbasis import reordered, require_same_space
from .emulation import Emulation
from .pulser_internals import shots_of
from .state import PulserDiffState

Times = Sequence[float]
"""Relative to the sequence's duration, and ascending."""


class Question(NamedTuple):
    """Requests, each with its times, and how their tensors give values by time and trajectory."""

    requests: Sequence[tuple[Measurement, Times]]
    answer: Callable[..., Any] = lambda tensor: tensor


def _occupation(observable: Any, times: Times, emulation: Emulation) -> Question:
    kind = Occupation if isinstance(observable, pulser.Occupation) else Correlations
    levels = (emulation.place_of_one(observable.one_state),) * len(emulation.wires)
    return Question([(kind(emulation.wires, levels), times)])


def _bitstrings(observable: Any, times: Times, emulation: Emulation) -> Question:
    place, noise = emulation.place_of_one(observable.one_state), emulation.noise.model
    shots = shots_of(observable, emulation.config)
    rates = {"p_false_pos": noise.p_false_pos, "p_false_neg": noise.p_false_neg}
    if place != 1:  # an engine reads only |1⟩ as 1

        def sampled(row: Any) -> list[Any]:
            one_state = emulation.levels[place]
            return [state.sample(num_shots=shots, one_state=one_state, **rates) for state in row]

        whole = states(times, emulation)
        return Question(whole.requests, lambda found: list(map(sampled, whole.answer(found))))
    rng = np.random.default_rng(np.random.randint(2**31))
    return Question(
        [(Bitstrings(emulation.wires, Readout(), shots, rng), times)],
        lambda found: [[counted(bits == 1, **rates) for bits in row] for row in peek(found)],
    )


def _fidelity(observable: Any, times: Times, emulation: Emulation) -> Question | None:
    target = observable.state
    require_same_space(f"The state of {observable.tag}", target.space, emulation.space)
    if emulation.demand.needs_density_matrix or not target.is_pure:
        return None
    basis_states, amplitudes = target.entries(emulation.levels)

    def squared_overlap(found: Tensor) -> Tensor:
        overlap = found @ amplitudes.conj()
        return (overlap.conj() * overlap).real

    return Question([(Amplitudes(emulation.wires, basis_states), times)], squared_overlap)


def _expectation(observable: Any, times: Times, emulation: Emulation) -> Question | None:
    operator = observable.operator
    require_same_space(f"The operator of {observable.tag}", operator.space, emulation.space)
    if len(emulation.levels) > 2:
        return None
    terms = operator.terms_in(emulation.levels)
    if operator.is_hermitian:
        return Question([(OperatorStatistic(terms), times)])
    turned = tuple(Term(-1j * coefficient, factors) for coefficient, factors in terms)
    parts = [(OperatorStatistic(part), times) for part in (terms, turned)]  # Im z = Re(−iz)
    return Question(parts, torch.complex)


def _energy(observable: Any, times: Times, emulation: Emulation) -> Question | None:
    """Each time has a Hamiltonian, and so a request, of its own."""
    if len(emulation.levels) > 2:
        return None
    each = [(emulation.hamiltonian(time).terms, [time]) for time in times]
    means = [(OperatorStatistic(terms), time) for terms, time in each]
    variances = [(OperatorStatistic(terms, variance=True), time) for terms, time in each]
    if isinstance(observable, pulser.Energy):
        return Question(means, lambda *found: torch.cat(found))
    if isinstance(observable, pulser.EnergyVariance):
        return Question(variances, lambda *found: torch.cat(found))

    def second_moment(*found: Tensor) -> Tensor:
        mean, variance = torch.cat(found).chunk(2)
        return variance + mean**2

    return Question(means + variances, second_moment)


def _state_result(observable: Any, times: Times, emulation: Emulation) -> Question:
    return states(times, emulation)


_QUESTIONS: Mapping[type, Callable[[Any, Times, Emulation], Question | None]] = {
    pulser.BitStrings: _bitstrings,
    pulser.CorrelationMatrix: _occupation,
    pulser.Energy: _energy,
    pulser.EnergySecondMoment: _energy,
    pulser.EnergyVariance: _energy,
    pulser.Expectation: _expectation,
    pulser.Fidelity: _fidelity,
    pulser.Occupation: _occupation,
    pulser.StateResult: _state_result,
}


def question_for(
    observable: pulser.Callback, times: Times, emulation: Emulation
) -> Question | None:
    """None if the observable must be applied to the state, as a user's subclass always is."""
    ask = _QUESTIONS.get(type(observable))
    return None if ask is None else ask(observable, times, emulation)


def states(times: Times, emulation: Emulation) -> Question:
    """The whole state, with the eigenstates in Pulser's order."""
    is_mixed, eigenstates = emulation.demand.needs_density_matrix, emulation.eigenstates

    def answer(found: Tensor) -> list[list[PulserDiffState]]:
        orders = emulation.levels, eigenstates
        found = reordered(found, range(2, found.ndim), len(emulation.wires), orders)
        return [[PulserDiffState(data, eigenstates=eigenstates) for data in row] for row in found]

    return Question(
        [((DensityMatrix if is_mixed else StateVector)(emulation.wires), times)], answer
    )
