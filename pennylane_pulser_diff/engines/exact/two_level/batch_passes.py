"""The compiled passes over a whole batch, from tensors to tensors, without autograd."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...arrays import as_array
from ..jobs import Answer, Job, run_jobs, total_gradient
from .generators import SiteGenerator
from .inputs import Inputs
from .passes import Gradients, Passes
from .plan import Plan


class BatchPasses(NamedTuple):
    """A site's generator, and a plan for each member."""

    site: SiteGenerator
    plans: Sequence[Plan]

    def _run(
        self, task: Callable[[Passes], Answer], inputs: Inputs, outputs: np.ndarray
    ) -> list[tuple[Job, Answer]]:
        initial, energies = as_array(inputs.states), as_array(inputs.energies)

        def run(job: Job) -> Answer:
            passes = Passes(
                job=job,
                plan=self.plans[job.member],
                energies=energies[job.member % len(energies)],
                site=self.site,
                initial=initial[job.member, job.columns],
                outputs=outputs[:, job.member, job.columns],
            )
            return task(passes)

        members, columns, size = initial.shape
        updates = sum(plan.stages for plan in self.plans) * columns * size
        return run_jobs(run, members, columns, updates)

    def forward(self, inputs: Inputs) -> Tensor:
        """The states at each stop."""
        outputs = np.empty((len(self.plans[0].stops), *inputs.states.shape), complex)
        self._run(Passes.forward, inputs, outputs)
        return torch.from_numpy(outputs)

    def backward(
        self, inputs: Inputs, result: Tensor, grad_result: Tensor, wanted: Sequence[bool]
    ) -> list[Tensor | None]:
        """The gradient by each of the inputs that is ``wanted``."""
        grad_outputs, grad_initial = as_array(grad_result), np.empty(inputs.states.shape, complex)
        *_, energy_gradient = wanted

        def task(passes: Passes) -> Gradients:
            member, columns = passes.job.member, passes.job.columns
            return passes.backward(
                grad_outputs[:, member, columns], grad_initial[member, columns], energy_gradient
            )

        answers = self._run(task, inputs, as_array(result))
        shares: list[Callable[[Gradients], np.ndarray]] = [
            lambda found: found.lengths,
            lambda found: found.controls.real + 1j * found.controls.imag,
            lambda found: found.controls.detuning,
            lambda found: found.energies,
        ]
        gradients: list[Tensor | None] = [torch.from_numpy(grad_initial) if wanted[0] else None]
        for tensor, share, is_wanted in zip(inputs[1:], shares, wanted[1:], strict=True):
            own = ((job, share(found)) for job, found in answers)
            gradients.append(total_gradient(tensor, own) if is_wanted else None)
        return gradients
