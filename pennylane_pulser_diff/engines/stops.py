"""Share out the times of a trajectory among an experiment's evolutions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..model.schedule import FLOAT32_ROUNDING
from ..model.steps import Evolution

_SAME_TIME = 1e-13  # relative; a sum of durations is only this exact


@dataclass(frozen=True)
class Leg:
    """An evolution with an edge between samples at each of its times."""

    evolution: Evolution
    stops: Sequence[int] = ()
    finished: int = 0
    """How many of the first stops are measured as they are. The others go on to the next step."""


def _require_within(times: np.ndarray, end: float) -> None:
    outside = (times < 0) | (times > end * (1 + FLOAT32_ROUNDING))
    if outside.any():
        raise ValueError(
            f"times must lie within the circuit, from 0 to {end:.10g} ns, but it holds "
            f"{times[outside][0]:.10g}."
        )


def _leg(evolution: Evolution, times: Tensor, at_end: int) -> Leg:
    """``times`` count from the evolution's start. The last ``at_end`` of them end the circuit."""
    if not len(times):
        return Leg(evolution)
    (schedule,) = evolution.schedules
    schedule, stops = schedule.cut(times)
    if not at_end:
        stops.append(schedule.samples)
    return Leg(replace(evolution, schedules=[schedule]), stops, finished=len(times) - at_end)


class Stops:
    """A ``Leg`` for each evolution, and the row that each time will have among all their rows.

    A time on an evolution's edge sees all the gates that stand there, so it goes to the later
    evolution. One at the circuit's end is cut into the last, which gives it its gradient.
    """

    def __init__(self, times: Tensor, evolutions: Sequence[Evolution]) -> None:
        ascending, order = times.sort(stable=True)
        durations = [evolution.schedules[0].lengths.sum() for evolution in evolutions]
        edges = torch.stack([times.new_zeros(()), *durations]).cumsum(0)
        fixed_times, fixed_edges = ascending.numpy(force=True), edges.numpy(force=True)
        _require_within(fixed_times, fixed_edges[-1])

        self.legs = [Leg(evolution) for evolution in evolutions]
        lasting = [number for number, duration in enumerate(durations) if duration > 0]
        if not lasting:  # every time is 0, and sees the final state
            self.row_of_each_time = [0] * len(times)
            return
        self.row_of_each_time = order.argsort().tolist()
        first_time = fixed_times.searchsorted(fixed_edges * (1 - _SAME_TIME)).tolist()
        *earlier, last = lasting
        for number in earlier:
            own = ascending[first_time[number] : first_time[number + 1]]
            self.legs[number] = _leg(evolutions[number], own - edges[number], at_end=0)
        own, at_end = ascending[first_time[last] :], len(times) - first_time[-1]
        self.legs[last] = _leg(evolutions[last], own - edges[last], at_end)
