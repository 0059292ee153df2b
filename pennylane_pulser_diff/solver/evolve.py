"""The solver's entry: check a schedule, plan its steps, and choose the method."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..errors import TooLargeError
from .adjoint import CHECKPOINT_BYTES, CompiledEvolution
from .limits import MAX_STAGES, MAX_UPDATES, require_memory, within_work_limit
from .operators import pair_energies, site_generators, transition_frequencies
from .plan import Plan
from .schedule import Schedule
from .torch_path import dense_is_cheaper, evolve_in_torch

DEFAULT_TOL = 1e-6

Method = Literal["compiled", "split", "dense"]

_PER_NS = 1e-3
_COPIES_OF_A_STATE = 8  # input, result, their gradients, the kernel's pair, and the energies
_PURE_TERMS = site_generators(None)


def require_state_memory(wires: int, count: int = 1, mixed: bool = False) -> None:
    """Raise unless ``count`` states of ``wires`` qubits can be evolved and differentiated."""
    entries = count * 2 ** (2 * wires if mixed else wires)
    size = 16 * _COPIES_OF_A_STATE * entries
    kind = "density matrix" if mixed else "state vector"
    what = f"A {kind} of {wires} wires" + (f", in a batch of {count}," if count > 1 else "")
    advice = "Use fewer atoms and wires" + (", or a smaller batch." if count > 1 else ".")
    require_memory(size + min(size, CHECKPOINT_BYTES) * mixed, what, advice)


def _controls(schedule: Schedule) -> Tensor:
    """(B, K, columns) in rad/ns, laid out as ``kernels.angles`` says."""
    drive, detuning = schedule.drive, schedule.detuning
    time = detuning.new_full((1, detuning.shape[1], 1), 1 / _PER_NS)
    parts = [time, drive.real, drive.imag, detuning]
    if (batch := max(map(len, parts))) > 1:
        parts = [part.expand(batch, -1, -1) for part in parts]
    return torch.cat(parts, dim=-1) * _PER_NS


def _plans(schedule: Schedule, controls: Tensor, stops: Sequence[int], tol: float) -> list[Plan]:
    lengths, values, pairs = (
        np.ascontiguousarray(tensor.numpy(force=True))
        for tensor in (schedule.lengths, controls, schedule.interaction)
    )
    for name, array in (
        ("duration", lengths),
        ("drive or detuning", values),
        ("interaction", pairs),
    ):
        if not np.isfinite(array).all():
            raise ValueError(
                f"The pulse's {name} overflowed to NaN or infinity. Check the size of its "
                "parameters and that no two atoms nearly coincide."
            )
    shifts = np.stack([np.minimum(pairs, 0).sum(-1), np.maximum(pairs, 0).sum(-1)], -1) * _PER_NS
    decay = 0.0
    if schedule.dissipator is not None:
        decay = float(np.linalg.norm(schedule.dissipator.numpy(force=True), 2)) * _PER_NS
        tol /= 2  # the error enters from both sides of a density matrix
    drives, ends = schedule.drive.shape[-1], np.array(stops, dtype=np.int64)
    return [
        Plan(
            lengths[b % len(lengths)], values[b % len(values)], drives, shifts[b % len(shifts)],
            decay, ends, tol,
        )
        for b in range(schedule.batch)
    ]  # fmt: skip


def _choose_method(plans: Sequence[Plan], states: Tensor) -> Method:
    _, columns, size = states.shape
    hardest = max(plans, key=lambda plan: plan.stages)
    if dense_is_cheaper(hardest, size, columns, cost_per_stage=300):
        return "dense"
    if not within_work_limit(hardest.stages, columns * size):
        raise TooLargeError(
            f"This pulse needs {hardest.stages:.1e} stages on {columns * size} amplitudes; the "
            f"limit of work is {MAX_STAGES:.0e} stages and {MAX_UPDATES:.0e} amplitude updates. "
            f"Its duration is {hardest.lengths.sum():.4g} ns, its strongest drive or detuning "
            f"{np.abs(hardest.controls[:, 1:]).max() / _PER_NS:.3g} rad/µs and its strongest "
            f"interaction {np.abs(hardest.shifts).max() / _PER_NS:.3g} rad/µs. Check the units "
            "(ns, rad/µs, µm), move the closest atoms apart, or raise tol."
        )
    return "compiled" if states.device.type == "cpu" else "split"


def evolve_through(
    schedule: Schedule,
    states: Tensor,
    stops: Sequence[int],
    tol: float = DEFAULT_TOL,
    method: Method | None = None,
) -> Tensor:
    """The states after each of ``stops`` samples, (stops, B, C, D), from one pass.

    ``states`` is (B or 1, C, D), complex128: C columns per member of the batch. D is 2**N, or with
    a dissipator 4**N (see ``operators``). The stops ascend. Each result is within ``tol`` times
    its column's norm of the exact one.
    """
    batch, columns, size = states.shape
    if schedule.batch == 1 < batch:  # one plan serves all
        merged = evolve_through(schedule, states.reshape(1, -1, size), stops, tol, method)
        return merged.reshape(-1, batch, columns, size)
    if stops[-1] != (samples := schedule.lengths.shape[1]):
        return evolve_through(schedule, states, [*stops, samples], tol, method)[:-1]

    states = states.expand(schedule.batch, -1, -1) if batch < schedule.batch else states
    require_memory(
        16 * states.numel() * (_COPIES_OF_A_STATE + 2 * len(stops) - 2),
        f"Evolving {schedule.batch * columns} states of {size} amplitudes to {len(stops)} time(s)",
        "Use fewer atoms, a smaller batch or fewer times.",
    )
    controls = _controls(schedule)
    plans = _plans(schedule, controls, stops, tol)
    method = method or _choose_method(plans, states)

    energies = pair_energies(schedule.interaction.to(states.device) * _PER_NS)
    terms = _PURE_TERMS
    if schedule.dissipator is not None:
        energies = transition_frequencies(energies, schedule.atoms)
        terms = site_generators(schedule.dissipator * _PER_NS)
    lengths, controls = schedule.lengths.to(states.device), controls.to(states.device)
    if method == "compiled":
        return CompiledEvolution.apply(states, lengths, controls, energies, terms, plans)
    return evolve_in_torch(
        states, lengths, controls, energies, terms, plans, dense=method == "dense"
    )


def evolve(
    schedule: Schedule, states: Tensor, tol: float = DEFAULT_TOL, method: Method | None = None
) -> Tensor:
    """The states at the schedule's end, (B, C, D). See ``evolve_through``."""
    return evolve_through(schedule, states, [schedule.lengths.shape[1]], tol, method).squeeze(0)
