"""A pulse applied to the simulator's state: its wires, controls, batch and noise."""

from collections.abc import Sequence

import torch
from pennylane.exceptions import DeviceError
from torch import Tensor

from ..ops.placed import Placed
from ..physics.noise import Draws
from ..solver import Schedule, evolve_through, from_sites, to_sites
from .state import State


def schedules_of(placed: Placed, draws: Draws, start: Tensor) -> list[Schedule]:
    """One schedule, or one per member of the batch. ``start`` is each member's time, (B or 1,)."""
    noise = draws.noise
    if placed.controls and not placed.measured_controls and noise.dissipator is not None:
        raise DeviceError(
            f"qml.ctrl of a {placed.name} is not defined under Lindblad noise: a decay would "
            "reveal the control. Condition it on a measurement with qml.cond, or remove the noise."
        )
    exposures = placed.exposures(together=not noise.alters_light)
    if noise.model.detuning_hf_psd and len(start) > len(exposures):
        exposures *= len(start)
    return [
        placed.directed(draws.schedule(exposure, placed.wires, start[b % len(start)]))
        for b, exposure in enumerate(exposures)
    ]


def _solve(
    schedules: Sequence[Schedule], columns: Tensor, stops: list[int], tol: float, random: bool
) -> Tensor:
    """(T, B, R, C, D) → the same at each stop, or at the end if there are none, along T."""
    times, batch, realizations, count, size = columns.shape

    def through(schedule: Schedule, states: Tensor) -> Tensor:
        return evolve_through(schedule, states, stops or [schedule.lengths.shape[1]], tol)

    if len(schedules) == times == realizations == 1 and not random:  # the usual case, kept short
        return through(schedules[0], columns.reshape(batch, count, size)).unsqueeze(2)
    columns = columns.movedim(0, 2).flatten(2, 3)
    if len(schedules) > 1:
        solved = torch.stack([through(s, columns[b % batch]) for b, s in enumerate(schedules)], 1)
    elif random:  # the schedule's batch is the realizations
        solved = through(schedules[0], columns.transpose(0, 1).flatten(1, 2))
        solved = solved.unflatten(2, (batch, -1)).transpose(1, 2)
    else:
        solved = through(schedules[0], columns.flatten(1, 2)).unflatten(2, (realizations, -1))
    return solved.unflatten(3, (times, count)).movedim(3, 1).flatten(0, 1)


def _with_block(blocks: Tensor, index: int, block: Tensor) -> Tensor:
    """Replace one entry along the second-last axis, broadcasting the others to fit."""
    if blocks.shape[-2] == 1:
        return block[..., None, :]
    blocks = blocks.expand(*block.shape[:-1], -1, -1)
    return torch.cat([blocks[..., :index, :], block[..., None, :], blocks[..., index + 1 :, :]], -2)


def apply_pulse(
    state: State,
    placed: Placed,
    schedules: Sequence[Schedule],
    stops: list[int],
    tol: float,
    random: bool,
) -> State:
    """The state after the pulse, or after each of ``stops`` samples along the time axis."""
    atoms, size = len(placed.wires), 2 ** len(placed.wires)
    controls = [wire for wire, _ in placed.controls]
    choices = 2 ** len(controls)

    if schedules[0].dissipator is not None:
        state = state.mixed()
        axes = [
            axis
            for wires in (controls, placed.wires)
            for side in (False, True)
            for axis in state.axes(wires, side)
        ]
        blocks = state.gathered(axes).unflatten(-1, (choices**2, size**2))
        if controls:  # measured, so the coherences between their values mean nothing
            blocks = blocks * torch.eye(choices, device=blocks.device).reshape(-1, 1)
        index = placed.active * (choices + 1)
        sites = to_sites(blocks[..., index, :].unflatten(-1, (size, size)), atoms)
        evolved = from_sites(_solve(schedules, sites, stops, tol, random), atoms).flatten(-2)
        return state.scattered(_with_block(blocks, index, evolved), axes)

    wires = [*controls, *placed.wires]
    if not controls and not state.is_mixed:
        axes = state.axes(wires)
        return state.scattered(_solve(schedules, state.gathered(axes), stops, tol, random), axes)
    # On a density matrix, finding the unitary once is half the work of evolving both sides.
    if state.is_mixed:
        identity = torch.eye(choices * size).to(state.tensor)
        blocks, tol = identity.reshape(1, 1, 1, -1, choices, size), tol / 2
    else:
        blocks = state.gathered(state.axes(wires)).unflatten(-1, (choices, size))
    evolved = _solve(schedules, blocks[..., placed.active, :], stops, tol, random)
    blocks = _with_block(blocks, placed.active, evolved)
    if state.is_mixed:
        return state.transformed(blocks.flatten(-2).mT, wires)
    return state.scattered(blocks, state.axes(wires))
