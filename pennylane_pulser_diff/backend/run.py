"""Run an emulation's experiments, and fill Pulser's ``Results``."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from pulser.backend import Callback, Observable, Results

from ..errors import TooLargeError
from ..model.experiment import Experiment
from .aggregation import aggregated
from .emulation import Emulation
from .observables import Question, Times, question_for, states
from .pulser_internals import store


def _times_of(callback: Callback, emulation: Emulation) -> Times:
    """A step of the emulation, for "Full" and for a plain callback, is one ns."""
    times: Any = "Full"
    if isinstance(callback, Observable):
        own = callback.evaluation_times
        times = emulation.config.default_evaluation_times if own is None else own
    if isinstance(times, str):
        times = np.arange(emulation.total_duration + 1) / emulation.total_duration
    return times.tolist()


def _answers(questions: Sequence[Question], emulation: Emulation, trajectories: int) -> list[Any]:
    """Each question's values, by its times and then by trajectory, from one experiment."""
    requests = [request for question in questions for request in question.requests]
    if not requests:
        return []
    times = sorted({time for _, own in requests for time in own})
    row_of = {time: row for row, time in enumerate(times)}
    experiment = Experiment(
        dimensions=dict.fromkeys(emulation.wires, len(emulation.levels)),
        steps=emulation.steps(trajectories),
        measurements=[measurement for measurement, _ in requests],
        times=emulation.duration * torch.tensor(times, dtype=torch.float64),
        rows=[tuple(row_of[time] for time in own) for _, own in requests],
    )
    found = iter(emulation.config.engine().run(experiment).values)
    return [question.answer(*islice(found, len(question.requests))) for question in questions]


class _Observer:
    """Asks the engine for what it can answer, and calls the rest of a config with the state."""

    def __init__(self, emulation: Emulation) -> None:
        self._emulation = emulation
        self._asked: list[tuple[Observable, Times, Question]] = []
        due: dict[float, list[Callback]] = {}
        for callback in (*emulation.config.callbacks, *emulation.config.observables):
            times = _times_of(callback, emulation)
            question = question_for(callback, times, emulation) if times else None
            if isinstance(callback, Observable) and question is not None:
                self._asked.append((callback, times, question))
            else:
                for time in times:
                    due.setdefault(time, []).append(callback)
        self._due = dict(sorted(due.items()))

    def observe(self, trajectories: int) -> list[Results]:
        """The results of so many new trajectories."""
        emulation = self._emulation
        questions = [question for _, _, question in self._asked]
        if self._due:
            questions.append(states(list(self._due), emulation))
        answers = _answers(questions, emulation, trajectories)
        results = [
            Results(emulation.atom_order, emulation.total_duration) for _ in range(trajectories)
        ]
        if self._due:
            self._call(answers.pop(), results)
        for (observable, times, _), values in zip(self._asked, answers, strict=True):
            for time, by_trajectory in zip(times, values, strict=True):
                for own, value in zip(results, by_trajectory, strict=True):
                    store(own, observable, time, value)
        return results

    def _call(self, found: Sequence[Sequence[Any]], results: list[Results]) -> None:
        """Each trajectory in turn, and in it each time, as Pulser's emulators do."""
        config = self._emulation.config
        hamiltonians = [self._emulation.hamiltonian(time) for time in self._due]
        for trajectory, own in enumerate(results):
            for row, (time, callbacks) in enumerate(self._due.items()):
                state, hamiltonian = found[row][trajectory], hamiltonians[row]
                for callback in callbacks:
                    callback(
                        config=config, t=time, state=state, hamiltonian=hamiltonian, result=own
                    )


def results_of(emulation: Emulation) -> Results:
    try:
        emulation.config.engine().accept(emulation.demand)
    except TooLargeError as error:
        error.add_note("For PulserDiffBackend, method is an option of PulserDiffConfig.")
        raise
    observer, total, at_once = _Observer(emulation), emulation.trajectories, emulation.demand.copies
    trajectories: list[Results] = []
    while len(trajectories) < total:
        trajectories += observer.observe(min(at_once, total - len(trajectories)))
    return aggregated(trajectories, emulation.config.observables)
