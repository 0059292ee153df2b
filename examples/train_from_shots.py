"""Train a pulse from measured bit strings alone, as one would have to on hardware.

Two atoms that block each other are driven into a state with exactly one excitation.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pennylane as qml
import pulser
import torch
from tqdm import trange

import pennylane_pulser_diff as ppd

SHOTS = 500
ATOMS = ppd.Atoms([[0, 0], [6, 0]], pulser.AnalogDevice)


def one_excitation(amplitude, detuning, duration):
    ppd.RydbergPulse(ppd.SineInterpolated(amplitude), detuning, duration=duration, atoms=ATOMS)
    return qml.expval(0.5 * (qml.I(0) - qml.Z(0) @ qml.Z(1)))


def main(steps, out):
    device = qml.device("pulser.diff", wires=2, seed=0)
    measured, exact = (
        qml.QNode(one_excitation, device, shots=SHOTS),
        qml.QNode(one_excitation, device),
    )
    params = [torch.tensor(value, requires_grad=True) for value in ([1.5, 2.0, 1.5], 2.0, 400.0)]
    rates = [0.15, 0.15, 4.0]
    optimizer = torch.optim.Adam(
        [{"params": p, "lr": lr} for p, lr in zip(params, rates, strict=True)],
        betas=(0.6, 0.99),
        maximize=True,
    )
    estimates, truths, shots = [], [], 0
    for _ in trange(steps, desc="training", disable=None):
        truths.append(exact(*params).item())  # for the plot only
        optimizer.zero_grad()
        with qml.Tracker(device) as tracker:
            estimate = measured(*params)
            estimate.backward()
        optimizer.step()
        estimates.append(estimate.item())
        shots += tracker.totals["shots"]

    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.plot(estimates, "o", markersize=3, label=f"estimate from {SHOTS} shots")
    ax.plot(truths, label="exact")
    ax.set(xlabel="step", ylabel="probability of one excitation")
    ax.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "train_from_shots.png")
    print(f"{shots} shots in all")
    print(f"probability of one excitation: {exact(*params):.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    options = parser.parse_args()
    main(25 if options.quick else 60, options.out)
