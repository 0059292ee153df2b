import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import pennylane as qml
import pulser
import pytest
import torch
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context
from matplotlib.figure import Figure

import pennylane_pulser_diff as ppd
from tests.control.searches import FORK, processes, same

GUESS = {"levels": [1.0, 1.0, 1.0], "duration": 300, "gap": 9.0}
BOUNDS = {"levels": (0, 12), "duration": (100, 900), "gap": (5, 10)}
SEARCH = {"starts": 7, "max_steps": 24, "seed": 5}


def make_loss():
    """A closure, as users write them; Dask can send it by value."""

    @qml.qnode(qml.device("pulser.diff"))
    def probabilities(levels, duration, gap):
        atoms = ppd.Atoms([[0, 0], [gap, 0]], pulser.AnalogDevice)
        ppd.RydbergPulse(ppd.Samples(levels), duration=duration, atoms=atoms)
        return qml.probs()

    return lambda levels, duration, gap: 1 - 2 * probabilities(levels, duration, gap)[1]


def rugged(x):
    return (x**2 / 10 - torch.cos(3 * x)).sum()


@pytest.mark.slow
def test_ns_micrometres_and_rates_train_together():
    loss = make_loss()
    result = ppd.optimize(loss, GUESS, BOUNDS, starts=5, seed=0)
    assert result.loss < 1e-3  # the blockade is not perfect
    assert all(abs(result.params[name] - torch.tensor(GUESS[name])).max() > 1 for name in GUESS)
    assert loss(**result.params).item() == pytest.approx(result.loss, abs=1e-14)
    assert all(
        low <= result.params[n].min() <= result.params[n].max() <= high
        for n, (low, high) in BOUNDS.items()
    )
    assert result.history[0][0] == pytest.approx(loss(**GUESS))
    assert not result.interrupted
    assert len(result.plot().axes[0].lines) == 5


def test_the_history_can_be_drawn_in_a_subfigure():
    figure = Figure()
    ax = figure.subfigures(1, 2)[1].add_subplot()
    assert ppd.optimize(lambda x: x**2, {"x": 1.0}).plot(ax) is figure
    assert len(ax.lines) == 1


def test_parameters_of_very_different_size_converge_at_once():
    result = ppd.optimize(
        lambda a, b: (a / 1e6 - 2) ** 2 + (b * 1e6 - 3) ** 2, {"a": 1e6, "b": 1e-6}, max_steps=4
    )
    assert result.loss < 1e-12


@pytest.mark.slow
def test_many_starts_leave_a_local_minimum_and_poor_ones_are_dropped():
    guess, bounds = {"x": [4.0, -4.0]}, {"x": (-6, 6)}
    assert ppd.optimize(rugged, guess, bounds).loss > 0
    assert ppd.optimize(rugged, guess, bounds, starts=100, seed=0).loss == pytest.approx(-2)

    def valley(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    result = ppd.optimize(valley, {"x": np.zeros(30)}, starts=9, max_steps=80, seed=0)
    assert sorted(len(history) - 1 for history in result.history) == [5] * 6 + [15] * 2 + [80]


def test_an_infinite_loss_on_a_bound_is_a_wall_and_a_tiny_loss_still_trains():
    walled = ppd.optimize(lambda x: x * x - torch.log(x), {"x": 5.0}, {"x": (0, 10)})
    assert walled.params["x"].item() == pytest.approx(0.5**0.5)
    assert ppd.optimize(lambda x: 1e-14 * (x - 3) ** 2, {"x": 0.0}).params[
        "x"
    ].item() == pytest.approx(3)


def test_one_sided_array_and_equal_bounds():
    bounds = {"x": ([1, -np.inf], None), "y": (2, 2)}
    result = ppd.optimize(
        lambda x, y: (x**2).sum() + y**2, {"x": [3, 3], "y": 2}, bounds, starts=4, seed=0
    )
    assert result.params["x"].tolist() == pytest.approx([1, 0], abs=1e-6)
    assert result.params["y"] == 2


def test_the_guess_is_left_alone_and_the_bar_is_quiet_off_a_terminal(capsys):
    guess = torch.tensor([1.0], requires_grad=True)
    ppd.optimize(rugged, {"x": guess}, starts=2)
    assert (guess.item(), guess.grad) == (1, None)
    assert capsys.readouterr() == ("", "")


def test_the_bar_shows_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    ppd.optimize(rugged, {"x": [1.0]}, starts=3, max_steps=20)
    assert "100%" in capsys.readouterr().err


@pytest.mark.usefixtures("terminal_ctrl_c")
@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(1)])
def test_ctrl_c_returns_the_best_so_far(executor):
    seen, resume = [], threading.Event()

    def loss(x):
        if len(seen) == 30:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            resume.wait(20)
        seen.append(rugged(x))
        return seen[-1]

    result = ppd.optimize(loss, {"x": [4.0, 1.0]}, starts=50, seed=0, executor=executor)
    values = [value.item() for value in seen]
    resume.set()
    assert result.interrupted
    assert len(values) == 30
    assert result.loss == min(values) if executor is None else result.loss in values


