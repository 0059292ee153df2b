"""The matrix-product-state engine beside emu-mps."""

import sys
from dataclasses import replace

from benchmarks.sweeps import REGISTERS
from benchmarks.timing import NoResultError, Worker, race
from benchmarks.tools.ours_mps import occupations

_PEER_SECONDS = 3600
_WITHOUT_PEER = {"line-200", "5x5"}  # only there to be held against the smaller ones
_LARGEST_EXACT = 25


def _reference(case):
    """The exact engine where it fits, and else this one at a hundredth of its tol."""
    method = "exact" if case.atoms <= _LARGEST_EXACT else "mps"
    return occupations(case, method=method, tol=1e-5)


def _peer(python, case):
    """It takes minutes and compiles nothing, so its first call is the only one."""
    try:
        return Worker(python, "emu_mps", case, _PEER_SECONDS).finish()
    except NoResultError as reason:
        return reason


def report(bench):
    bench.table(
        "Matrix-product states",
        *("register", "value", "with gradient", "over value", "peak memory", "error in ⟨n⟩"),
        *("emu-mps", "its error", "over our value", "over ours with gradient"),
    )
    occupations(replace(REGISTERS["line-14"], kind="gradient"), method="mps")  # compile now
    times = {}
    for name, case in bench.chosen(REGISTERS):
        kinds = case, replace(case, kind="gradient")
        value, both = race([Worker(sys.executable, "ours_mps", kind) for kind in kinds])
        exact, times[name] = _reference(case), both["warm"]
        # A worker files what its first call returned under "gradient".
        cells = [f"{value['warm']:.3g} s", f"{both['warm']:.3g} s"]
        cells += [f"{both['warm'] / value['warm']:.1f}×", f"{both['memory']:.0f} MB"]
        cells.append(f"{abs(value['gradient'] - exact).max():.0e}")
        peer = "not run" if name in _WITHOUT_PEER else _peer(bench.peers, case)
        if isinstance(peer, dict):
            cells += [f"{peer['first']:.3g} s", f"{abs(peer['gradient'] - exact).max():.0e}"]
            cells += [f"**{peer['first'] / own['warm']:.1f}×**" for own in (value, both)]
        else:
            cells += [peer, "", "", ""]
        bench.say(name, *cells)
    if times.keys() >= {"line-50", "line-200"}:
        ratio = times["line-200"] / times["line-50"]
        bench.say(
            f"\nWith the gradient, a line of 200 takes {ratio:.1f} times as long as one of 50."
        )
