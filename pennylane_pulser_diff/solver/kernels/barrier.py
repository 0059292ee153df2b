"""A meeting point for threads inside a kernel.

numba's own thread pools are unsafe either after a fork or under concurrent callers, so the
kernels run on plain Python threads and wait for each other here.
"""

import sys
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .compiler import helper

ARRIVALS, CANCELLED = 0, 1
_SPINS_BEFORE_YIELDING = 2000
_yield_processor = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)


def new_barrier() -> np.ndarray:
    """The counters that one team of threads shares."""
    return np.zeros(2, dtype=np.int64)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


@intrinsic
def _increment(_: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        return builder.atomic_rmw("add", address, context.get_constant(types.int64, 1), "seq_cst")

    return types.int64(counters, types.intp), generate


@intrinsic
def _read(_: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, args), "acquire", 8)

    return types.int64(counters, types.intp), generate


@helper
def wait_for_team(barrier: np.ndarray, team: int) -> bool:
    """Return once all ``team`` threads have arrived, or False if the work was cancelled."""
    goal = (_increment(barrier, ARRIVALS) // team + 1) * team
    spins = 0
    while _read(barrier, ARRIVALS) < goal:
        if _read(barrier, CANCELLED):
            return False
        spins += 1
        if spins > _SPINS_BEFORE_YIELDING:
            _yield_processor()
    return True
