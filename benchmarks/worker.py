"""Time one tool on one case, in a process of its own: ``worker TOOL CASE_JSON RESULT_FILE``."""

import importlib
import json
import pickle
import resource
import statistics
import sys
import time
from pathlib import Path

from benchmarks.cases import Case

_WARM_SECONDS, _LONG_SECONDS, _MOST_CALLS, _LARGEST_CHECKED = 4.0, 20.0, 1000, 16


def peak_megabytes():
    status = Path("/proc/self/status")  # unlike ru_maxrss, it does not inherit the parent's peak
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # in bytes on macOS


def main(name, case, path):
    tool = importlib.import_module(f"benchmarks.tools.{name}")
    began = time.perf_counter()
    step, final = tool.prepare(case)
    gradient = step(case.controls(0))
    result = {
        "first": time.perf_counter() - began,
        "gradient": gradient,
        "held": tool.HOLDS_SAMPLES,
    }

    # Where nothing is compiled, a long first call stands for the warm ones too.
    times, once = [], name in ("ours", "emu_sv") and result["first"] > _LONG_SECONDS
    while sum(times) < _WARM_SECONDS and len(times) < _MOST_CALLS and not once:
        values, began = case.controls(len(times) + 1), time.perf_counter()
        step(values)
        times.append(time.perf_counter() - began)
    result |= {"warm": statistics.median(times or [result["first"]]), "memory": peak_megabytes()}
    if case.atoms <= (6 if case.kind == "lindblad" else _LARGEST_CHECKED):
        result["final"] = final(case.controls(0))
    path.write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    main(sys.argv[1], Case(**json.loads(sys.argv[2])), Path(sys.argv[3]))
