"""The solver's entry: check a schedule, plan its steps, and choose the method."""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from ....model.schedule import Schedule
from ..refusals import require_no_overflow, require_within_work_limit
from .compiled import CompiledEvolution, require_scratch_memory
from .costs import compiled_ns, exponentials_are_cheaper, series_in_torch_ns
from .generator import Generator
from .inputs import inputs_of
from .plan import Plan, plan_steps
from .torch_path import evolve_in_torch

Method = Literal["compiled", "series", "exponentials"]
"""Taylor series on the kernels; or in plain torch, series or a matrix exponential per sample."""


def _choose_method(schedule: Schedule, plan: Plan, states: Tensor) -> Method:
    _, columns, size = states.shape
    on_cpu = states.device.type == "cpu"
    series_ns = compiled_ns(plan, columns) if on_cpu else series_in_torch_ns(plan, columns)
    if exponentials_are_cheaper(plan, series_ns):
        return "exponentials"
    require_within_work_limit(schedule, plan.products.max(), columns * size)
    return "compiled" if on_cpu else "series"


def evolve_through(
    schedule: Schedule,
    states: Tensor,
    stops: Sequence[int],
    tol: float,
    method: Method | None = None,
) -> Tensor:
    """``solve.evolve_through`` for any schedule. The last stop is its end.

    Beside ``tol`` there is rounding, which errs by some 1e-16 for each radian that the fastest
    phase turns.
    """
    require_no_overflow(schedule)
    states = states.expand(max(schedule.batch, len(states)), -1, -1)
    if schedule.samples == 0:
        return states.repeat(len(stops), 1, 1, 1)
    generator, inputs = Generator.of(schedule), inputs_of(schedule, states)
    plan = plan_steps(schedule, generator, inputs, stops, tol)
    method = method or _choose_method(schedule, plan, states)
    if method == "compiled":
        require_scratch_memory(plan, inputs)
        return CompiledEvolution.apply(plan, *inputs)
    return evolve_in_torch(plan, inputs, exponentials=method == "exponentials")
