"""QNodes on method="mps", against the exact engine and, where that cannot follow, themselves."""

import gc
import io
import pickle
import re
import signal
import sys
import threading

import numpy as np
import pennylane as qml
import pulser
import pytest
import torch
from pennylane.exceptions import DeviceError

import pennylane_pulser_diff as ppd
from pennylane_pulser_diff.engines.mps import passes
from tests.helpers import LEVEL_60, TRIANGLE, leaf, pulser_state

TOL = 1e-3
SHUFFLED_GRID = 7.5 * np.array([[2, 1], [0, 0], [1, 1], [2, 0], [0, 1], [1, 0]])
CLUSTER_3D = [[0, 0, 0], [14, 1, 6], [7, 0, 2], [1, 7, -3], [8, 6, 7]]


def mps(**options):
    return qml.device("pulser.diff", method="mps", **options)


def exact(**options):
    return qml.device("pulser.diff", **options)


def line(count, spacing=7.0):
    return spacing * np.stack([np.arange(count), np.zeros(count)], axis=1)


def sweep(positions, peak=8.0, final=10.0, duration=500.0, basis="ground-rydberg"):
    atoms = ppd.Atoms(positions, LEVEL_60, basis=basis)
    amplitude, detuning = ppd.SineInterpolated([peak, peak]), ppd.Ramp(-10, final)
    ppd.RydbergPulse(amplitude, detuning, duration=duration, atoms=atoms)


def flattened(results):
    parts = results if isinstance(results, tuple | list) else [results]
    return torch.cat([torch.view_as_real(part + 0j).flatten() for part in parts])


def values_and_gradients(function, *values):
    """All results as one vector, and the gradient of a seeded sum of them by each argument."""
    leaves = [leaf(value) for value in values]
    found = flattened(function(*leaves))
    weights = torch.tensor(np.random.default_rng(0).normal(size=len(found)))
    return found.detach(), torch.autograd.grad(found @ weights, leaves)


def assert_close(found, expected, tol=TOL):
    (values, gradients), (exact_values, exact_gradients) = found, expected
    assert values.shape == exact_values.shape
    assert ((values - exact_values).abs() < tol * exact_values.abs().clamp(min=1)).all()
    for gradient, true in zip(gradients, exact_gradients, strict=True):
        assert (gradient - true).norm() < 10 * tol * true.norm()


def assert_as_exact(circuit, *values, wrap=lambda qnode: qnode, **options):
    devices = mps(**options), exact(**options)
    assert_close(*(values_and_gradients(wrap(qml.QNode(circuit, d)), *values) for d in devices))


@pytest.mark.parametrize("positions", [SHUFFLED_GRID, CLUSTER_3D], ids=["2D", "3D"])
def test_a_pulse_is_differentiable_in_everything(positions):
    def circuit(amplitude, detuning, phase, duration, positions, weights):
        ppd.RydbergPulse(
            ppd.SineInterpolated(amplitude),
            ppd.Interpolated(detuning),
            ppd.Ramp(0, phase),
            duration=duration,
            atoms=ppd.Atoms(positions, LEVEL_60),
            targets=[0, 1, 2, 4],
            local_detuning=(weights, ppd.Ramp(0, -6)),
        )
        return ppd.occupation(), qml.expval(qml.X(0) @ qml.Y(2))

    weights = np.linspace(0, 1, len(positions))
    assert_as_exact(circuit, [6, 9, 7], [-8, 2, 9], 0.7, 450.5, positions, weights)


def test_modulation():
    def circuit(amplitude, duration):
        atoms = ppd.Atoms(SHUFFLED_GRID, pulser.AnalogDevice)
        ppd.RydbergPulse(amplitude, 3.0, duration=duration, atoms=atoms, modulation=True)
        return ppd.correlations()

    assert_as_exact(circuit, 9.0, 250.3)


@pytest.mark.parametrize("roughness", [0, 5])
def test_each_sample_has_its_gradient(roughness):
    def circuit(amplitude, detuning):
        atoms = ppd.Atoms(SHUFFLED_GRID, LEVEL_60)
        ppd.RydbergPulse(ppd.Samples(amplitude), ppd.Samples(detuning), duration=400, atoms=atoms)
        return ppd.occupation()

    noise = roughness * np.random.default_rng(0).uniform(-1, 1, (2, 400))
    assert_as_exact(circuit, 9 + noise[0], 6 + noise[1])


