"""The table of methods × interfaces × shots in docs/gradients.md."""

import numpy as np
import pennylane as qml
import pulser
import pytest
import torch
from pennylane.exceptions import DeviceError, QuantumFunctionError

import pennylane_pulser_diff as ppd
from pennylane_pulser_diff.ops.shift_rules import ShiftRule
from tests import reference
from tests.helpers import C6_LEVEL_60, LEVEL_60, leaf

INTERFACES = ["torch", "autograd"]


def make_sequence():
    sequence = pulser.Sequence(pulser.Register({"a": (0, 0), "b": (7, 0)}), LEVEL_60)
    sequence.declare_channel("global", "rydberg_global")
    levels, wait = (
        sequence.declare_variable("levels", size=2),
        sequence.declare_variable("wait", dtype=int),
    )
    sequence.delay(wait, "global")
    sequence.add(pulser.Pulse.ConstantPulse(80, levels[0], levels[1], 0.3), "global")
    return sequence


SEQUENCE = make_sequence()
POINT = [0.7, [4.0, 8.0], 100.5, [[0.0, 0.0], [7.0, 1.0]], [6.0, -2.0], 40.0]


def hybrid(angle, steps, duration, positions, levels, wait):
    qml.RY(angle, 0)
    ppd.RydbergPulse(
        ppd.Samples(steps), ppd.Ramp(-3, 3), duration=duration, atoms=ppd.Atoms(positions, LEVEL_60)
    )
    qml.CNOT([0, 1])
    ppd.SequenceEvolution(SEQUENCE, {"levels": levels, "wait": wait})
    return qml.expval(qml.Y(0) @ qml.Z(1))


def dense(p):
    """The same circuit. Its duration is on the step from 100 samples to 101, and keeps 100."""
    pairs = reference.interactions(p[4:8].reshape(2, 2), C6_LEVEL_60)
    state = np.kron(qml.matrix(qml.RY(p[0], 0))[:, 0], [1, 0])
    state = (
        reference.unitary(p[3] / 100, np.repeat(p[1:3], 50), np.linspace(-3, 3, 100), pairs) @ state
    )
    pairs = reference.interactions([[0, 0], [7, 0]], C6_LEVEL_60)
    state = (
        reference.unitary(np.array([p[10], 80]), [0, p[8] * np.exp(0.3j)], [0, p[9]], pairs)
        @ state[[0, 1, 3, 2]]
    )
    return np.vdot(state, np.kron(reference.Y, reference.Z) @ state).real


def flat(arrays):
    return np.concatenate([np.ravel(array) for array in arrays])


EXPECTED = reference.gradient(dense, flat(POINT))


def gradient(qnode, interface, point=POINT, dtype=torch.float64):
    if interface == "autograd":
        found = qml.grad(qnode)(*map(qml.numpy.array, point))
        return flat(found if len(point) > 1 else [found])
    leaves = [leaf(value, dtype) for value in point]
    return flat(torch.autograd.grad(qnode(*leaves), leaves))


def qnode(circuit=hybrid, method="best", shots=None, name="pulser.diff", seed=7, **options):
    return qml.QNode(
        circuit, qml.device(name, seed=seed), diff_method=method, shots=shots, **options
    )


def relative_error(found, expected=EXPECTED):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.slow
@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize(
    ("method", "rtol"),
    [
        ("best", 1e-6),
        ("backprop", 1e-6),
        ("adjoint", 1e-6),
        ("parameter-shift", 1e-3),
        ("finite-diff", 1e-3),
    ],
)
def test_without_shots(method, rtol, interface):
    np.testing.assert_allclose(
        gradient(qnode(method=method), interface), EXPECTED, rtol=rtol, atol=2e-8
    )


@pytest.mark.parametrize("interface", INTERFACES)
def test_device_vjp(interface):
    assert relative_error(gradient(qnode(method="adjoint", device_vjp=True), interface)) < 1e-6


