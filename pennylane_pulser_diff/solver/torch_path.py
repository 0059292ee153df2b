"""The solver in plain torch: for other devices, second derivatives, and stiff small registers.

Each sample is taken by itself, either by splitting or by the exponential of its dense generator.
Chunks are recomputed in the backward pass, so only the states between them are kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .kernels.angles import REPEATS, SCHEME
from .kernels.schemes import SLOTS, WEIGHTS
from .limits import require_memory
from .plan import Plan

_DENSE_ENTRIES_PER_CHUNK = 2**19
_SPLIT_SAMPLES_PER_CHUNK = 16
_ALWAYS_DENSE = 32  # up to this dimension, Python's overhead per stage costs more than a matrix


def pull_back_through(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], by_result: Tensor
) -> list[Tensor | None]:
    """Run ``function`` again, within a backward pass, for the gradient by each input."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views: one input may descend from another, and must not be counted through it.
        views = [tensor.view_as(tensor) for tensor in inputs]
        wanted = [view for view in views if view.requires_grad]
        found = torch.autograd.grad(
            function(*views), wanted, by_result, create_graph=again, materialize_grads=True
        )
    gradients = iter(found)
    return [next(gradients) if view.requires_grad else None for view in views]


class _Recomputed(torch.autograd.Function):
    """As ``torch.utils.checkpoint``, whose first use spends seconds importing the compiler."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return function(*inputs)

    @staticmethod
    def backward(ctx: Any, by_result: Tensor) -> tuple[Tensor | None, ...]:
        return (None, *pull_back_through(ctx.function, ctx.saved_tensors, by_result))


def _site_terms(controls: Tensor, terms: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
    """Per sample and atom: the generator of drive and dissipation, and the detuning's diagonal."""
    drives = plan.drives
    real, imag = controls[:, 1 : 1 + 2 * drives, None, None].split(drives, dim=1)
    generators = terms[0] + real * terms[1] + imag * terms[2]
    diagonals = controls[:, 1 + 2 * drives :, None] * terms[3].diagonal()
    return generators, diagonals.expand(-1, plan.atoms, -1)


def _full_diagonal(diagonals: Tensor, energies: Tensor) -> Tensor:
    total = diagonals[:, 0]
    for atom in range(1, diagonals.shape[1]):
        total = (total[:, :, None] + diagonals[:, None, atom]).flatten(1)
    return total - 1j * energies


def _dense_chunk(
    terms: Tensor, plan: Plan, states: Tensor, lengths: Tensor, controls: Tensor, energies: Tensor
) -> Tensor:
    generators, diagonals = _site_terms(controls, terms, plan)
    total, site = torch.diag_embed(_full_diagonal(diagonals, energies)), terms.shape[-1]
    for atom in range(plan.atoms):
        left, right = (
            torch.eye(site**count, dtype=total.dtype, device=total.device)
            for count in (atom, plan.atoms - 1 - atom)
        )
        own = generators[:, atom % plan.drives].contiguous()
        total = total + torch.kron(torch.kron(left, own), right)
    factors = torch.linalg.matrix_exp(total * lengths[:, None, None])
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        factors = torch.cat([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])
    return states @ factors[0].T


def _split_chunk(
    terms: Tensor,
    plan: Plan,
    rows: np.ndarray,
    states: Tensor,
    lengths: Tensor,
    controls: Tensor,
    energies: Tensor,
) -> Tensor:
    generators, diagonals = _site_terms(controls, terms, plan)
    full_diagonals = _full_diagonal(diagonals, energies)
    columns, site = len(states), terms.shape[-1]
    for row, length, generator, diagonal in zip(
        rows, lengths, generators, full_diagonals, strict=True
    ):
        weights = WEIGHTS[row[SCHEME], : SLOTS[row[SCHEME]], 0] / row[REPEATS]
        spans = lengths.new_tensor(weights) * length
        phases = torch.exp(spans[::2, None] * diagonal).unbind()
        exponentials = torch.linalg.matrix_exp(spans[1::2, None, None, None] * generator)
        drives = [stage.unbind() for stage in exponentials.mT]
        for _ in range(row[REPEATS]):
            for phase, drive in zip(phases, drives, strict=False):
                states = states * phase
                for atom in range(plan.atoms):  # the highest site is turned and becomes the lowest
                    states = states.reshape(columns, site, -1).mT @ drive[atom % plan.drives]
                states = states.reshape(columns, -1)
            states = states * phases[-1]
    return states


def dense_is_cheaper(plan: Plan, size: int, columns: int, cost_per_stage: float) -> bool:
    """Compare estimates, in ns, of value and gradient. Dense must also be accurate enough."""
    if size > 1024:
        return False
    dense = 2e6 + len(plan.lengths) * (5e4 + 60 * size**3)
    if dense > min(plan.stages * (cost_per_stage + 4 * size * columns), 1e13):
        return False
    largest_rate = np.abs(plan.controls[:, 1:]).max(1) + np.abs(plan.shifts).max() + plan.decay
    return bool(plan.atoms * (largest_rate @ plan.lengths) * 1e-15 < plan.tol)


def _evolve_member(
    states: Tensor,
    lengths: Tensor,
    controls: Tensor,
    energies: Tensor,
    terms: Tensor,
    plan: Plan,
    dense: bool | None,
    second_order: bool,
) -> Tensor:
    samples, (columns, size) = len(lengths), states.shape
    by_sample = replace(plan, stops=np.arange(1, samples + 1))
    if dense is None:
        dense = size <= _ALWAYS_DENSE or dense_is_cheaper(
            by_sample, size, columns, 1e5 * plan.atoms
        )
    chunk = max(1, _DENSE_ENTRIES_PER_CHUNK // size**2) if dense else _SPLIT_SAMPLES_PER_CHUNK
    if second_order:
        kept = samples * 30 * size if dense else by_sample.stages * 6 * plan.atoms * columns
        require_memory(
            int(16 * size * kept),
            f"A second derivative through {samples} samples on {plan.atoms} atoms",
            "Take finite differences of the gradient instead.",
        )
    outputs, reached = [], 0
    for stop in plan.stops.tolist():
        for start in range(reached, stop, chunk):
            part = slice(start, min(start + chunk, stop))
            function: Callable[..., Tensor] = (
                partial(_dense_chunk, terms, plan)
                if dense
                else partial(_split_chunk, terms, plan, by_sample.rows[part])
            )
            if not second_order and samples > chunk:
                function = partial(_Recomputed.apply, function)
            states = function(states, lengths[part], controls[part], energies)
        outputs.append(states)
        reached = stop
    return torch.stack(outputs)


def evolve_in_torch(
    states: Tensor,
    lengths: Tensor,
    controls: Tensor,
    energies: Tensor,
    terms: Tensor,
    plans: Sequence[Plan],
    *,
    dense: bool | None = None,
    second_order: bool = False,
) -> Tensor:
    """What ``CompiledEvolution`` computes. By default the cheaper of the two methods is used."""
    members = []
    for b, plan in enumerate(plans):
        own = (states[b], lengths[b % len(lengths)], controls[b % len(controls)])
        diagonal, site = energies[b % len(energies)], terms.to(states.device)
        members.append(_evolve_member(*own, diagonal, site, plan, dense, second_order))
    return torch.stack(members, dim=1)