def test_a_sequence_with_a_local_channel_and_a_detuning_map():
    register = pulser.Register.from_coordinates(SHUFFLED_GRID, prefix="q")
    sequence = pulser.Sequence(register, LEVEL_60)
    sequence.declare_channel("all", "rydberg_global")
    sequence.declare_channel("one", "rydberg_local", initial_target="q3")
    sequence.config_detuning_map(register.define_detuning_map({"q0": 0.3, "q4": 1.0}), "dmm_0")
    area, depth = sequence.declare_variable("area"), sequence.declare_variable("depth")
    sequence.add(pulser.Pulse.ConstantDetuning(pulser.BlackmanWaveform(200, area), 1, 0.4), "one")
    sequence.add(pulser.Pulse.ConstantPulse(200, 7, -2, 0), "all")
    sequence.add_dmm_detuning(pulser.ConstantWaveform(300, depth), "dmm_0")

    def circuit(area, depth):
        ppd.SequenceEvolution(sequence, {"area": area, "depth": depth})
        return qml.state()

    assert_as_exact(circuit, 2.0, -5.0)


def test_preparations_and_gates_on_any_wires():
    def circuit(vector, angles, peak):
        qml.StatePrep(vector, [5, 0, 3], normalize=True)
        qml.BasisState(np.array([1, 0]), [1, "spare"])
        qml.RY(angles[0], 2)
        sweep(SHUFFLED_GRID, peak, duration=150)
        qml.CRX(angles[1], [4, "spare"])
        qml.Toffoli([0, 5, 2])
        qml.PauliRot(angles[2], "XYZX", [3, 1, 0, 4])
        qml.adjoint(sweep)(SHUFFLED_GRID, peak / 2, duration=100)
        qml.IsingXX(angles[3], [0, 1])
        return qml.state()

    assert_as_exact(circuit, np.arange(8) - 2.5, [0.4, 1.1, -0.7, 0.9], 7.0)


def test_every_exact_measurement():
    def circuit(peak, weight, positions):
        sweep(positions, peak, duration=300)
        pauli_sum = weight * qml.X(0) @ qml.Z(5) + qml.Y(2) - 0.5 * qml.Z(1) @ qml.Z(3)
        projector = qml.Projector([0, 1, 0, 0], [0, 2, 3, 5])
        energy = ppd.hamiltonian(ppd.Atoms(positions, LEVEL_60), peak, 2.0)
        observables = pauli_sum, projector, 0.1 * energy
        return (
            *map(qml.expval, observables),
            *map(qml.var, observables),
            qml.probs([4, 1]),
            qml.probs(op=qml.X(3)),
            qml.density_matrix([5, 0]),
            qml.purity([1, 2]),
            ppd.occupation([3, 0], level="g"),
            ppd.correlations([5, 1, 2]),
            ppd.amplitudes(["000000", "100010"]),
        )

    assert_as_exact(circuit, 8.0, 0.7, SHUFFLED_GRID)


def test_a_batch():
    def circuit(angle, duration, positions):
        qml.RX(angle, 1)
        sweep(positions, duration=duration)
        return ppd.occupation()

    assert_as_exact(circuit, [0.3, 1.2], [150.5, 220.5], np.array([line(4), line(4, 8.0)]))


def test_a_trajectory_is_differentiable_in_its_times_too():
    def circuit(peak):
        sweep(line(5), peak, duration=200)
        qml.Hadamard(2)
        sweep(line(5), peak, duration=100)
        return ppd.occupation()

    def over_time(qnode):
        return lambda peak, times: ppd.trajectory(qnode, times)(peak)

    assert_as_exact(circuit, 9.0, [250.5, 60.2, 140.7, 299.5], wrap=over_time)


def test_shot_to_shot_and_readout_noise():
    noise = pulser.NoiseModel(
        amp_sigma=0.1, temperature=50, state_prep_error=0.2, p_false_pos=0.05, p_false_neg=0.1
    )

    def circuit(peak):
        sweep(line(4), peak, duration=200)
        return ppd.correlations(), qml.var(qml.Z(0) + qml.Z(0) @ qml.Z(3)), qml.expval(qml.X(1))

    assert_as_exact(circuit, 9.0, noise=noise, realizations=4, seed=3)


