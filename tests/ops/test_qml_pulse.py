"""``qml.pulse`` programs, against the matrices that PennyLane itself gives for H(params, t)."""

import numpy as np
import pennylane as qml
import pulser
import pytest
import torch
from pennylane.exceptions import DeviceError
from pennylane.pulse import drive, rydberg_drive, rydberg_interaction
from scipy.integrate import solve_ivp

import pennylane_pulser_diff as ppd
from tests import reference
from tests.helpers import distance, emulate, leaf, pulser_state, state_of

REGISTER = [[0, 0], [9, 0], [4, 9]]


def bump(p, t):
    return p[0] * qml.math.sin(p[1] * t) ** 2


def one_at_a_time(p, t):
    return p * t if t > 0 else -p * t


def sums_over_its_axis(p, t):
    return qml.math.sum(p * t)


def hamiltonian(wires=(0, 1, 2)):
    return (
        rydberg_drive(bump, one_at_a_time, sums_over_its_axis, wires[::-1])
        + rydberg_interaction(REGISTER, list(wires))
        + rydberg_drive(0.4, 0.9, -0.3, wires[1])
        + drive(qml.pulse.constant, 0.5, wires[2])
    )


POINT = np.array([1.5, 9.0, 2.0, 3.0, 0.7, 0.05, 0.2])


def arguments(p):
    return {"params": [p[:2], p[2], p[3], p[4]], "t": p[5:]}


def integrated(p):
    H, given = hamiltonian(), arguments(p)
    matrices = np.array([qml.matrix(op, wire_order=range(3)) for op in H.ops])
    per_function = H.reorder_fn(given["params"], H.coeffs_parametrized)

    def slope(t, state):
        varying = [f(x, t) for f, x in zip(H.coeffs_parametrized, per_function, strict=True)]
        return -1j * np.tensordot([*H.coeffs_fixed, *varying], matrices, 1) @ state

    return solve_ivp(slope, given["t"], np.eye(8)[0] + 0j, "DOP853", rtol=1e-11, atol=1e-11).y[
        :, -1
    ]


@pytest.mark.parametrize("method", ["backprop", "parameter-shift"])
def test_state_and_gradients_with_a_time_window(method):
    @qml.qnode(qml.device("pulser.diff", wires=3), diff_method=method)
    def circuit(p):
        qml.evolve(hamiltonian(), **arguments(p))
        return qml.probs()

    # The functions are sampled once per ns, which is all that separates the two.
    assert (
        distance(
            state_of(lambda: qml.evolve(hamiltonian(), **arguments(POINT)), 3), integrated(POINT)
        )
        < 5e-5
    )
    given = leaf(POINT)
    circuit(given)[2].backward()
    expected = reference.gradient(lambda p: abs(integrated(p)[2]) ** 2, POINT)
    np.testing.assert_allclose(given.grad, expected, rtol=1e-3, atol=1e-5)


def test_a_constant_program_equals_a_rydberg_pulse_in_the_other_units():
    c6 = pulser.MockDevice.interaction_coeff / (2 * np.pi)
    level, duration = leaf(1.2), leaf(0.3)

    def program():
        H = rydberg_interaction(REGISTER, list("abc"), c6) + rydberg_drive(0, 0, -0.4, list("abc"))
        H += drive(level, 0.7, list("abc"))
        qml.evolve(H, params=[], t=duration)

    def native():
        atoms = ppd.Atoms(REGISTER, wires=list("abc"))
        ppd.RydbergPulse(
            2 * np.pi * level, -0.8 * np.pi, -0.7, duration=1000 * duration, atoms=atoms
        )

    states = state_of(program), state_of(native)
    assert distance(*states) < 2e-6
    ours, theirs = (
        torch.stack(torch.autograd.grad(state[1].real, [level, duration])) for state in states
    )
    assert ours == pytest.approx(theirs, rel=1e-5)


def test_programs_export():
    def circuit():
        H = rydberg_interaction(REGISTER) + rydberg_drive(bump, 0.4, sums_over_its_axis, range(3))
        qml.evolve(H + drive(0.5, 1.0, 1), params=[leaf([1.5, 9.0]), 3.0], t=0.2)

    sequence = ppd.to_sequence(circuit)()
    assert set(sequence.declared_channels) == {"rydberg_local", "rydberg_global"}
    assert distance(pulser_state(sequence), state_of(circuit, 3)) < 1e-6


def test_a_program_exports_to_chosen_hardware_with_its_interactions_kept():
    def circuit():
        qml.evolve(
            rydberg_interaction(REGISTER) + rydberg_drive(1.0, 0, 0.5, range(3)), params=[], t=0.2
        )

    with pytest.warns(ppd.ExportWarning, match="distances were scaled by 0.73"):
        sequence = ppd.to_sequence(circuit, hardware=pulser.AnalogDevice)()
    assert distance(pulser_state(sequence), state_of(circuit, 3)) < 2e-6


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        (lambda: qml.X(0) @ qml.X(1), {}, r"term X\(0\) @ X\(1\)"),
        (lambda: 0.5 * qml.Z(0), {}, r"term Z\(0\)"),
        (lambda: 0, {"return_intermediate": True}, "return_intermediate"),
        (lambda: 0, {"t": None}, "no time"),
        (lambda: 0, {"t": -1.0}, "must not be negative"),
        (lambda: 0, {"params": []}, "too few"),
        (lambda: 0, {"params": [1.0, 2.0]}, "too many"),
    ],
)
def test_what_is_refused_is_named(extra, options, message):
    def circuit():
        H = drive(qml.pulse.constant, 0, [0, 1]) + extra()
        qml.evolve(H, **{"params": [1.0], "t": 0.1} | options)

    with pytest.raises((DeviceError, ValueError), match=message):
        state_of(circuit)


@pytest.mark.parametrize("window", [(0.0, 0.5), (0.0304, 0.5006)])
def test_a_step_in_a_function_does_not_move_with_the_window(window):
    given = leaf(window)
    H = drive(lambda p, t: p * (t < 0.2), 0.0, 0)
    value = state_of(lambda: qml.evolve(H, params=[1.0], t=given))[0].real
    value.backward()
    angle = np.pi * (0.2 - window[0])
    assert value.item() == pytest.approx(np.cos(angle), abs=1e-6)
    assert given.grad.tolist() == pytest.approx([np.pi * np.sin(angle), 0], abs=1e-5)


def test_overlapping_local_drives_export_so_that_pulsers_emulator_agrees():
    def circuit():
        H = rydberg_interaction(REGISTER) + rydberg_drive(1.0, 0, 1.0, [0, 1])
        qml.evolve(H + rydberg_drive(1.0, 1.0, 1.0, [1, 2]), params=[], t=0.2)

    emulated = emulate(ppd.to_sequence(circuit)())
    assert distance(abs(emulated) ** 2, abs(state_of(circuit, 3)) ** 2) < 5e-3
