"""A pulse that withstands 5% amplitude noise and Doppler shifts, beside one that ignores them.

Both take two interacting atoms from |00⟩ to |11⟩, and are judged on draws that neither has seen.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pulser

import pennylane_pulser_diff as ppd

NOISE = pulser.NoiseModel(amp_sigma=0.05, temperature=50)  # µK
ATOMS = ppd.Atoms([[0, 0], [8, 0]], pulser.AnalogDevice)
CONTROLS, DURATION = 10, 1000


def infidelity_on(**options):
    @qml.qnode(qml.device("pulser.diff", wires=2, **options))
    def probabilities(amplitude, detuning):
        ppd.RydbergPulse(
            ppd.SineInterpolated(amplitude),
            ppd.SineInterpolated(detuning),
            duration=DURATION,
            atoms=ATOMS,
        )
        return qml.probs()

    return lambda amplitude, detuning: 1 - probabilities(amplitude, detuning)[..., 0b11]


def main(realizations, max_steps, out):
    guess = {"amplitude": np.full(CONTROLS, 4.0), "detuning": np.full(CONTROLS, 1.0)}
    bounds = {"amplitude": (0, 12), "detuning": (-20, 20)}
    noiseless = infidelity_on()
    # With an integer seed every call meets the same draws, so the loss is smooth.
    training = infidelity_on(noise=NOISE, realizations=realizations, seed=1, tol=1e-4)
    pulses = {
        name: ppd.optimize(loss, guess, bounds, starts=3, max_steps=max_steps, seed=0).params
        for name, loss in (("trained without noise", noiseless), ("trained under noise", training))
    }

    judge, errors = (
        infidelity_on(noise=NOISE, realizations=2000, seed=2),
        np.linspace(-0.15, 0.15, 121),
    )
    figure, ax = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
    for name, params in pulses.items():
        scaled = np.outer(1 + errors, params["amplitude"].numpy())
        ax.semilogy(100 * errors, noiseless(scaled, params["detuning"]), label=name)
        print(f"infidelity on fresh draws, {name}: {judge(**params):.6f}")
    ax.axvspan(-5, 5, color="0.92", zorder=0, label="one standard deviation")
    ax.set(xlabel="amplitude error (%)", ylabel="infidelity", ylim=(1e-6, 1))
    ax.legend(loc="upper center")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "robust_pulse.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="fewer draws and steps")
    options = parser.parse_args()
    main(*((30, 50) if options.quick else (100, 150)), options.out)
