"""All histories of a run as one torch operation, with its progress and its warnings."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ...errors import EngineError
from ...model.limits import CHECKPOINT_BYTES
from ..arrays import as_array
from .action import Work
from .convergence import (
    estimated_error,
    largest_difference,
    relative_distance,
    warn_if_broken,
    with_another_bond,
)
from .history import History, Probe
from .threads import one_blas_thread
from .truncation import Truncation

_QUIET_SECONDS = 3.0
_GRADIENT_TOL = 10  # times tol: the relative error that gradients aim at


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C may strike while numba hands a kernel's result back, and is then wrapped in errors."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__context__
        if cause is None:
            raise
        raise cause from None


@contextmanager
def _progress(total: int, description: str) -> Iterator[tqdm]:
    """A bar that appears only on a terminal, and only in a long run."""
    options: dict[str, Any] = {"disable": None, "delay": _QUIET_SECONDS, "leave": False}
    bar = tqdm(total=total, desc=description, unit="sweep", **options)
    with bar, one_blas_thread(), _interruptible():
        yield bar


class Run:
    """Histories that are computed one after the other, under the same limits."""

    def __init__(self, histories: Sequence[History], limits: Truncation) -> None:
        self._histories, self._limits = histories, limits
        self._cost = sum(history.cost for history in histories)
        tensors = (tensor for history in histories for tensor in history.tensors)
        self.trained = list({id(t): t for t in tensors if t.requires_grad}.values())
        is_recorded = torch.is_grad_enabled() and bool(self.trained)
        self._budget = max(1, CHECKPOINT_BYTES // max(1, self._cost)) if is_recorded else 0
        self._doubts: list[float] = []
        self._error = 0.0
        self.statistics: dict[str, float] = {}

    def values(self) -> list[dict[Probe, Tensor]]:
        """For each history, what its probes read, differentiably."""
        found = iter(_Differentiable.apply(self, *self.trained))
        # Outside torch's own frames, so that the warning points to the user's line.
        warn_if_broken(self._error, self._limits.tol, self._limits.max_bond, "local values")
        return [{probe: next(found) for probe in history.probes} for history in self._histories]

    def forward(self) -> list[np.ndarray]:
        accounts, values = [], []
        with _progress(self._cost, "evolving") as bar:
            for history in self._histories:
                truncation = self._limits.fresh()
                found = history.forward(Work(truncation, bar.update, self._budget))
                values += [found[probe] for probe in history.probes]
                accounts.append(truncation.account)
                if (doubt := truncation.account.doubt) > self._limits.tol:
                    bar.total += history.cost
                    work = Work(with_another_bond(self._limits), bar.update, 0)
                    again = History(list(found), (), history.sites).forward(work)
                    difference = largest_difference((found[key], again[key]) for key in found)
                    self._error = max(self._error, estimated_error(doubt, difference))
        self._doubts = [account.doubt for account in accounts]
        self.statistics = {
            "bond_dim": max(account.largest_bond for account in accounts),
            "discarded_weight": max(account.discarded_weight for account in accounts),
        }
        return values

    def backward(self, grad_values: Sequence[np.ndarray]) -> list[np.ndarray]:
        totals = {id(tensor): np.zeros_like(tensor.numpy(force=True)) for tensor in self.trained}
        given, aim, error = iter(grad_values), _GRADIENT_TOL * self._limits.tol, 0.0
        with _progress(self._cost, "gradient") as bar:
            for history, earlier_doubt in zip(self._histories, self._doubts, strict=True):
                own = {probe: next(given) for probe in history.probes}
                truncation = self._limits.fresh()
                found = history.backward(own, Work(truncation, bar.update, 0))
                for key, gradient in found.items():
                    totals[key] += gradient
                if (doubt := earlier_doubt + truncation.account.doubt) > aim:
                    bar.total += 2 * history.cost
                    work = Work(with_another_bond(self._limits), bar.update, self._budget)
                    repeated = History(history.probes, (), history.sites)
                    repeated.forward(work)
                    again = repeated.backward(own, work)
                    distance = relative_distance((found[key], again[key]) for key in again)
                    error = max(error, estimated_error(doubt, distance))
        warn_if_broken(error, aim, self._limits.max_bond, "the gradient, relative to its size,")
        return list(totals.values())


class _FirstOrderOnly(torch.autograd.Function):
    """A gradient, tied to what it depends on so that nobody takes it for a constant."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        raise EngineError(
            'method="mps" does not support second derivatives by backpropagation. Use '
            'method="exact", or take differences of gradients.'
        )


class _Differentiable(torch.autograd.Function):
    """A run's trained tensors → the value of each probe of each history."""

    @staticmethod
    def forward(ctx: Any, run: Run, *trained: Tensor) -> tuple[Tensor, ...]:
        ctx.run = run
        ctx.save_for_backward(*trained)
        return tuple(map(torch.from_numpy, run.forward()))

    @staticmethod
    def backward(ctx: Any, *grad_values: Tensor) -> tuple[Tensor | None, ...]:
        trained = ctx.saved_tensors  # raises if one has been changed in place
        given = [as_array(gradient) for gradient in grad_values]
        if all(np.isfinite(gradient).all() for gradient in given):
            gradients = list(map(torch.from_numpy, ctx.run.backward(given)))
        else:
            gradients = [torch.full_like(tensor, torch.nan) for tensor in trained]
        if torch.is_grad_enabled():
            gradients = [_FirstOrderOnly.apply(g, *trained, *grad_values) for g in gradients]
        return (None, *gradients)
