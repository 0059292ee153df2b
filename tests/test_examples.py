"""Each example, run as a script from another folder, at a reduced size where it has one."""

import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pulser
import pytest
import torch
from pulser.backend.remote import RemoteBackend
from scipy.spatial.distance import jensenshannon

from tests import reference
from tests.helpers import C6_LEVEL_60, pulser_controls, pulser_state

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.slow


def printed_figures(text):
    """Label → last number."""
    return {label: float(number) for label, number in re.findall(r"(.*): ([-\d.e]+)$", text, re.M)}


@pytest.fixture
def run_here(tmp_path, monkeypatch, capsys, set_threads):
    set_threads(1)  # a script that runs here cannot send its functions to other processes

    def figures_and_names(name, *options):
        """What a script printed, and its own names. It runs here, to save the imports."""
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *options])
        with warnings.catch_warnings():
            warnings.simplefilter("default")  # as outside of pytest
            names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert list(tmp_path.glob("*.png")) or name == "published_fidelities"
        return printed_figures(capsys.readouterr().out), names

    yield figures_and_names
    plt.close("all")


@pytest.fixture
def run(run_here):
    return lambda *arguments: run_here(*arguments)[0]


def load(path):
    return pulser.Sequence.from_abstract_repr(path.read_text())


def test_quickstart_in_a_process_of_its_own(tmp_path):
    command = [sys.executable, EXAMPLES / "quickstart.py", "--out", tmp_path]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert printed_figures(done.stdout)["fidelity"] > 0.98
    assert (tmp_path / "quickstart.png").exists()


def test_from_pulserdiff(run, tmp_path):
    assert run("from_pulserdiff")["fidelity"] > 0.99
    assert abs(pulser_state(load(tmp_path / "from_pulserdiff.json"))[-1]) ** 2 > 0.99


def test_vqe(run):
    assert abs(run("vqe", "--quick")["relative error"]) < 1e-3


def test_classifier(run):
    assert run("classifier", "--quick")["accuracy on fresh points"] > 0.8


def test_train_from_shots(run):
    assert run("train_from_shots", "--quick")["probability of one excitation"] > 0.95


def test_calibrate_on_backend(run):
    figures = run("calibrate_on_backend", "--quick")
    assert figures["on the machine, as trained"] < 0.8
    assert figures["on the machine, corrected"] > 0.9


def test_robust_pulse(run):
    plain, robust = run("robust_pulse", "--quick").values()
    assert robust < plain / 3


def test_cz_gate(run):
    area, infidelity, calibrated, retrained = run("cz_gate", "--quick").values()
    assert area == pytest.approx(7.612, rel=0.01)
    assert infidelity < 1e-4
    assert retrained < calibrated / 2


def test_spin_transport(run):
    even, trained = run("spin_transport", "--quick").values()
    assert even < 0.8 < 0.9 < trained


def test_ghz_state(run, tmp_path):
    run("ghz_state", "--quick")
    sequence = load(tmp_path / "ghz_state.json")
    RemoteBackend.validate_sequence(sequence, mimic_qpu=True)
    state = pulser_state(sequence, modulation=True)
    assert abs(state[0b0101] + state[0b1010]) ** 2 / 2 > 0.99


def test_independent_set(run, tmp_path):
    linear, shaped = run("independent_set", "--quick").values()
    assert shaped > max(linear, 0.9)
    RemoteBackend.validate_sequence(load(tmp_path / "independent_set.json"), mimic_qpu=True)


def test_large_array(run_here, tmp_path):
    figures, _ = run_here("large_array", "--quick")
    linear, trained, replayed = figures.values()
    assert trained < linear / 2
    assert replayed == pytest.approx(trained, abs=3e-3)
    RemoteBackend.validate_sequence(load(tmp_path / "large_array.json"), mimic_qpu=True)


def test_the_index_names_every_example():
    index = (EXAMPLES / "README.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\]\((\w+\.py)\)", index)) == {p.name for p in EXAMPLES.glob("*.py")}


def test_qubo(run_here, tmp_path):
    figures, script = run_here("qubo", "--quick")
    plain, *_, trained = figures.values()
    assert trained > max(plain, 0.8)
    sequence = load(tmp_path / "qubo.json")
    assert sequence.device == pulser.AnalogDevice
    RemoteBackend.validate_sequence(sequence, mimic_qpu=True)
    matrix = script["make_problem"](5, np.random.default_rng(0)) - np.eye(5)
    optimum = np.argmin([bits @ matrix @ bits for bits in np.indices([2] * 5).reshape(5, -1).T])
    replayed = abs(pulser_state(sequence, modulation=True)[optimum]) ** 2
    assert replayed == pytest.approx(trained, abs=1e-3)


def test_graph_kernel(run_here, tmp_path):
    figures, script = run_here("graph_kernel", "--quick")
    assert figures["training loss after"] < figures["training loss before"] / 2
    assert figures["held-out accuracy, trained pulse"] >= 0.9
    sequence = load(tmp_path / "graph_kernel.json")
    assert sequence.device == pulser.AnalogDevice
    RemoteBackend.validate_sequence(sequence, mimic_qpu=True)
    p, q = np.array([[0.5, 0.5, 0.0], [0.1, 0.2, 0.7]])
    alike = script["kernel"](torch.tensor(p)[None], torch.tensor(q)[None], 3).item()
    assert alike == pytest.approx(np.exp(-3 * jensenshannon(p, q) ** 2))


def test_published_fidelities_by_an_independent_replay(run, tmp_path):
    run("published_fidelities", "--only", "square-2", "smooth-2", "state-1000-2")
    hadamard = (reference.X + reference.Z) / 2**0.5
    for name, published in (("square-2", 0.9954), ("smooth-2", 0.9999)):
        drive, detuning = pulser_controls(load(tmp_path / f"{name}.json"))
        unitary = reference.unitary(
            1.0, drive, detuning, reference.interactions([[0, 0], [6.5, 0]], C6_LEVEL_60)
        )
        assert abs(np.trace(unitary @ np.kron(hadamard, hadamard))) / 4 >= published
        assert abs(drive).max() <= 12 + 1e-12
    assert abs(pulser_state(load(tmp_path / "state-1000-2.json"))[-1]) ** 2 >= 0.9999


def test_free_durations_and_positions_give_sequences_for_the_real_device(run, tmp_path):
    run("published_fidelities", "--free", "--only", "square-2", "state-1000-3")
    gate, state = (load(tmp_path / f"{name}.json") for name in ("square-2", "state-1000-3"))
    for sequence in (gate, state):
        assert sequence.device == pulser.AnalogDevice
        RemoteBackend.validate_sequence(sequence, mimic_qpu=True)
    hadamard = (reference.X + reference.Z) / 2**0.5
    positions = [point.as_array() for point in gate.register.qubits.values()]
    pairs = reference.interactions(positions, C6_LEVEL_60)
    for modulation in (False, True):
        unitary = reference.unitary(1.0, *pulser_controls(gate, modulation), pairs)
        assert abs(np.trace(unitary @ np.kron(hadamard, hadamard))) / 4 >= 0.999
        assert abs(pulser_state(state, modulation)[-1]) ** 2 >= 0.999
