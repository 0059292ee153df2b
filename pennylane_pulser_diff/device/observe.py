"""Record the state at given times while a circuit runs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operation
from pennylane.tape import QuantumScript
from torch import Tensor

from ..physics.values import Value, peek, to_tensor
from ..solver import Schedule
from .state import State

_SAME_TIME = 1e-13  # relative; a sum of durations is only this exact
_SINGLE_PRECISION = 3e-7  # by so much a float32 time may miss the circuit's end


class Observe(Operation):
    """Marks a circuit whose measurements are to be taken at each of ``times``."""

    num_params = 1
    ndim_params = (1,)
    grad_method = None

    def __init__(self, times: Value, wires: Sequence[int] = ()) -> None:
        super().__init__(times, wires=wires)

    @property
    def hash(self) -> int:
        return hash((self.name, peek(self.data[0]).tobytes()))


class Recorder:
    """Shares out the times among the pulses, and collects the states.

    A time on a pulse's edge sees all the gates that stand there.
    """

    def __init__(self, times: Value, durations: Sequence[float]) -> None:
        self._times, self._order = to_tensor(times).sort(stable=True)
        ordered, ends = peek(self._times), np.cumsum([0.0, *durations])
        outside = (ordered < 0) | (ordered > ends[-1] * (1 + _SINGLE_PRECISION))
        if outside.any():
            raise ValueError(
                f"times must lie within the circuit, from 0 to {ends[-1]:.10g} ns, but it holds "
                f"{ordered[outside][0]:.10g}."
            )
        firsts = ordered.searchsorted(ends * (1 - _SAME_TIME))
        self._at_end = len(ordered) - int(firsts[-1])
        self._last = max((i for i, duration in enumerate(durations) if duration > 0), default=-1)
        self._shares = [slice(firsts[i], firsts[i + 1]) for i in range(self._last)]
        self._shares.append(slice(firsts[self._last], None))
        self._rows: list[State] = []

    def cut(self, pulse: int, schedule: Schedule, start: Tensor) -> tuple[Schedule, list[int]]:
        """The schedule of pulse number ``pulse`` with its times as edges, and the stops for it."""
        if pulse > self._last or not len(times := self._times[self._shares[pulse]]):
            return schedule, []
        schedule, stops = schedule.cut(times - start)
        if pulse == self._last and self._at_end:
            return schedule, stops
        return schedule, [*stops, schedule.lengths.shape[1]]

    def keep(self, pulse: int, states: State) -> State:
        """Store the rows that are complete; return those that go on through the circuit."""
        going_on = (self._at_end if pulse == self._last else 0) or 1
        self._rows.append(replace(states, tensor=states.tensor[:-going_on]))
        return replace(states, tensor=states.tensor[-going_on:])

    def result(self, final: State) -> State:
        """One row per time, in the order that they were given."""
        if self._at_end:
            rows = final.tensor.expand(self._at_end, *final.tensor.shape[1:])
            self._rows.append(replace(final, tensor=rows))
        tensors = [(row.mixed() if final.is_mixed else row).tensor for row in self._rows]
        tensors = [t.expand(-1, *final.tensor.shape[1:]) for t in tensors]
        return replace(final, tensor=torch.cat(tensors)[self._order.argsort()])


def _time_first(results: Any, depth: int) -> Any:
    """Swap the first two axes of each result, under ``depth`` levels of tuples."""
    if depth:
        return tuple(_time_first(result, depth - 1) for result in results)
    if isinstance(results, list | tuple):  # counts
        return [list(row) for row in zip(*results, strict=True)]
    if results.dtype == object:
        return results.swapaxes(0, 1).tolist()
    return qml.math.moveaxis(results, 0, 1)


@qml.transform
def expand_batch(tape: QuantumScript) -> tuple[Sequence[QuantumScript], Callable[..., Any]]:
    """``broadcast_expand``, keeping a trajectory's time as the first axis of the results."""
    tapes, stack = qml.transforms.broadcast_expand(tape)
    if tape.batch_size is None or not isinstance(tape.operations[0], Observe):
        return tapes, stack
    depth = tape.shots.has_partitioned_shots + (len(tape.measurements) > 1)
    return tapes, lambda results: _time_first(stack(results), depth)
