"""PennyLane's own conformance suite for devices."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import pytest
from pennylane.devices.tests import get_device_tests

OPTIONS = [], ["--shots", "20000"]


class Outcomes:
    """A pytest plugin that notes whether each test passed."""

    def __init__(self):
        self.passed = {}

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.passed[report.nodeid] = report.passed and not hasattr(report, "wasxfail")


def has_passed(device, options, tests):
    """For each test of a run in which none failed, whether it passed or was left out."""
    os.chdir(get_device_tests())
    outcomes = Outcomes()
    settings = ["--device", device, *options, "-q", "-p", "no:cacheprovider", "--rootdir", "."]
    assert pytest.main([*tests, "--no-flaky-report", *settings], plugins=[outcomes]) == 0
    return outcomes.passed


@pytest.mark.slow
@pytest.mark.without_kernels
def test_it_passes_all_that_default_qubit_passes():
    # The suite changes global settings, so it gets a process. One serves all runs, to save imports.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        for options in OPTIONS:
            ours = process.submit(has_passed, "pulser.diff", options, ["."]).result()
            left_out = [test for test, passed in ours.items() if not passed]
            assert len(ours) - len(left_out) > 300
            assert any("jax" in test for test in ours.keys() - left_out)
            theirs = process.submit(has_passed, "default.qubit", options, left_out).result()
            assert theirs == dict.fromkeys(left_out, False)