@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "finite-diff", "spsa"])
def test_every_gradient_method_under_autograd(method):
    def circuit(duration):
        atoms = ppd.Atoms(line(10), LEVEL_60)
        ppd.RydbergPulse(8.0, ppd.Ramp(-5, 5), duration=duration, atoms=atoms)
        return qml.expval(qml.Z(2))

    qnodes = qml.QNode(circuit, mps(), diff_method=method), qml.QNode(circuit, exact())
    found, expected = (qml.grad(qnode)(qml.numpy.array(300.3)) for qnode in qnodes)
    assert found == pytest.approx(expected, rel=10 * TOL)


def test_xy_mode():
    def circuit(amplitude, positions, field):
        atoms = ppd.Atoms(positions, LEVEL_60, basis="XY", magnetic_field=field)
        qml.X(2)
        ppd.MicrowavePulse(amplitude, ppd.Ramp(-3, 3), 0.4, duration=200, atoms=atoms)
        return ppd.occupation(), ppd.correlations(level="u"), qml.expval(qml.X(0) @ qml.Y(3))

    assert_as_exact(circuit, 6.0, 2 * SHUFFLED_GRID, [1.0, 0.5, 2.0])


def test_hyperfine_qubits_and_given_interactions():
    def circuit(amplitude, pairs):
        digital = ppd.Atoms(line(2), basis="digital", wires=["a", "b"])
        ppd.RamanPulse(amplitude, 2.0, 0.3, duration=200, atoms=digital)
        qml.CNOT(["a", 1])
        atoms = ppd.Atoms(line(4), interactions=pairs.triu(1) + pairs.triu(1).T)
        ppd.RydbergPulse(amplitude, 1.0, duration=300, atoms=atoms)
        return qml.state()

    assert_as_exact(circuit, 6.0, [[0, 9, 0, -4], [0, 0, 0, 0], [0, 0, 0, 12], [0, 0, 0, 0]])


def test_optimize_and_export():
    @qml.qnode(mps())
    def circuit(peak, final):
        sweep(line(3), peak, final, duration=600)
        return qml.expval(qml.Projector([1, 0, 1], [0, 1, 2]))

    guess, bounds = {"peak": 3, "final": 0}, {"peak": (0, 12), "final": (-10, 30)}
    result = ppd.optimize(lambda **p: -circuit(**p), guess, bounds, max_steps=5, progress=False)
    assert -result.loss > 2 * circuit(**guess)
    replayed = pulser_state(ppd.to_sequence(circuit)(**result.params))
    assert abs(replayed[0b101]) ** 2 == pytest.approx(-result.loss, abs=TOL)


@pytest.mark.slow
def test_far_apart_clusters_of_63_atoms_are_each_as_on_their_own():
    rng = np.random.default_rng(0)
    clusters = np.array([TRIANGLE] * 21) * rng.uniform(0.95, 1.2, (21, 1, 1))
    offsets = torch.tensor(line(21, 300.0))[:, None]
    order = rng.permutation(63)

    def occupations(device, positions, peak):
        @qml.qnode(device)
        def circuit():
            sweep(positions, peak)
            return ppd.occupation(range(positions.shape[-2]))

        return circuit()

    def together(clusters, peak):
        shuffled = (clusters + offsets).flatten(0, 1)[order]
        return occupations(mps(max_bond_dim=8), shuffled, peak)[order.argsort()]

    def one_by_one(clusters, peak):
        return occupations(exact(), clusters, peak)

    assert_close(*(values_and_gradients(f, clusters, 8.0) for f in (together, one_by_one)))


@pytest.mark.slow
def test_gradients_of_a_line_of_60_against_finite_differences():
    signs = (-1.0) ** torch.arange(60).double()
    shifts = torch.tensor(np.random.default_rng(0).uniform(0, 1, (60, 2)).cumsum(0))

    @qml.qnode(mps())
    def circuit(peak, duration, shift):
        sweep(torch.tensor(line(60)) + shift * shifts, peak, duration=duration)
        return ppd.correlations()

    def loss(values):
        return signs @ circuit(*values) @ signs

    point = leaf([9.0, 200.5, 0.0])
    (gradient,) = torch.autograd.grad(loss(point), point)
    for slope, step in zip(gradient, torch.tensor([0.05, 2.0, 0.01]).diag(), strict=True):
        with torch.no_grad():
            difference = (loss(point + step) - loss(point - step)) / (2 * step.sum())
        assert slope.item() == pytest.approx(difference.item(), rel=10 * TOL)