@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "finite-diff"])
def test_single_precision_parameters(method):
    assert relative_error(gradient(qnode(method=method), "torch", dtype=torch.float32)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "finite-diff"])
def test_on_default_qubit(method, interface):
    assert relative_error(gradient(qnode(method=method, name="default.qubit"), interface)) < 1e-5


def simple(amplitude, detuning, phase, duration, distance):
    qml.RY(0.4, 0)
    atoms = ppd.Atoms([[0, 0], [distance, 0]], pulser.AnalogDevice)
    ppd.RydbergPulse(amplitude, detuning, phase, duration=duration, atoms=atoms)
    return qml.expval(qml.Z(0))


SIMPLE = [5.0, 1.5, 0.3, 400.0, 7.0]


@pytest.mark.slow
@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("method", ["best", "parameter-shift", "finite-diff"])
def test_with_shots(method, interface):
    exact = gradient(qnode(simple), "torch", SIMPLE)
    assert relative_error(gradient(qnode(simple, method, 10_000), interface, SIMPLE), exact) < 0.2
    assert relative_error(gradient(qnode(hybrid, method, 100_000), interface)) < 0.1


@pytest.mark.slow
def test_the_error_falls_as_the_root_of_the_shots():
    exact = gradient(qnode(simple), "torch", SIMPLE)

    def rms(shots):
        found = [
            gradient(qnode(simple, shots=shots, seed=seed), "torch", SIMPLE) for seed in range(8)
        ]
        return np.sqrt(np.mean([relative_error(g, exact) ** 2 for g in found]))

    shots = [100, 3000, 100_000]
    exponent, _ = np.polyfit(np.log(shots), np.log(list(map(rms, shots))), 1)
    assert exponent == pytest.approx(-0.5, abs=0.08)


@pytest.mark.parametrize(
    ("shots", "circuits", "bias"),
    [(None, 2, 1.7e-5), (100, 4, 0.03), (10_000, 4, 0.03), (100_000, 6, 0.006), (10**6, 8, 0.0013)],
)
def test_the_documented_cost_and_bias_on_the_fastest_oscillation(shots, circuits, bias):
    rule = ShiftRule.for_shots(shots)
    rows = rule.recipe(rule.angle, [rule.angle])
    assert len(rows) == circuits
    assert 0.8 * bias < 1 - sum(weight * np.sin(shift) for weight, _, shift in rows) < bias


@pytest.mark.slow
@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("shots", [None, 10_000])
def test_spsa_is_right_on_average(shots, interface):
    def circuit(levels, angle):
        qml.RY(angle, 0)
        ppd.RydbergPulse(ppd.Samples(levels), 1.0, duration=400, atoms=ppd.Atoms([[0, 0]]))
        return qml.expval(qml.X(0))

    point, options = [[3.0, 5.0], 0.4], {"num_directions": 250, "sampler_rng": 1}
    found = gradient(qnode(circuit, "spsa", shots, gradient_kwargs=options), interface, point)
    assert relative_error(found, gradient(qnode(circuit), "torch", point)) < 0.2


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("shots", [None, 100_000])
def test_hadamard_trains_gates_and_says_why_not_pulses(shots, interface):
    options = {"gradient_kwargs": {"aux_wire": "aux"}}
    gates_only = qnode(lambda angle: hybrid(angle, *POINT[1:]), "hadamard", shots, **options)
    assert gradient(gates_only, interface, POINT[:1]) == pytest.approx(
        EXPECTED[:1], abs=0.02 if shots else 1e-6
    )
    with pytest.raises(DeviceError, match="needs a generator.*RydbergPulse has none"):
        gradient(qnode(hybrid, "hadamard", shots, **options), interface)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("method", ["backprop", "adjoint"])
def test_exact_methods_refuse_shots(method, interface):
    with pytest.raises(QuantumFunctionError, match=f"does not support {method}"):
        gradient(qnode(method=method, shots=100), interface)


