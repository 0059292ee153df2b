"""This package against itself: other pulses, sizes, threads, start-up, and where the time goes."""

import os
import sys
import tempfile
from dataclasses import replace

import numpy as np

from benchmarks import breakdown, peak
from benchmarks.cases import Case
from benchmarks.timing import Worker, busy_processes, in_turns, race, seconds

VARIANTS = ["phase waveform", "per-atom detuning", "trainable positions", "2D register", "sequence"]
FIRST_CALLS = {
    "2 atoms": ("ours", Case(2)),
    "then with Lindblad noise": ("ours", Case(2, "lindblad")),
    "then with three levels": ("ours_levels", Case(4, "three-level")),
    'then with method="mps"': ("ours_mps", Case(4, "gradient")),
}


def variants(bench):
    bench.table("Other pulses, against the plain one", "atoms", "plain", *VARIANTS)
    for atoms in (6, 10, 14):
        times = in_turns([Case(atoms, variant=v) for v in ["plain", *VARIANTS]])
        plain, others, sequence = times[:, :1], times[:, 1:-1], times[:, -1:]
        bench.say(
            atoms,
            seconds(np.median(plain)),
            *(f"{ratio:.2f}×" for ratio in np.median(others / plain, axis=0)),
            f"{np.median(sequence - plain) * 1e3:+.1f} ms",
        )


def limits(bench):
    bench.table("Size and stiffness", "case", "time", "peak memory")
    long = Case(4, variant="constant", duration=100_000)
    cases = {
        "18 atoms": Case(18),
        "20 atoms": Case(20),
        "24 atoms, forward only": Case(24, variant="forward"),
        "Lindblad, 10 atoms": Case(10, "lindblad"),
        "12 atoms, 1100 ns": Case(12),
        "12 atoms, 11000 ns": Case(12, duration=11_000),
        "4 atoms, constant for 100 µs": long,
        "4 atoms 2 µm apart": Case(4, spacing=2.0),
        "4 atoms 2 µm apart, constant for 100 µs": replace(long, spacing=2.0),
    }
    for label, case in bench.chosen(cases):
        (result,) = race([Worker(sys.executable, "ours", case)])
        bench.say(label, seconds(result["warm"]), f"{result['memory']:.0f} MB")


def threads(bench):
    bench.table("Threads", "case", "machine", "one", "two", "speed-up", "its middle 80%")
    cases = {f"{atoms} atoms": Case(atoms) for atoms in (14, 16, 18)}
    cases["batch of 64, 6 atoms"] = Case(6, "batch")
    for machine, busy in (("idle", 0), ("a busy process per core", os.cpu_count())):
        for label, case in bench.chosen(cases):
            with busy_processes(busy):
                one, two = in_turns([replace(case, threads=n) for n in (1, 2)], rounds=12).T
            times = map(seconds, np.median([one, two], axis=1))
            low, median, high = np.percentile(one / two, [10, 50, 90])
            bench.say(label, machine, *times, f"{median:.2f}×", f"{low:.2f}–{high:.2f}")


def startup(bench):
    bench.table(
        "From the import to the first value and gradient",
        "case",
        "empty cache",
        "later process",
    )
    with tempfile.TemporaryDirectory() as cache:
        for label, (tool, case) in FIRST_CALLS.items():
            runs = (
                Worker(sys.executable, tool, case, NUMBA_CACHE_DIR=cache).finish() for _ in range(2)
            )
            bench.say(label, *(seconds(result["first"]) for result in runs))


def profile(bench):
    bench.table("Shares of a small call", "case", *breakdown.PARTS, "one RX on default.qubit")
    cases = {"2 atoms": Case(2), "6 atoms": Case(6), "unitary, 4 atoms": Case(4, "unitary")}
    for label, case in bench.chosen(cases):
        bench.say(label, *(f"{share:.0%}" for share in breakdown.shares(case)))


def arithmetic(bench):
    bench.table("Multiply-adds per ns on one core", "atoms", "kernel", "peak", "share")
    for atoms in (6, 10, 14, 16, 20):
        rate, best = np.max(
            [(peak.kernel_rate(atoms), peak.processor_peak()) for _ in range(3)], axis=0
        )
        bench.say(atoms, f"{rate / 1e9:.1f}", f"{best / 1e9:.1f}", f"{rate / best:.0%}")
