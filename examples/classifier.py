"""A TorchLayer classifier whose data enter as the positions of atoms.

A point (x, y) moves two atoms towards or away from a third. The task is to tell the inside of a
circle from its outside, which no linear layer can do by itself.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pennylane as qml
import pulser
import torch
from tqdm import trange

import pennylane_pulser_diff as ppd


@qml.qnode(qml.device("pulser.diff", wires=3, tol=1e-4))
def circuit(inputs, amplitude, detuning):
    left, right = 8 + inputs[..., 0], 8 + inputs[..., 1]  # µm
    ppd.RydbergPulse(
        ppd.SineInterpolated(8 * amplitude),
        ppd.SineInterpolated(8 * detuning - 4),
        duration=1000,
        atoms=ppd.Atoms([[-left, 0], [0, 0], [right, 0]], pulser.AnalogDevice),
    )
    return [qml.expval(qml.Z(wire)) for wire in range(3)]


def dataset(count):
    points = 2 * torch.rand(count, 2) - 1
    return points, (points.norm(dim=1) < 0.8).float()


def main(steps, out):
    torch.manual_seed(0)
    layer = qml.qnn.TorchLayer(circuit, {"amplitude": 8, "detuning": 8}, torch.nn.init.uniform_)
    model = torch.nn.Sequential(layer, torch.nn.Linear(3, 1), torch.nn.Flatten(0))
    groups = [
        {"params": layer.parameters(), "lr": 0.04},
        {"params": model[1].parameters(), "lr": 0.3},
    ]
    optimizer = torch.optim.Adam(groups)
    for _ in trange(steps, desc="training", disable=None):
        points, labels = dataset(48)
        optimizer.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(model(points), labels).backward()
        optimizer.step()

    points, labels = dataset(400)
    axis = torch.linspace(-1, 1, 30)
    with torch.no_grad():
        accuracy = ((model(points) > 0) == labels).float().mean()
        belief = model(torch.cartesian_prod(axis, axis)).sigmoid().reshape(30, 30)
    figure, ax = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
    shading = ax.contourf(axis, axis, belief.T, torch.linspace(0, 1, 11), cmap="RdBu", alpha=0.6)
    figure.colorbar(shading, label="probability of inside")
    ax.scatter(*points.T, c=labels, cmap="RdBu", s=12)
    ax.set(xlabel="x", ylabel="y", aspect="equal", title=f"fresh points: {accuracy:.1%} right")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "classifier.png")
    print(f"accuracy on fresh points: {accuracy:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    options = parser.parse_args()
    main(100 if options.quick else 400, options.out)
