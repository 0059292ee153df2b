"""A digital–analog VQE for the Heisenberg chain: gates turn single spins, pulses entangle them."""

import argparse
from pathlib import Path

import numpy as np
import pennylane as qml
import pulser

import pennylane_pulser_diff as ppd


def main(spins, layers, out):
    wires = range(spins)
    hamiltonian = qml.sum(
        *(pauli(i) @ pauli(i + 1) for i in wires[:-1] for pauli in (qml.X, qml.Y, qml.Z))
    )
    exact = np.linalg.eigvalsh(qml.matrix(hamiltonian))[0]

    @qml.qnode(qml.device("pulser.diff", wires=wires))
    def energy(angles, amplitudes, detunings, durations, gaps):
        atoms = ppd.Atoms([[gaps[:i].sum(), 0] for i in wires], pulser.AnalogDevice)
        for layer in range(layers + 1):
            for wire in wires:
                qml.RZ(angles[layer, wire, 0], wire)
                qml.RY(angles[layer, wire, 1], wire)
            if layer < layers:
                ppd.RydbergPulse(
                    ppd.Samples(amplitudes[layer]),
                    ppd.Samples(detunings[layer]),
                    duration=durations[layer],
                    atoms=atoms,
                )
        return qml.expval(hamiltonian)

    guess = {
        "angles": np.random.default_rng(0).uniform(-2, 2, (layers + 1, spins, 2)),
        "amplitudes": np.full((layers, 3), 3.0),
        "detunings": np.zeros((layers, 3)),
        "durations": np.full(layers, 300.0),
        "gaps": np.full(spins - 1, 7.0),
    }
    bounds = {"amplitudes": (0, 12), "detunings": (-12, 12), "durations": (50, 600), "gaps": (6, 9)}
    result = ppd.optimize(
        lambda **p: energy(**p) - exact, guess, bounds, starts=3, max_steps=160, seed=0
    )

    out.mkdir(parents=True, exist_ok=True)
    figure = result.plot()
    figure.axes[0].set(
        ylabel="energy above the ground state", title=f"Heisenberg chain of {spins} spins"
    )
    figure.savefig(out / "vqe.png")
    print(f"energy {energy(**result.params):.6f}, exact {exact:.6f}")
    print(f"relative error: {result.loss / abs(exact):.2e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="three spins instead of four")
    options = parser.parse_args()
    main(*((3, 1) if options.quick else (4, 3)), options.out)
