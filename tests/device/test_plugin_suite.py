"""PennyLane's own conformance suite for devices."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest


def outcomes(device, options, folder):
    scripts = Path(sys.executable).parent
    run = subprocess.run(
        [scripts / "pl-device-test", "--device", device, *options, "-q", "-p", "no:cacheprovider"],
        env=os.environ | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"},
        cwd=folder,
        capture_output=True,
        text=True,
    )
    summary = {
        kind: int(count) for count, kind in re.findall(r"(\d+) (\w+)", run.stdout.splitlines()[-1])
    }
    return run, summary


@pytest.mark.parametrize("options", [[], ["--shots", "20000"]])
def test_it_passes_and_skips_no_more_than_default_qubit(options, tmp_path):
    run, ours = outcomes("pulser.diff", options, tmp_path)
    assert run.returncode == 0, run.stdout[-4000:]
    theirs = outcomes("default.qubit", options, tmp_path)[1]
    assert ours["skipped"] <= theirs["skipped"]
    assert ours["passed"] >= theirs["passed"] > 300
