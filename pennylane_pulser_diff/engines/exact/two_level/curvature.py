"""Second derivatives from the compiled passes.

With its steps held, the evolution is an analytic function of its inputs. Along a direction that
turns no phase by more than one radian per unit, its n-th derivative is at most of the order of one.
So a central difference of sixth order, at a step of 0.02, is exact to about 1e-12.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...arrays import as_array
from .batch_passes import BatchPasses
from .inputs import Inputs
from .kernels.angles import END, FIRST
from .plan import Controls, Plan

_STEP = 0.02  # rad
_WEIGHTS = {1: 45 / 60, 2: -9 / 60, 3: 1 / 60}  # of f(kh) − f(−kh)


def _turning_rate(plan: Plan, inputs: Inputs, direction: Inputs) -> float:
    """A bound on the phase, and on any relative change, per unit along one member's direction."""
    size, change = (
        Inputs(*(tensor.detach().abs() for tensor in own)) for own in (inputs, direction)
    )
    sides = 2 if plan.decay else 1

    def rates(own: Inputs) -> Tensor:
        return sides * plan.atoms * (own.drive.amax(1) + own.detuning.amax(1)) + own.energies.max()

    phase = size.lengths @ rates(change) + change.lengths @ (rates(size) + plan.atoms * plan.decay)
    # A spanning step divides by its duration.
    spanning = plan.rows[:, END] - plan.rows[:, FIRST] > 1
    stretch, duration = (
        np.add.reduceat(as_array(own.lengths), plan.rows[:, FIRST])[spanning]
        for own in (change, size)
    )
    relative = change.states.max() / (size.states.max() or 1)
    return float(phase + relative + (stretch / duration).max(initial=0))


def _moved(passes: BatchPasses, inputs: Inputs) -> BatchPasses:
    """The same steps for other inputs."""
    plans = []
    for index, plan in enumerate(passes.plans):
        _, lengths, drive, detuning, _ = map(as_array, inputs.member(index, plan.samples))
        controls = map(np.ascontiguousarray, (drive.real, drive.imag, detuning))
        plans.append(plan.with_samples(np.ascontiguousarray(lengths), Controls(*controls)))
    return BatchPasses(passes.site, plans)


def slopes_along(
    passes: BatchPasses,
    inputs: Inputs,
    direction: Inputs,
    grad_result: Tensor,
    wanted: Sequence[bool],
) -> list[Tensor | None]:
    """How the result, and then the gradient by each wanted input, change along a direction."""
    fastest = max(
        _turning_rate(
            plan, inputs.member(index, plan.samples), direction.member(index, plan.samples)
        )
        for index, plan in enumerate(passes.plans)
    )
    step = _STEP / (fastest or 1)

    def at(distance: float) -> list[Tensor | None]:
        point = Inputs(*(own + distance * d for own, d in zip(inputs, direction, strict=True)))
        moved = _moved(passes, point)
        result = moved.forward(point)
        return [result, *moved.backward(point, result, grad_result, wanted)]

    slopes: list[Tensor | None] = [None] * (1 + len(inputs))
    for multiple, weight in _WEIGHTS.items():
        pairs = zip(at(multiple * step), at(-multiple * step), strict=True)
        for index, (ahead, behind) in enumerate(pairs):
            if ahead is not None and behind is not None:
                term, total = (ahead - behind) * (weight / step), slopes[index]
                slopes[index] = term if total is None else torch.add(total, term)
    return slopes