@pytest.mark.slow
def test_a_ghz_state_of_100_wires():
    def circuit(*measurements):
        qml.RY(1.0, 0)
        for wire in range(99):
            qml.CNOT([wire, wire + 1])
        return tuple(map(qml.apply, measurements))

    qnode, chance = qml.QNode(circuit, mps(seed=0)), np.sin(0.5) ** 2
    all_x, ones = qml.prod(*map(qml.X, range(100))), qml.Projector([1] * 100, range(100))
    amplitudes, *statistics = qnode(
        ppd.amplitudes(["0" * 100, "1" * 100, "01" * 50]), qml.expval(all_x), qml.var(ones)
    )
    assert amplitudes == pytest.approx([np.cos(0.5), np.sin(0.5), 0])
    assert statistics == pytest.approx([np.sin(1.0), chance * (1 - chance)])
    counts, mean = qml.set_shots(qnode, 2000)(qml.counts(), qml.expval(all_x))
    assert set(counts) == {"0" * 100, "1" * 100}
    assert counts["1" * 100] / 2000 == pytest.approx(chance, abs=0.04)
    assert mean == pytest.approx(np.sin(1.0), abs=0.05)


def quench(amplitude):
    ppd.RydbergPulse(amplitude, duration=300, atoms=ppd.Atoms(line(8), LEVEL_60))
    return ppd.occupation()


def size_in(caught):
    (warning,) = caught
    return float(re.search(r"about (\S+),", str(warning.message))[1])


def test_too_small_a_bond_warns_of_the_size_of_the_error():
    def circuit():
        ppd.RydbergPulse(9.0, duration=500, atoms=ppd.Atoms(line(8), LEVEL_60))
        return [qml.expval(pauli(wire)) for pauli in (qml.X, qml.Y, qml.Z) for wire in range(8)]

    with pytest.warns(ppd.TruncationWarning, match="local values.*Raise max_bond_dim") as caught:
        found = np.array(qml.QNode(circuit, mps(max_bond_dim=2))())
    error = abs(found - qml.QNode(circuit, exact())()).max()
    assert error / 3 < size_in(caught) < 3 * error
    assert caught[0].filename == __file__


def test_shots_warn_too():
    with pytest.warns(ppd.TruncationWarning, match="local values"):
        qml.set_shots(qml.QNode(quench, mps(max_bond_dim=2)), 10)(9.0)


def test_a_gate_that_outgrows_the_bond_warns():
    @qml.qnode(mps(max_bond_dim=1))
    def circuit():
        qml.IsingXX(1.0, [0, 1])
        return qml.probs()

    with pytest.warns(ppd.TruncationWarning):
        assert circuit().sum() == pytest.approx(1)


def test_a_bond_that_suffices_for_the_values_alone_warns_on_the_way_back():
    amplitude = leaf([9.0] * 4)

    def loss(device):
        return qml.QNode(quench, device)(ppd.Samples(amplitude))[::2].sum()

    found = loss(mps(max_bond_dim=3))
    with pytest.warns(ppd.TruncationWarning, match="the gradient") as caught:
        (gradient,) = torch.autograd.grad(found, amplitude)
    (true,) = torch.autograd.grad(loss(exact()), amplitude)
    assert (gradient - true).norm() / true.norm() < 3 * size_in(caught) < 1


def test_the_tracker_records_the_bond_and_the_discarded_weight():
    histories = []
    for device in (mps(max_bond_dim=4), mps()):
        with qml.Tracker(device) as tracker:
            qml.QNode(quench, device)(9.0)
        histories.append(tracker.history)
    small, free = histories
    assert small["bond_dim"] == [4] < free["bond_dim"]
    assert small["discarded_weight"][0] > free["discarded_weight"][0]


