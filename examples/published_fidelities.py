"""Solve the 33 control problems of the PulserDiff paper from scratch, and compare fidelities.

The set-ups and published figures are those of Abramavicius et al. (Pasqal, 2025). Each figure of
ours comes from replaying the exported Pulser sequence at the default tol. A search stops as soon as
it has passed its goal.

With --free the duration and the positions train too, and the goal is 99.9% on Pulser's
AnalogDevice, both as the sequence is written and through the laser's modulator.
"""

import argparse
import math
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pennylane as qml
import pulser
import torch
from pulser.backend.remote import RemoteBackend
from pulser.channels import Rydberg

import pennylane_pulser_diff as ppd

SEARCH_TOL = 1e-2  # a bound for any state; a fidelity near its peak errs far less
MARGIN = 0.002  # percent; a search goes this far past its goal, to allow for its loose tol
MAX_STEPS = 240
ATTEMPTS = 8

FREE_GOAL = 99.9  # percent
FREE_DEVICE = pulser.AnalogDevice  # it has the paper's Rydberg level
SHORTEST_DURATION = 128  # ns; eight times the device's shortest pulse
LARGEST_OFFSET = 0.5  # µm along each axis; atoms 6.5 µm apart then stay over the device's 5 µm


@dataclass(frozen=True)
class Problem:
    """One row of the paper's tables, in µm, ns, rad/µs and percent."""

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
    free: bool = False
    """Whether the duration and the positions train too."""
    other_goal: float | None = None

    @property
    def goal(self):
        """In percent."""
        return self.other_goal or (FREE_GOAL if self.free else self.published)

    @property
    def is_gate(self):
        return self.task != "state"

    @property
    def modulations(self):
        """A free pulse must work both without and with the modulator."""
        return (False, True) if self.free else (False,)

    @property
    def duration_step(self):
        """In ns. On the real device, each square pulse must last whole periods of the clock."""
        clock = FREE_DEVICE.channels["rydberg_global"].clock_period
        return self.controls * clock if self.task == "gate-square" else clock

    @property
    def starts(self):
        if self.free or (self.is_gate and self.atoms >= 4):
            return 1  # a lone atom's pulse, or the smaller register's, beats any random start
        return 32 if self.is_gate else 16

    def register(self):
        if self.layout == "triangle":
            return pulser.Register.triangular_lattice(2, 3, self.spacing, prefix="q")
        rows = 2 if self.layout == "rectangle" else 1
        return pulser.Register.rectangle(rows, self.atoms // rows, self.spacing, prefix="q")

    def coordinates(self):
        return torch.stack([position.as_tensor() for position in self.register().qubits.values()])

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
    shape = ppd.Samples if problem.task == "gate-square" else ppd.SineInterpolated
    fixed_phase = np.pi if problem.is_gate else 0.0
    fixed = {
        "duration": problem.duration,
        "atoms": ppd.Atoms(problem.register(), problem.hardware()),
    }
    coordinates = problem.coordinates()

    def published_pulse(amplitude, detuning, phase=None, **options):
        phase = fixed_phase if phase is None else ppd.Samples(phase)
        ppd.RydbergPulse(shape(amplitude), shape(detuning), phase, **fixed, **options)

    def free_pulse(amplitude, detuning, stretch, offsets, **options):
        atoms = ppd.Atoms(stretch[..., None, None] * coordinates + offsets, FREE_DEVICE)
        ppd.RydbergPulse(shape(amplitude), shape(detuning), fixed_phase, atoms=atoms, **options)

    return free_pulse if problem.free else published_pulse


def fidelity_of(problem, pulse, **options):
    """The problem's figure of merit, as a function of the pulse's arguments or a batch of them."""
    # For a gate each atom has an idle partner, and Σ_k |k⟩|k⟩ becomes Σ_k U|k⟩ |k⟩, which lists U.
    wires, size = range(2 * problem.atoms if problem.is_gate else problem.atoms), 2**problem.atoms
    hadamards = reduce(np.kron, [qml.matrix(qml.H(0))] * problem.atoms)

    @qml.qnode(qml.device("pulser.diff", wires=wires, **options))
    def state(**params):
        if problem.is_gate:
            qml.StatePrep(np.eye(size).ravel() / size**0.5, wires)
        pulse(**params)
        return qml.state()

    def fidelity(**params):
        final = torch.as_tensor(state(**params))
        if problem.is_gate:
            return ppd.gate_fidelity(size**0.5 * final.unflatten(-1, (size, size)), hadamards)
        return abs(final[..., -1]) ** 2

    return fidelity


def published_space(problem):
    """The first guess and the bounds."""
    bounds = {
        "amplitude": (0, problem.max_amplitude),
        "detuning": (-problem.max_detuning, problem.max_detuning),
    }
    if problem.task == "gate-square":
        bounds["phase"] = (-2 * np.pi, 2 * np.pi)
    return {name: np.full(problem.controls, np.mean(pair)) for name, pair in bounds.items()}, bounds


def free_space(problem, rng):
    """The guess has the atoms far apart, and the half turn that would serve a lone atom."""
    amplitude = rng.uniform(0.7, 0.9) * problem.max_amplitude
    detuning = -amplitude if problem.is_gate else 0.0
    room = FREE_DEVICE.max_radial_distance - 2 * LARGEST_OFFSET
    widest = room / problem.coordinates().norm(dim=1).max().item()
    longest = FREE_DEVICE.max_sequence_duration // problem.duration_step * problem.duration_step
    guess = {
        "amplitude": np.full(problem.controls, amplitude),
        "detuning": np.full(problem.controls, detuning),
        "duration": 1000 * np.pi / np.hypot(amplitude, detuning),
        "stretch": widest,
        "offsets": np.zeros((problem.atoms, 2)),
    }
    bounds = {  # the device needs a wait before each change of phase, so there is none
        "amplitude": (0, problem.max_amplitude),
        "detuning": (-problem.max_detuning, problem.max_detuning),
        "duration": (SHORTEST_DURATION, longest),
        "stretch": (1, widest),
        "offsets": (-LARGEST_OFFSET, LARGEST_OFFSET),
    }
    return guess, bounds


def search(problem, smaller, rng):
    """``smaller`` is the solution for one atom fewer, or empty."""
    fidelity = fidelity_of(problem, pulse_of(problem), tol=SEARCH_TOL)

    def loss(**params):
        fidelities = torch.stack([fidelity(**params, modulation=m) for m in problem.modulations])
        losses = -torch.log(fidelities + 1e-30)  # 1 − F is flat where F is near 0
        return torch.linalg.vector_norm(losses, ord=8, dim=0)  # the worst, without its kink

    optimize = partial(
        ppd.optimize,
        loss,
        max_steps=MAX_STEPS,
        vectorized=True,
        callback=lambda best: 100 * math.exp(-best.loss) > problem.goal + MARGIN,
        progress=False,
    )
    guess, bounds = free_space(problem, rng) if problem.free else published_space(problem)
    guess |= {name: smaller[name] for name in smaller if name not in ("stretch", "offsets")}
    params = optimize(guess, bounds, starts=problem.starts, seed=rng.integers(2**32)).params
    if problem.free:  # put the duration on the device's clock, and let the rest make up for it
        duration = round(params["duration"].item() / problem.duration_step) * problem.duration_step
        params["duration"], bounds["duration"] = duration, (duration, duration)
        params = optimize(params, bounds).params
    return params


def export_and_replay(problem, params):
    """The sequence as JSON, and the fidelity in percent that it has when it is read back."""
    text = ppd.to_sequence(pulse_of(problem))(**params).to_abstract_repr()
    sequence = pulser.Sequence.from_abstract_repr(text)
    if problem.free:
        RemoteBackend.validate_sequence(sequence, mimic_qpu=True)
    replay = fidelity_of(problem, partial(ppd.SequenceEvolution, sequence))
    return text, 100 * min(replay(modulation=m).item() for m in problem.modulations)


def solve(chain, wanted, seed, out):
    """Solve problems in order, each from the last one's pulse; export and replay those wanted.

    If one misses its goal, the chain begins again from other starts.
    """
    rng = np.random.default_rng([seed, *chain[0].name.encode()])
    percent = {problem: 0.0 for problem in chain if problem.name in wanted}
    seconds = dict.fromkeys(chain, 0.0)
    for _ in range(ATTEMPTS):
        params = {}
        for position, problem in enumerate(chain):
            if all(percent[p] >= p.goal for p in chain[position:] if p in percent):
                break
            began = time.perf_counter()
            params = search(problem, params, rng)
            if problem in percent:
                text, replayed = export_and_replay(problem, params)
                if replayed > percent[problem]:
                    percent[problem] = replayed
                    (out / f"{problem.name}.json").write_text(text)
            seconds[problem] += time.perf_counter() - began
    return [(problem, percent[problem], seconds[problem]) for problem in percent]


def chains_of(problems):
    """The gates of one task are a chain, and each state stands alone."""
    gates = [[p for p in problems if p.task == task] for task in ("gate-square", "gate-smooth")]
    return gates + [[problem] for problem in problems if not problem.is_gate]


def parse_options():
    names = [problem.name for problem in PROBLEMS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for the sequences")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--free", action="store_true", help="train the duration and positions too")
    parser.add_argument(
        "--goal", type=float, metavar="PERCENT", help="aim at this fidelity instead"
    )
    options = parser.parse_args()
    if options.seed < 0:
        parser.error("--seed must not be negative")
    if options.goal is not None and not 0 < options.goal < 100:
        parser.error("--goal must lie between 0 and 100")
    return options


def main():
    options = parse_options()
    options.out.mkdir(parents=True, exist_ok=True)
    problems = [replace(p, free=options.free, other_goal=options.goal) for p in PROBLEMS]
    chains = [c for c in chains_of(problems) if any(p.name in options.only for p in c)]
    task = partial(solve, wanted=options.only, seed=options.seed, out=options.out)

    # One single-threaded worker per core; they read this when they import torch and SciPy.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    workers, began, met = min(len(chains), torch.get_num_threads()), time.perf_counter(), 0
    print(f"{'problem':<20} {'published %':>12} {'ours %':>9} {'seconds':>8}")
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for rows in pool.map(task, chains) if workers > 1 else map(task, chains):
            for problem, percent, seconds in rows:
                print(
                    f"{problem.name:<20} {problem.published:>12.2f} {percent:>9.3f} "
                    f"{seconds:>8.1f}",
                    flush=True,
                )
                met += percent >= problem.goal
    total = len(set(options.only))
    goal = f"{problems[0].goal}%" if options.free or options.goal else "the published figure"
    print(f"{met} of {total} at or above {goal}, in {time.perf_counter() - began:.0f} s")
    if met < total:
        sys.exit(1)


if __name__ == "__main__":
    main()
