"""Train a hybrid circuit over pulse shape, duration and positions to prepare a W state.

Rotations come before the pulse and a CNOT after it; one gradient reaches them all.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pulser
import torch
from tqdm import trange

import pennylane_pulser_diff as ppd
from pennylane_pulser_diff.plots import plot_bitstrings, plot_pulses

W = np.array([0, 1, 1, 0, 1, 0, 0, 0]) / np.sqrt(3)


@qml.qnode(qml.device("pulser.diff", wires=3))
def circuit(angles, amplitude, detuning, duration, positions):
    for wire in range(3):
        qml.RY(angles[wire], wires=wire)
    ppd.RydbergPulse(
        ppd.SineInterpolated(amplitude),
        ppd.SineInterpolated(detuning),
        duration=duration,
        atoms=ppd.Atoms(positions, hardware=pulser.AnalogDevice),
    )
    qml.CNOT([0, 1])
    return qml.expval(qml.Projector(W, wires=range(3)))


def train(steps):
    # Each parameter's first value, and its learning rate in its own unit.
    setup = {
        "angles": ([2.5, 0.2, 0.2], 0.03),  # rad
        "amplitude": ([5.0] * 6, 0.3),  # rad/µs
        "detuning": ([0.0] * 6, 0.3),  # rad/µs
        "duration": (900.0, 3.0),  # ns
        "positions": ([[-7.0, 0.0], [0.0, 0.0], [5.0, 5.0]], 0.02),  # µm
    }
    params = {name: torch.tensor(value, requires_grad=True) for name, (value, _) in setup.items()}
    optimizer = torch.optim.Adam(
        [{"params": params[name], "lr": lr} for name, (_, lr) in setup.items()]
    )
    infidelities = []
    for _ in (bar := trange(steps, desc="training", disable=None)):
        optimizer.zero_grad()
        loss = 1 - circuit(**params)
        loss.backward()
        optimizer.step()
        infidelities.append(loss.item())
        bar.set_postfix_str(f"fidelity {1 - loss.item():.5f}", refresh=False)
    return {name: value.detach().numpy() for name, value in params.items()}, infidelities


def plot(params, infidelities, path):
    figure = plt.figure(figsize=(10, 6.4), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[4, 3])
    loss, outcomes = bottom.subplots(1, 2)
    plot_pulses(circuit, figure=top)(**params)
    loss.semilogy(infidelities)
    loss.set(xlabel="step", ylabel="infidelity", title="training")
    plot_bitstrings(circuit, ax=outcomes, count=3)(**params)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    out = parser.parse_args().out
    print("The first run compiles the solver, which can take half a minute.")
    params, infidelities = train(steps=600)
    plot(params, infidelities, out / "quickstart.png")
    print(f"fidelity: {circuit(**params):.5f}")
    print(f"The plot is in {out / 'quickstart.png'}")