@pytest.mark.parametrize(
    ("operation", "name"),
    [
        (lambda: qml.BitFlip(0.1, 0), "channels"),
        (lambda: qml.ctrl(sweep, "control")(line(2)), "controlled"),
        (lambda: sweep(line(2), basis="digital"), ".*levels"),
        (lambda: qml.measure(0, postselect=0), "postselection"),
    ],
)
def test_what_it_lacks_is_refused_by_name(operation, name):
    @qml.qnode(mps())
    def circuit():
        operation()
        return qml.probs(1)

    with pytest.raises(DeviceError, match=f'method="mps" does not support {name}'):
        circuit()


def test_lindblad_noise_is_refused():
    with pytest.raises(DeviceError, match="Lindblad"):
        qml.QNode(quench, mps(noise=pulser.NoiseModel(dephasing_rate=0.1)))(9.0)


def test_second_derivatives_are_refused():
    with pytest.raises(DeviceError, match="second derivatives"):
        qml.QNode(quench, mps(), max_diff=2)(leaf(9.0))
    qnode = qml.QNode(quench, mps())
    with pytest.raises(ValueError, match="second derivatives"):
        torch.autograd.functional.hessian(lambda amplitude: qnode(amplitude)[0], leaf(9.0))
    with pytest.raises(ValueError, match="second derivatives"):
        qml.grad(qml.grad(lambda amplitude: qnode(amplitude)[0]))(qml.numpy.array(9.0))


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        (qml.state, {}, "state vector of 60 wires"),
        (qml.probs, {}, "60 wires"),
        (lambda: qml.density_matrix(range(25)), {}, "density matrix of 25 wires"),
        (ppd.occupation, {"max_bond_dim": 10**6}, "Lower max_bond_dim"),
    ],
)
def test_what_cannot_fit_is_refused_before_the_run(measure, options, message, mocker):
    run = mocker.patch.object(passes.Run, "forward")

    @qml.qnode(mps(**options))
    def circuit():
        sweep(line(60))
        return measure()

    with pytest.raises(ppd.TooLargeError, match=message):
        circuit()
    run.assert_not_called()


def test_atoms_that_are_much_too_close_are_refused():
    with pytest.raises(ppd.TooLargeError, match="too close"):
        qml.QNode(lambda: (sweep(line(3, 0.5)), ppd.occupation())[1], mps())()


@pytest.mark.parametrize("bond", [0, -1, 2.5, True, "8"])
def test_a_bad_max_bond_dim(bond):
    with pytest.raises(ValueError, match="max_bond_dim must be a positive integer"):
        mps(max_bond_dim=bond)


def test_options_belong_to_their_engine():
    assert (mps().tol, pickle.loads(pickle.dumps(mps())).method) == (TOL, "mps")
    with pytest.raises(ValueError, match='max_bond_dim is an option of method="mps"'):
        qml.device("pulser.diff", max_bond_dim=8)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    qml.QNode(quench, mps())(leaf(9.0))
    assert not stream.getvalue(), "a short run is quiet"
    monkeypatch.setattr(passes, "_QUIET_SECONDS", 0)
    qml.QNode(quench, mps())(leaf(9.0)).sum().backward()
    assert [name in stream.getvalue() for name in ("evolving", "gradient")] == [is_terminal] * 2


@pytest.mark.usefixtures("terminal_ctrl_c")
@pytest.mark.parametrize("delay", [0.05, 0.07, 0.09, 0.11])
def test_ctrl_c_stops_a_long_run_and_leaves_the_device_usable(delay):
    device = mps()
    before = qml.QNode(quench, device)(9.0)

    @qml.qnode(device)
    def long_run():
        atoms = ppd.Atoms(line(14), LEVEL_60)
        threading.Timer(delay, signal.raise_signal, [signal.SIGINT]).start()
        ppd.RydbergPulse(9.0, duration=5000, atoms=atoms)
        return ppd.occupation()

    gc.disable()  # Python drops an interrupt that strikes within a finaliser
    try:
        with pytest.raises(KeyboardInterrupt):
            long_run()
    finally:
        gc.enable()
    assert (qml.QNode(quench, device)(9.0) == before).all()


@pytest.mark.parametrize(("method", "measure"), [("mps", qml.state), ("exact", ppd.occupation)])
def test_a_circuit_without_wires_is_refused_by_name(method, measure):
    with pytest.raises(DeviceError, match="circuit has no"):
        qml.QNode(lambda: measure(), qml.device("pulser.diff", method=method))()
