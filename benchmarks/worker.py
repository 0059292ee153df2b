"""One tool on one case, in a process of its own: ``worker TOOL CASE_JSON``.

It answers in pickles on its output: after the first call, after a burst of warm calls for each line
of its input, and at the input's end.
"""

import importlib
import itertools
import json
import os
import pickle
import resource
import sys
import time
from pathlib import Path

from benchmarks.cases import Case

_BURST_SECONDS, _LARGEST_CHECKED = 0.2, 16


def peak_megabytes():
    status = Path("/proc/self/status")  # unlike ru_maxrss, it does not inherit the parent's peak
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # in bytes on macOS


def answers(name, case):
    tool = importlib.import_module(f"benchmarks.tools.{name}")
    began = time.perf_counter()
    step, final = tool.prepare(case)
    gradient = step(case.controls(0))
    yield {"first": time.perf_counter() - began, "gradient": gradient, "held": tool.HOLDS_SAMPLES}

    calls = itertools.count(1)
    for _ in sys.stdin:
        times = []
        while sum(times) < _BURST_SECONDS:
            values, began = case.controls(next(calls)), time.perf_counter()
            step(values)
            times.append(time.perf_counter() - began)
        yield times

    memory = peak_megabytes()
    checked = case.atoms <= (6 if case.kind == "lindblad" else _LARGEST_CHECKED)
    yield {"memory": memory, "final": final(case.controls(0)) if checked else None}


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)  # what a tool prints must not mix with the answers
        for answer in answers(sys.argv[1], Case(**json.loads(sys.argv[2]))):
            pickle.dump(answer, pipe)
            pipe.flush()