def test_the_transform_applied_directly_copes_with_shots():
    found = qml.gradients.param_shift(qnode(simple, shots=100_000))(*map(qml.numpy.array, SIMPLE))
    assert relative_error(flat(found), gradient(qnode(simple), "torch", SIMPLE)) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pulser.diff", "default.qubit"])
@pytest.mark.parametrize("shots", [None, 100_000])
@pytest.mark.parametrize(
    "wrap", [qml.adjoint, lambda op: qml.ctrl(op, 2), lambda op: qml.ctrl(op, 2, [0])]
)
def test_shift_rules_survive_wrappers(wrap, shots, name):
    def circuit(levels):
        qml.RY(1.5, 2), qml.RX(0.4, 0)
        wrap(
            ppd.RydbergPulse(
                ppd.Samples(levels), 1.0, duration=400, atoms=ppd.Atoms([[0, 0], [9, 0]])
            )
        )
        return qml.expval(qml.Z(0) + qml.X(2))

    found = gradient(qnode(circuit, "parameter-shift", shots, name), "torch", [[3.0, 5.0]])
    assert relative_error(found, gradient(qnode(circuit), "torch", [[3.0, 5.0]])) < (
        0.15 if shots else 1e-3
    )


@pytest.mark.parametrize("shots", [None, 100_000])
def test_shift_rules_for_a_conditional_pulse(shots):
    def circuit(angle, amplitude):
        qml.RY(angle, "a")
        qml.cond(qml.measure("a"), ppd.RydbergPulse)(
            amplitude, duration=400, atoms=ppd.Atoms([[0, 0]], wires=["a"])
        )
        return qml.probs("a")

    device = qml.device("pulser.diff", wires=["a"], seed=1)
    circuit = qml.QNode(circuit, device, diff_method="parameter-shift", shots=shots)
    expected = reference.gradient(
        lambda p: (np.sin(p[0] / 2) * np.cos(p[1] * 0.2)) ** 2, [1.9, 4.0]
    )
    assert relative_error(gradient(lambda *p: circuit(*p)[1], "torch", [1.9, 4.0]), expected) < (
        0.03 if shots else 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "finite-diff"])
def test_jacobians_of_vectors_and_of_batches(method):
    def circuit(levels):
        ppd.RydbergPulse(ppd.Samples(levels), 1.0, duration=200, atoms=ppd.Atoms([[0, 0], [9, 0]]))
        return qml.probs()

    for point in (np.array([3.0, 5.0]), np.array([[3.0, 5.0], [1.0, 7.0], [0.0, 0.0]])):
        directions = np.eye(point.size).reshape(-1, *point.shape)
        columns = [
            reference.derivative(lambda h, d=d, p=point: qnode(circuit)(p + h * d), 1e-2)
            for d in directions
        ]
        expected = np.stack(columns, -1).reshape(*columns[0].shape, *point.shape)
        np.testing.assert_allclose(
            torch.autograd.functional.jacobian(qnode(circuit, method), torch.tensor(point)),
            expected,
            atol=1e-5,
        )
        np.testing.assert_allclose(
            qml.jacobian(qnode(circuit, method))(qml.numpy.array(point)), expected, atol=1e-5
        )


def rabi(p):
    qml.RX(p[2], 0)
    ppd.RydbergPulse(p[0], duration=p[1], atoms=ppd.Atoms([[0, 0]]))
    return qml.expval(qml.Z(0))


def hessian(circuit, interface):
    point = np.array([4.0, 300.0, 0.2])
    if interface == "autograd":
        return qml.jacobian(qml.grad(circuit))(qml.numpy.array(point))
    return torch.autograd.functional.hessian(circuit, torch.tensor(point)).numpy()