@pytest.mark.parametrize(
    ("fail", "reason"),
    [(lambda x: 1 // 0, "ZeroDivisionError"), (lambda x: x.sum() * np.nan, "NaN")],
)
def test_failing_starts_are_reported_and_the_others_go_on(fail, reason):
    def loss(x):
        return fail(x) if x > 3 else (x - 1) ** 2

    with pytest.warns(ppd.OptimizationWarning, match=f"of 9 starts failed.*{reason}"):
        result = ppd.optimize(loss, {"x": 4.0}, {"x": (0, 5)}, starts=9, seed=0)
    assert reason in result.failures[0]
    assert result.loss < 1e-12
    with pytest.raises(ppd.OptimizationError, match=f"All 3 start.*{reason}"):
        ppd.optimize(loss, {"x": 4.0}, {"x": (3.5, 5)}, starts=3)


def test_the_best_point_before_a_failure_is_not_lost():
    with pytest.raises(ppd.OptimizationError) as caught:
        ppd.optimize(lambda x: x.sqrt() + x, {"x": 4.0})
    assert caught.value.result.loss < 6


def test_a_parameter_without_gradient_is_reported():
    with pytest.warns(ppd.OptimizationWarning, match=r"no gradient by \['y'\]"):
        ppd.optimize(lambda x, y: x**2 + y.item(), {"x": 1.0, "y": 1.0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"x": (2, 3)}}, r"params\['x'\] holds 1, outside its bounds \[2, 3\]"),
        ({"bounds": {"y": (0, 1)}}, r"unknown name\(s\) \['y'\]"),
        ({"bounds": {"x": (3, 0)}}, "low ≤ high"),
        ({"bounds": {"x": 3}}, r"must be \(low, high\)"),
        ({"params": {"y": 1.0}}, "unexpected keyword argument 'y'"),
        ({"params": {"x": np.nan}}, "must be finite"),
        ({"params": {}}, "at least one name"),
        ({"starts": 0}, "starts must be a positive integer"),
        ({"seed": -1}, "seed must be"),
        ({"executor": 4}, "get_executor"),
        ({"vectorized": "no"}, "vectorized must be True or False"),
        ({"callback": 4}, "callback must be a function"),
        ({"checkpoint": True}, "checkpoint must be the path of a file"),
        ({"checkpoint": "file", "seed": [1, 2]}, "With a checkpoint, seed must be an integer"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ppd.optimize(rugged, **{"params": {"x": 1.0}} | options)


@pytest.fixture(scope="module")
def serial():
    return ppd.optimize(make_loss(), GUESS, BOUNDS, **SEARCH)


def importable_loss(**params):
    return make_loss()(**params)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pool",
    [
        ThreadPoolExecutor,
        partial(ProcessPoolExecutor, mp_context=FORK),
    ],
)
def test_a_seed_gives_the_same_result_on_an_executor(serial, pool):
    with pool(2) as executor:
        same(ppd.optimize(importable_loss, GUESS, BOUNDS, executor=executor, **SEARCH), serial)


@pytest.fixture(scope="module")
def dask_executor():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    # The package takes seconds to import, so the workers are forked from a process that has it.
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        get_mp_context().set_forkserver_preload(["distributed", "pennylane_pulser_diff"])
        with (
            LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
            Client(cluster) as client,
        ):
            yield client.get_executor()


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_in_mid_run(serial, dask_executor, tmp_path):
    inner, marker, calls = make_loss(), tmp_path / "killed", []

    def loss(**params):
        calls.append(None)
        if len(calls) == 3:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return inner(**params)
            os.kill(os.getpid(), signal.SIGKILL)
        return inner(**params)

    result = ppd.optimize(loss, GUESS, BOUNDS, executor=dask_executor, **SEARCH)
    assert marker.exists()
    assert not result.failures
    same(result, serial)


@pytest.mark.slow
def test_a_dask_cluster_with_batches_and_a_checkpoint(dask_executor, tmp_path):
    search = partial(
        ppd.optimize, lambda x: x * x * x * x, {"x": 2.0}, starts=4, max_steps=5, seed=0
    )
    on_dask = partial(search, vectorized=True, executor=dask_executor)
    same(on_dask(), search())
    assert on_dask(checkpoint=tmp_path / "search.json", callback=lambda _: True).stopped
    same(on_dask(checkpoint=tmp_path / "search.json"), search())


class TwoArgumentError(Exception):
    def __init__(self, where, why):
        super().__init__(f"{why} at {where}")


def valley(x):
    return (x[0] - 1) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def slope(x):
    """Its descent never raises x[0], so only a start's first point can lie above 100."""
    return x[0] + x[1] ** 4


def kills_its_worker(x):
    if x[0] > 100:
        os.kill(os.getpid(), signal.SIGKILL)
    return slope(x)


def raises_what_cannot_be_unpickled(x):
    if x[0] > 100:
        raise TwoArgumentError("x", "too large")
    return slope(x)


# With this seed start 1 lies below 100 and start 2 above.
WIDE = {"params": {"x": [-1.0, 1.0]}, "bounds": {"x": (-200, 200)}, "starts": 3, "seed": 8}


def test_a_dying_worker_loses_no_finished_start():
    with processes(1) as pool, pytest.warns(ppd.OptimizationWarning, match="executor stopped"):
        result = ppd.optimize(kills_its_worker, **WIDE, max_steps=80, executor=pool)
    first_round = ppd.optimize(slope, **WIDE, max_steps=5)
    assert list(result.failures) == [2]
    assert "BrokenProcessPool" in result.failures[2]
    for start in (0, 1):
        np.testing.assert_array_equal(result.history[start], first_round.history[start])
    assert result.loss == slope(result.params["x"]) <= result.history[0][-1]


def test_a_pool_that_never_gives_a_result_is_an_optimization_error():
    with processes(1) as pool:
        for _ in ("it breaks", "it is broken"):
            with pytest.raises(ppd.OptimizationError, match="All 1 start.*BrokenProcessPool"):
                ppd.optimize(kills_its_worker, {"x": [150.0, 0.0]}, executor=pool)
    with ThreadPoolExecutor(1) as pool:
        pass
    with pytest.raises(ppd.OptimizationError, match="All 2 start.*after shutdown"):
        ppd.optimize(valley, {"x": [0.0, 0.0]}, starts=2, executor=pool)


def test_a_pool_that_breaks_between_rounds():
    class BreaksAtTheFourthTask(ProcessPoolExecutor):
        tasks = 0

        def submit(self, *task):
            self.tasks += 1
            if self.tasks == 4:
                super().submit(os._exit, 1).exception()
            return super().submit(*task)

    pool = BreaksAtTheFourthTask(1, mp_context=FORK)
    with pool, pytest.warns(ppd.OptimizationWarning, match="executor stopped.*BrokenProcessPool"):
        result = ppd.optimize(valley, **WIDE, max_steps=80, executor=pool)
    assert result.loss == ppd.optimize(valley, **WIDE, max_steps=5).loss


def test_a_shutdown_that_cancels_the_waiting_starts():
    class ShutsDownAfterTheThirdTask(ThreadPoolExecutor):
        tasks, running, released = 0, threading.Event(), threading.Event()

        def submit(self, *task):
            future = super().submit(*task)
            self.tasks += 1
            if self.tasks == 3:
                self.running.wait()
                self.shutdown(wait=False, cancel_futures=True)
                self.released.set()
            return future

    def loss(x):
        pool.running.set()
        pool.released.wait()
        return valley(x)

    pool = ShutsDownAfterTheThirdTask(1)
    with pool, pytest.warns(ppd.OptimizationWarning, match="executor stopped"):
        result = ppd.optimize(loss, **WIDE, max_steps=80, executor=pool)
    assert "cancelled" in result.failures[1]
    assert result.loss == ppd.optimize(valley, WIDE["params"], WIDE["bounds"], max_steps=5).loss


def test_an_error_that_cannot_be_unpickled_does_not_break_the_pool():
    with processes(1) as pool, pytest.warns(ppd.OptimizationWarning, match="too large at x"):
        result = ppd.optimize(raises_what_cannot_be_unpickled, **WIDE, executor=pool)
    assert result.loss == pytest.approx(-200)
