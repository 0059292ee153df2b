"""Bounded L-BFGS-B from many starts, of which the poor ones are dropped early."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from numbers import Integral
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..errors import OptimizationError, OptimizationWarning, warn
from ..physics.values import Value
from .descent import Descent, descend
from .result import OptimizationResult
from .search_space import Bounds, SearchSpace

_ROUND_ENDS = (1 / 16, 3 / 16, 7 / 16, 1)  # as fractions of max_steps
_FEWEST_STEPS_TO_JUDGE = 5
_SURVIVING = 1 / 3


def _rounds(max_steps: int) -> list[int]:
    ends = {min(max(round(f * max_steps), _FEWEST_STEPS_TO_JUDGE), max_steps) for f in _ROUND_ENDS}
    return np.diff([0, *sorted(ends)]).tolist()


def _require_arguments(loss: Callable[..., Any], names: Sequence[str], **counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < 1:
            raise ValueError(f"{name} must be a positive integer, but it is {count!r}.")
    if not callable(loss):
        raise ValueError(f"loss must be a function of the parameters, not {loss!r}.")
    try:
        signature = inspect.signature(loss)
    except ValueError:  # a compiled function keeps its arguments to itself
        return
    try:
        signature.bind_partial(**dict.fromkeys(names))
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ValueError(
            f"params has the names {list(names)}, which do not fit loss{signature}: {error}."
        ) from None


class _Search:
    """The starts, each as the sum of its descents so far."""

    def __init__(
        self, loss: Callable[..., Any], space: SearchSpace, points: list[np.ndarray], bar: Any
    ) -> None:
        self._loss, self._space, self._bar = loss, space, bar
        self.starts = [Descent(point) for point in points]
        self.interrupted = False

    def _show(self, steps: int, loss: float) -> None:
        if not self._bar.disable:
            best = min(loss, *(start.loss for start in self.starts))
            self._bar.set_postfix_str(f"best loss {best:.6g}", refresh=False)
            self._bar.update(steps)

    def _merge(self, index: int, descent: Descent) -> None:
        start = self.starts[index]
        start.history += descent.history[bool(start.history) :]
        if descent.loss < start.loss:
            start.point, start.loss = descent.point, descent.loss
        start.converged, start.error, start.unused = (
            descent.converged,
            descent.error,
            descent.unused,
        )
        self.interrupted |= descent.interrupted

    def run_here(self, indices: Sequence[int], steps: int) -> None:
        for index in indices:
            point = self.starts[index].point
            self._merge(
                index, descend(self._loss, self._space, point, steps, lambda x: self._show(1, x))
            )
            if self.interrupted:
                return

    def run_on(self, executor: Executor, indices: Sequence[int], steps: int) -> None:
        futures = {}
        try:
            for index in indices:
                point = self.starts[index].point
                futures[executor.submit(descend, self._loss, self._space, point, steps)] = index
            for future in as_completed(futures):
                index, error = futures[future], future.exception()
                # An error here is the executor's: a lost worker, or a loss that cannot be sent.
                descent = future.result() if error is None else Descent(np.zeros(0), error=error)
                self._merge(index, descent)
                self._show(steps, descent.loss)
                if self.interrupted:
                    return
        finally:
            for future in futures:
                future.cancel()

    def result(self) -> OptimizationResult | None:
        best = min(range(len(self.starts)), key=lambda index: self.starts[index].loss)
        if math.isinf(self.starts[best].loss):
            return None
        return OptimizationResult(
            params=self._space.values(self.starts[best].point),
            loss=self.starts[best].loss,
            history=[np.array(start.history) for start in self.starts],
            best_start=best,
            failures={
                i: f"{type(s.error).__name__}: {s.error}"
                for i, s in enumerate(self.starts)
                if s.error
            },
            interrupted=self.interrupted,
        )


def _reported(search: _Search) -> OptimizationResult:
    result, first = search.result(), search.starts[0].error
    if all(start.error for start in search.starts):
        failure = OptimizationError(
            f"All {len(search.starts)} start(s) failed, the first with {type(first).__name__}: "
            f"{first}"
        )
        failure.result = result
        raise failure from first
    if result is None:  # interrupted before there was anything to return
        raise KeyboardInterrupt
    if result.failures:
        index, reason = next(iter(result.failures.items()))
        warn(
            f"{len(result.failures)} of {len(search.starts)} starts failed; see result.failures. "
            f"Start {index}: {reason}",
            OptimizationWarning,
        )
    if unused := sorted(search.starts[result.best_start].unused):
        warn(f"The loss has no gradient by {unused}, which did not train.", OptimizationWarning)
    return result


def optimize(
    loss: Callable[..., Any],
    params: Mapping[str, Value],
    bounds: Bounds | None = None,
    *,
    starts: int = 1,
    max_steps: int = 400,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> OptimizationResult:
    """Minimise ``loss(**params)`` by L-BFGS-B on its torch gradients.

    The search has four rounds, each about twice as long as the last. After each, only the best
    third of the starts goes on. Ctrl-C returns the best point so far.

    Args:
        loss: Takes double-precision tensors by name, and returns one number.
        params: Each name's first guess, which is also the first start.
        bounds: ``(low, high)`` for any of the names; each side is None, a number or an array.
        starts: How many. Those after the first are random: uniform between two bounds, and else
            about the guess.
        max_steps: The most L-BFGS-B steps that one start takes.
        seed: For the random starts. The result does not depend on the executor.
        executor: Runs the starts side by side, for example ``client.get_executor()`` of Dask.
        progress: Show a bar, if there is a terminal or a notebook to show it in.

    Raises:
        OptimizationError: If every start raised or went NaN.
    """
    space = SearchSpace.of(params, {} if bounds is None else bounds)
    _require_arguments(loss, list(params), starts=starts, max_steps=max_steps)
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}. A Dask client "
            "gives one with client.get_executor()."
        )
    rng = np.random.default_rng(seed)
    points = [np.zeros_like(space.guess), *(space.random_point(rng) for _ in range(starts - 1))]
    rounds = [
        (math.ceil(starts * _SURVIVING**i), steps) for i, steps in enumerate(_rounds(max_steps))
    ]

    total = sum(count * steps for count, steps in rounds)
    with tqdm(total=total, unit="step", disable=None if progress else True) as bar:
        search, planned = _Search(loss, space, points, bar), 0
        try:
            for count, steps in rounds:
                alive = [i for i, start in enumerate(search.starts) if start.error is None]
                best = sorted(alive, key=lambda i: search.starts[i].loss)[:count]
                running = [i for i in sorted(best) if not search.starts[i].converged]
                if executor is None:
                    search.run_here(running, steps)
                else:
                    search.run_on(executor, running, steps)
                if search.interrupted:
                    break
                planned += count * steps
                bar.update(planned - bar.n)
        except KeyboardInterrupt:
            search.interrupted = True
    return _reported(search)