@pytest.mark.slow
@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("backprop", {}),
        ("adjoint", {}),
        ("parameter-shift", {"max_diff": 2}),
        (
            "finite-diff",
            {
                "max_diff": 2,
                "gradient_kwargs": {"h": 1e-3, "approx_order": 2, "strategy": "center"},
            },
        ),
    ],
)
def test_hessians_are_right(method, options, interface):
    expected = hessian(lambda p: torch.cos(p[0] * p[1] / 1000 + p[2]), "torch")
    np.testing.assert_allclose(
        hessian(qnode(rabi, method, **options), interface), expected, rtol=2e-3
    )


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize(
    ("method", "max_diff", "message"),
    [
        ("parameter-shift", 1, "max_diff=1"),
        ("finite-diff", 1, "max_diff=1"),
        ("spsa", 1, "max_diff=1"),
        ("finite-diff", 2, "default step"),
        ("spsa", 2, "default step"),
    ],
)
def test_or_else_a_clear_error(method, max_diff, message, interface):
    with pytest.raises(DeviceError, match=message):
        hessian(qnode(rabi, method, max_diff=max_diff), interface)


@pytest.mark.slow
@pytest.mark.parametrize("duration", [16.0, 100.0, 100.5, 512.0, 1000.0])
@pytest.mark.parametrize("level", [0.0, 1.0, np.pi, 8.0])
def test_finite_differences_at_round_values(level, duration):
    """A change of the step plan under the shift of 1e-7 would show as an error of order one."""

    def circuit(level, sweep, duration, distance):
        qml.RY(1.0, 0), qml.RX(1.0, 1)
        atoms = ppd.Atoms([[0, 0], [distance, 0]], LEVEL_60)
        ppd.RydbergPulse(
            ppd.SineInterpolated([level, level]),
            ppd.Ramp(-sweep, sweep),
            duration=duration,
            atoms=atoms,
        )
        ppd.RydbergPulse(level, sweep, duration=duration, atoms=atoms)
        return qml.expval(qml.Y(0))

    point = [level, level, duration, 5.0]
    exact, found = (
        gradient(qnode(circuit, method), "torch", point) for method in ("backprop", "finite-diff")
    )
    np.testing.assert_allclose(found, exact, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [qml.AdamOptimizer(0.3), qml.NesterovMomentumOptimizer(2), qml.SPSAOptimizer(60, a=8, c=0.1)],
)
def test_pennylanes_optimizers(optimizer):
    np.random.seed(0)
    circuit = qnode(lambda amplitude: rabi([amplitude, 500, 0.0]))
    amplitude = qml.numpy.array(3.0)
    for _ in range(60):
        amplitude = optimizer.step(circuit, amplitude)
    assert circuit(amplitude) < -0.98


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["best", "parameter-shift"])
def test_torch_layer_with_batched_input(method, dtype):
    def circuit(inputs, levels):
        atoms = ppd.Atoms([[0, 0], [inputs[..., 0], inputs[..., 1]]], LEVEL_60)
        ppd.RydbergPulse(ppd.Samples(8 * levels), duration=300, atoms=atoms)
        return [qml.expval(qml.Z(0)), qml.expval(qml.X(1))]

    start = torch.tensor([0.5, 0.9])
    layer = qml.qnn.TorchLayer(qnode(circuit, method), {"levels": 2}, {"levels": start.clone()})
    inputs = torch.tensor([[7, 0], [6, 2], [5, 6]], dtype=dtype)
    outputs = layer(inputs)
    outputs.sum().backward()
    assert (outputs.shape, outputs.dtype) == ((3, 2), dtype)
    rows = [
        gradient(lambda x, r=row: sum(qnode(circuit)(r, x)), "torch", [start.tolist()])
        for row in inputs
    ]
    assert relative_error(layer.levels.grad.numpy(), sum(rows)) < 1e-4


def test_a_tensor_hidden_in_a_function_trains_or_is_refused():
    hidden = leaf(4.0)

    def circuit(angle):
        return rabi([ppd.Function(lambda x: hidden + 0 * x), 300, angle])

    qnode(circuit)(0.2).backward()
    assert hidden.grad.item() == pytest.approx(-0.3 * np.sin(1.4), rel=1e-6)
    with pytest.raises(DeviceError, match="not among its parameters"):
        qnode(circuit, "parameter-shift")(leaf(0.2))


