"""The solver's entry: check a schedule, plan its steps, and choose the method."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from torch import Tensor

from ....model.basis_states import pair_energies
from ....model.schedule import US_PER_NS, Schedule, dissipator
from ..refusals import require_no_overflow, require_within_work_limit
from ..sites import transition_frequencies
from .batch_passes import BatchPasses
from .compiled import CompiledEvolution
from .costs import COMPILED_NS_PER_STAGE, exponentials_are_cheaper
from .generators import ON_VECTORS, SiteGenerator, on_density_matrices
from .inputs import Inputs
from .plan import Controls, Plan
from .torch_path import evolve_in_torch

Method = Literal["compiled", "splitting", "exponentials"]
"""Splitting on the kernels; or in plain torch, splitting or a matrix exponential per sample."""

_NEGATIVE_AND_POSITIVE = np.array([[-np.inf, 0], [0, np.inf]])  # the lower bounds, then the upper


def _member(array: np.ndarray, index: int) -> np.ndarray:
    return np.ascontiguousarray(array[index % len(array)])


def _plans(
    site: SiteGenerator,
    inputs: Inputs,
    interaction: Tensor,
    stops: Sequence[Sequence[int]],
    tol: float,
) -> list[Plan]:
    """Each member has its own stops, of which the last is its end."""
    lengths, drive, detuning, pairs = (
        tensor.numpy(force=True)
        for tensor in (inputs.lengths, inputs.drive, inputs.detuning, interaction)
    )
    controls = drive.real, drive.imag, detuning
    shifts = np.clip(pairs[..., None], *_NEGATIVE_AND_POSITIVE).sum(-2)
    decay = 0.0
    if site.on_density_matrix:
        decay = float(np.linalg.norm(site.constant.numpy(), 2))
        tol /= 2  # the error enters from both sides
    return [
        Plan(
            lengths=_member(lengths, index)[: own[-1]],
            controls=Controls(*(_member(control, index)[: own[-1]] for control in controls)),
            shifts=_member(shifts, index),
            decay=decay,
            stops=np.array(own, dtype=np.int64),
            tol=tol,
        )
        for index, own in enumerate(stops)
    ]


def _choose_method(schedule: Schedule, plans: Sequence[Plan], states: Tensor) -> Method:
    _, columns, size = states.shape
    hardest = max(plans, key=lambda plan: plan.stages)
    if exponentials_are_cheaper(hardest, size, columns, COMPILED_NS_PER_STAGE):
        return "exponentials"
    require_within_work_limit(schedule, hardest.stages, columns * size)
    return "compiled" if states.device.type == "cpu" else "splitting"


def evolve_through(
    schedule: Schedule,
    states: Tensor,
    stops: Sequence[int],
    tol: float,
    method: Method | None = None,
    counts: Sequence[int] | None = None,
) -> Tensor:
    """``solve.evolve_through`` for one drive, detuning and interaction, all of |1⟩.

    The states have the schedule's batch, and the last stop is its end. With ``counts`` that is
    the only stop, and each member has only so many samples.
    """
    require_no_overflow(schedule)
    terms = *schedule.controls, *schedule.pair_terms
    drive, detuning, interaction = (term.to(states.device) * US_PER_NS for term in terms)
    site, energies = ON_VECTORS, pair_energies(interaction)
    if schedule.jumps is not None:
        site = on_density_matrices(dissipator(schedule.jumps) * US_PER_NS)
        energies = transition_frequencies(energies, schedule.atoms, levels=2)
    inputs = Inputs(states, schedule.lengths.to(states.device), drive, detuning, energies)
    own_stops = [stops] * len(states) if counts is None else [[count] for count in counts]
    plans = _plans(site, inputs, interaction, own_stops, tol)
    method = method or _choose_method(schedule, plans, states)
    if method == "compiled":
        return CompiledEvolution.apply(BatchPasses(site, plans), *inputs)
    return evolve_in_torch(site, plans, inputs, exponentials=method == "exponentials")
