"""Solve the 33 control problems of the PulserDiff paper from scratch, and compare fidelities.

The set-ups and published figures are those of Abramavicius et al. (Pasqal, 2025). Each figure of
ours comes from replaying the exported Pulser sequence at the default tol.
"""

import argparse
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pennylane as qml
import pulser
import torch
from pulser.channels import Rydberg

import pennylane_pulser_diff as ppd

SEARCH_TOL = 1e-2  # a bound for any state; a fidelity near its peak errs far less


@dataclass(frozen=True)
class Problem:
    name: str
    task: str
    atoms: int
    published: float
    spacing: float
    duration: int
    controls: int
    max_detuning: float
    layout: str = "line"
    max_amplitude: float = 12.0

    @property
    def is_gate(self):
        return self.task != "state"

    def register(self):
        if self.layout == "triangle":
            return pulser.Register.triangular_lattice(2, 3, self.spacing, prefix="q")
        rows = 2 if self.layout == "rectangle" else 1
        return pulser.Register.rectangle(rows, self.atoms // rows, self.spacing, prefix="q")

    def hardware(self):
        channel = Rydberg.Global(self.max_detuning, self.max_amplitude)
        return pulser.devices.VirtualDevice(
            "PulserDiff", dimensions=2, rydberg_level=60, channel_objects=(channel,)
        )


def lines(prefix, task, published, **setup):
    return [
        Problem(f"{prefix}-{n}", task, n, percent, **setup)
        for n, percent in enumerate(published, 2)
    ]


GATE, STATE = {"spacing": 6.5}, {"spacing": 7, "controls": 30, "max_detuning": 6}
PROBLEMS = [
    *lines(
        "square",
        "gate-square",
        [99.54, 98.09, 97.31, 94.08, 93.11, 95.25],
        duration=1048,
        controls=8,
        max_detuning=12.566,
        **GATE,
    ),
    *lines(
        "smooth",
        "gate-smooth",
        [99.99, 99.84, 99.85, 99.73, 99.61, 99.51],
        duration=1100,
        controls=20,
        max_detuning=12,
        **GATE,
    ),
    *lines(
        "state-1000", "state", [99.99, 98.06, 95.21, 91.19, 88.39, 85.36], duration=1000, **STATE
    ),
    *lines(
        "state-1100", "state", [99.99, 98.87, 96.09, 93.55, 99.85, 99.76], duration=1100, **STATE
    ),
    *lines(
        "state-1200", "state", [99.99, 99.35, 96.28, 99.86, 99.83, 99.76], duration=1200, **STATE
    ),
    Problem("state-rectangle-7", "state", 6, 97.75, 7, 1100, 30, 6, "rectangle"),
    Problem("state-rectangle-6.5", "state", 6, 88.69, 6.5, 1100, 30, 6, "rectangle"),
    Problem("state-triangle-7", "state", 6, 95.73, 7, 1100, 30, 6, "triangle"),
]


def pulse_of(problem):
    atoms = ppd.Atoms(problem.register(), problem.hardware())
    shape = ppd.Samples if problem.task == "gate-square" else ppd.SineInterpolated

    def pulse(amplitude, detuning, phase=None):
        phase = np.pi * problem.is_gate if phase is None else ppd.Samples(phase)
        ppd.RydbergPulse(
            shape(amplitude), shape(detuning), phase, duration=problem.duration, atoms=atoms
        )

    return pulse


def fidelity_of(problem, pulse, **options):
    """The problem's figure of merit, as a function of the pulse's arguments."""
    wires = range(problem.atoms)
    basis = torch.eye(2**problem.atoms, dtype=torch.complex128)
    hadamards = reduce(np.kron, [qml.matrix(qml.H(0))] * problem.atoms)

    @qml.qnode(qml.device("pulser.diff", wires=wires, **options))
    def states(**params):
        if problem.is_gate:  # the batch of all basis states gives the unitary, transposed
            qml.StatePrep(basis, wires)
        pulse(**params)
        return qml.state()

    if problem.is_gate:
        return lambda **params: ppd.gate_fidelity(states(**params).T, hadamards)
    return lambda **params: abs(states(**params)[-1]) ** 2


def search(problem, seed, guess):
    bounds = {
        "amplitude": (0, problem.max_amplitude),
        "detuning": (-problem.max_detuning, problem.max_detuning),
    }
    if problem.task == "gate-square":
        bounds["phase"] = (-2 * np.pi, 2 * np.pi)
    guess = guess or {
        name: np.full(problem.controls, (low + high) / 2) for name, (low, high) in bounds.items()
    }
    fidelity = fidelity_of(problem, pulse_of(problem), tol=SEARCH_TOL)

    def loss(**params):
        return -torch.log(fidelity(**params) + 1e-30)  # 1 − F is flat where F is near 0

    return ppd.optimize(
        loss, guess, bounds, starts=starts_for(problem), max_steps=320, seed=seed, progress=False
    )


def starts_for(problem):
    if not problem.is_gate:
        return 9 if problem.atoms == 2 else 81
    # From five atoms on, the next smaller register's pulse is a better start than any random one.
    return {2: 54, 3: 54, 4: 27}.get(problem.atoms, 1)


def solve(chain, wanted, seed, out):
    """Solve problems in order, each from the last one's pulse; export and replay those wanted."""
    rows, guess = [], None
    for problem in chain:
        began = time.perf_counter()
        guess = search(problem, len(PROBLEMS) * seed + PROBLEMS.index(problem), guess).params
        if problem.name in wanted:
            path = out / f"{problem.name}.json"
            path.write_text(ppd.to_sequence(pulse_of(problem))(**guess).to_abstract_repr())
            replayed = fidelity_of(problem, partial(ppd.SequenceEvolution, path))()
            rows.append((problem, 100 * float(replayed), time.perf_counter() - began))
    return rows


def chains_for(wanted):
    chains = []
    for task in ("gate-square", "gate-smooth"):
        gates = [problem for problem in PROBLEMS if problem.task == task]
        largest = max((problem.atoms for problem in gates if problem.name in wanted), default=0)
        chains += [[problem for problem in gates if problem.atoms <= largest]] * bool(largest)
    return chains + [[p] for p in PROBLEMS if not p.is_gate and p.name in wanted]


def main():
    names = [problem.name for problem in PROBLEMS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for the sequences")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    # One single-threaded worker per core; they read this when they import torch and SciPy.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    chains, began, beaten = chains_for(options.only), time.perf_counter(), 0
    workers = min(len(chains), torch.get_num_threads())
    print(f"{'problem':<20} {'published %':>12} {'ours %':>9} {'seconds':>8}")
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for rows in pool.map(
            partial(solve, wanted=options.only, seed=options.seed, out=options.out), chains
        ):
            for problem, percent, seconds in rows:
                print(
                    f"{problem.name:<20} {problem.published:>12.2f} {percent:>9.3f} "
                    f"{seconds:>8.1f}",
                    flush=True,
                )
                beaten += percent >= problem.published
    total = len(set(options.only))
    print(
        f"{beaten} of {total} at or above the published figure, in "
        f"{time.perf_counter() - began:.0f} s"
    )
    return beaten < total


if __name__ == "__main__":
    sys.exit(main())
