"""The compiled solver as a torch function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....model.limits import BYTES_PER_AMPLITUDE, require_memory
from ...arrays import as_array
from ..jobs import Answer, Job, run_jobs, total_gradient
from ..recompute import pull_back_through
from .inputs import Inputs
from .kernels.rows import ROW_ENTRIES
from .kernels.steps import Gradients
from .passes import Passes, states_for_backward
from .plan import Plan
from .stencil import row_shape
from .torch_path import evolve_in_torch


def require_scratch_memory(plan: Plan, inputs: Inputs) -> None:
    """Raise unless every thread has room for the series of a backward pass, if one may follow."""
    members, columns, size = inputs.states.shape
    is_trained = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    nodes = int(plan.nodes.max()) if is_trained else 0
    states = min(torch.get_num_threads(), members * columns) * states_for_backward(nodes)
    states += 4 * members * columns  # the states and costates, in torch's layout and the kernels'
    require_memory(
        BYTES_PER_AMPLITUDE * states * row_shape(plan.generator)[0] * ROW_ENTRIES,
        f"Evolving {members * columns} states of {size} amplitudes",
        "Use fewer atoms, a smaller batch or fewer threads.",
    )


def _run_passes(
    task: Callable[[Job, Passes], Answer], plan: Plan, inputs: Inputs
) -> list[tuple[Job, Answer]]:
    arrays = [as_array(tensor) for tensor in (inputs.controls, inputs.couplings, inputs.energies)]

    def run(job: Job) -> Answer:
        return task(job, Passes(job, plan, *(array[job.member % len(array)] for array in arrays)))

    members, columns, size = inputs.states.shape
    return run_jobs(run, members, columns, plan.products.sum() * columns * size)


class CompiledEvolution(torch.autograd.Function):
    """A plan and ``Inputs`` → the states at each stop."""

    @staticmethod
    def forward(ctx: Any, plan: Plan, *tensors: Tensor) -> Tensor:
        inputs = Inputs(*tensors)
        initial = as_array(inputs.states)
        outputs = np.empty((len(plan.stops), *initial.shape), complex)

        def task(job: Job, passes: Passes) -> None:
            passes.forward(initial[job.member, job.columns], outputs[:, job.member, job.columns])

        _run_passes(task, plan, inputs)
        result = torch.from_numpy(outputs)
        ctx.save_for_backward(*inputs, result)
        ctx.plan = plan
        return result

    @staticmethod
    def backward(ctx: Any, grad_result: Tensor) -> tuple[Tensor | None, ...]:
        *tensors, result = ctx.saved_tensors
        inputs = Inputs(*tensors)

        def plain(*views: Tensor) -> Tensor:
            return evolve_in_torch(ctx.plan, Inputs(*views), second_order=True)

        if torch.is_grad_enabled():  # the gradient will itself be differentiated
            return (None, *pull_back_through(plain, inputs, grad_result))

        initial, outputs, grad_outputs = map(as_array, (inputs.states, result, grad_result))
        grad_initial = np.empty(initial.shape, complex)

        def task(job: Job, passes: Passes) -> Gradients:
            own = job.member, job.columns
            grad_initial[own], gradients = passes.backward(
                initial[own], outputs[:, *own], grad_outputs[:, *own]
            )
            return gradients

        answers = _run_passes(task, ctx.plan, inputs)
        totals = [
            total_gradient(tensor, [(job, gradients[place]) for job, gradients in answers])
            for place, tensor in enumerate(inputs[1:])
        ]
        return (None, torch.from_numpy(grad_initial), *totals)
