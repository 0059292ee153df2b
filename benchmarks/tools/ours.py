"""A whole QNode call on pulser.diff, at the default tol."""

import dataclasses

import pennylane as qml
import pulser
import torch

import pennylane_pulser_diff as ppd
from benchmarks.cases import CONTROLS, DEPHASING, RELAXATION

HARDWARE = dataclasses.replace(pulser.MockDevice, rydberg_level=60)
HOLDS_SAMPLES = True


def _as_sequence(case):
    sequence = pulser.Sequence(
        pulser.Register.from_coordinates(case.positions(), prefix="q"), HARDWARE
    )
    sequence.declare_channel("laser", "rydberg_global")
    shapes = [
        pulser.CustomWaveform(sequence.declare_variable(name, size=case.duration)) for name in "ad"
    ]
    sequence.add(pulser.Pulse(*shapes, 0), "laser")
    matrix = ppd.interpolate_sine(CONTROLS, case.duration).double()
    return lambda a, d: ppd.SequenceEvolution(sequence, {"a": matrix @ a, "d": matrix @ d})


def _as_pulse(case):
    positions = torch.tensor(case.positions(), requires_grad=case.variant == "trainable positions")
    weights = torch.linspace(0, 1, case.atoms, dtype=torch.float64, requires_grad=True)

    def pulse(amplitude, detuning):
        shapes, options = [ppd.SineInterpolated(amplitude), ppd.SineInterpolated(detuning)], {}
        if case.variant == "phase waveform":
            options["phase"] = ppd.SineInterpolated(detuning.flip(0) / 8)
        elif case.variant == "per-atom detuning":
            options["local_detuning"] = weights, ppd.SineInterpolated(detuning.flip(0) / 2)
        elif case.variant == "constant":
            shapes = [amplitude[0], detuning[0]]
        ppd.RydbergPulse(
            *shapes, duration=case.duration, atoms=ppd.Atoms(positions, HARDWARE), **options
        )

    return pulse


def prepare(case, pulse=None, tol=1e-6):
    wires = range(case.atoms)
    noise = pulser.NoiseModel(dephasing_rate=DEPHASING, relaxation_rate=RELAXATION)
    device = qml.device(
        "pulser.diff", wires, tol=tol, noise=noise if case.kind == "lindblad" else None
    )
    pulse = pulse or (_as_sequence if case.variant == "sequence" else _as_pulse)(case)
    total_z = qml.sum(*map(qml.Z, wires))

    @qml.qnode(device)
    def expectation(controls):
        pulse(*controls)
        return qml.expval(total_z)

    @qml.qnode(device)
    def state(controls):
        if case.kind == "unitary":
            qml.StatePrep(torch.eye(2**case.atoms, dtype=torch.complex128), wires)
        pulse(*controls)
        return qml.state()

    def step(values):
        controls = torch.tensor(values, requires_grad=case.variant != "forward")
        if case.kind == "unitary":
            loss = state(controls).trace().abs() / 2**case.atoms
        else:
            loss = expectation(controls).sum()
        return torch.autograd.grad(loss, controls)[0].numpy() if loss.requires_grad else values

    def final(values):
        return state(values).T if case.kind == "unitary" else state(values)

    return step, lambda values: torch.as_tensor(final(torch.tensor(values))).numpy(force=True)