def test_a_complex_coefficient_is_not_shifted():
    def circuit(angle):
        qml.exp(qml.X(0), 1j * angle)
        return qml.expval(qml.Z(0))

    with pytest.raises(DeviceError, match="complex coefficient"):
        qnode(circuit, "parameter-shift")(leaf(0.4)).backward()


def wait(amplitude=5.0):
    return ppd.RydbergPulse(amplitude, 1.0, duration=200, atoms=ppd.Atoms([[0, 0], [8, 0]]))


def test_an_autograd_value_hidden_in_a_function_is_refused():
    with pytest.raises(ValueError, match="not among its parameters"):
        gradient(
            qnode(lambda a: (wait(ppd.Function(lambda x: a)), qml.expval(qml.Z(0)))[1]),
            "autograd",
            [5.0],
        )


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "finite-diff"])
def test_channels_train_without_any_pulse(method, interface):
    def circuit(angle, damping):
        qml.RY(angle, 0), qml.AmplitudeDamping(damping, 0)
        return qml.expval(qml.Z(0))

    expected = [-0.8 * np.sin(0.5), 1 - np.cos(0.5)]
    assert gradient(qnode(circuit, method), interface, [0.5, 0.2]) == pytest.approx(
        expected, rel=1e-5
    )


def test_shot_gradients_of_pulses_inside_a_template():
    def circuit(amplitude):
        qml.H(2), qml.Select([wait(amplitude), wait(2 * amplitude)], control=[2])
        return qml.expval(qml.Z(0) + qml.X(2))

    assert gradient(qnode(circuit, shots=50_000), "torch", [5.0]) == pytest.approx(
        gradient(qnode(circuit), "torch", [5.0]), abs=0.02
    )


@pytest.mark.parametrize(("interface", "dtype"), [("torch", torch.float32), ("autograd", None)])
@pytest.mark.parametrize("method", ["backprop", "finite-diff"])
def test_evolution_gates_and_an_observables_coefficients(method, interface, dtype):
    def circuit(time, weights):
        qml.RX(time, 0)
        if method == "backprop":  # PennyLane's own transforms cannot shift these
            qml.evolve(0.5 * qml.X(0), time)
            qml.TrotterProduct(qml.X(0) @ qml.X(1) + 0.5 * qml.Z(0), time, n=2)
        wait()
        return qml.expval(qml.Hamiltonian(weights, [qml.Z(0), qml.X(1)]))

    plain = qnode(circuit, name="default.qubit")
    expected = reference.gradient(lambda p: plain(p[0], p[1:]), [0.25, 1.5, 3.0])
    assert (
        relative_error(
            gradient(qnode(circuit, method), interface, [0.25, [1.5, 3.0]], dtype), expected
        )
        < 1e-5
    )


@pytest.mark.parametrize(
    ("body", "shots", "message"),
    [
        (
            lambda x: (qml.PhaseDamping(x, 0), wait(), qml.expval(qml.Z(0))),
            100,
            "PhaseDamping has no shift rule",
        ),
        (
            lambda x: (wait(x), qml.measure(0, postselect=0), qml.expval(qml.Z(1))),
            100,
            "Postselection",
        ),
        (
            lambda x: (qml.RY(x, 0), wait(), qml.measure(0, postselect=0), qml.expval(qml.Z(1))),
            None,
            "Postselection",
        ),
        (
            lambda x: (wait(), qml.expval(qml.Hermitian(x * torch.tensor(reference.X), 0))),
            None,
            "array in Hermitian",
        ),
    ],
)
def test_what_shifting_would_get_wrong_is_refused(body, shots, message):
    with pytest.raises(DeviceError, match=message):
        gradient(qnode(lambda x: body(x)[-1], "parameter-shift", shots), "torch", [0.3])
