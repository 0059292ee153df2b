"""What neither solver takes on: numbers that have overflowed, and work that would not finish."""

from collections.abc import Iterable

import numpy as np
from torch import Tensor

from ...errors import TooLargeError
from ...model.schedule import Schedule

LONGEST_RUN_NS = 1e13
"""About three hours: the limit of work for dense exponentials."""
_MOST_STAGES, _MOST_UPDATES = 10**9, 10**12


def require_no_overflow(schedule: Schedule) -> None:
    for name, tensors in (
        ("duration", [schedule.lengths]),
        ("drive or detuning", schedule.controls),
        ("interaction", schedule.pair_terms),
        ("jump operator", [] if schedule.jumps is None else [schedule.jumps.abs() ** 2]),
    ):
        if not all(np.isfinite(tensor.numpy(force=True)).all() for tensor in tensors):
            raise ValueError(
                f"The pulse's {name} overflowed to NaN or infinity. Check the size of its "
                "parameters and that no two atoms nearly coincide."
            )


def _largest(tensors: Iterable[Tensor]) -> float:
    return max((tensor.abs().max().item() for tensor in tensors), default=0.0)


def require_within_work_limit(schedule: Schedule, stages: float, amplitudes: int) -> None:
    """Raise unless so many stages, each of which updates so many amplitudes, are allowed."""
    if stages <= _MOST_STAGES and stages * amplitudes <= _MOST_UPDATES:
        return
    decay = ""
    if schedule.jumps is not None:
        decay = f" Its fastest decay is {_largest([schedule.jumps]) ** 2:.3g}/µs."
    raise TooLargeError(
        f"This pulse needs {stages:.1e} stages on {amplitudes} amplitudes; the limit of work is "
        f"{_MOST_STAGES:.0e} stages and {_MOST_UPDATES:.0e} amplitude updates. Its duration is "
        f"{_largest([schedule.lengths.sum(-1)]):.4g} ns, its strongest drive or detuning "
        f"{_largest(schedule.controls):.3g} rad/µs and its strongest interaction "
        f"{_largest(schedule.pair_terms):.3g} rad/µs.{decay} Check the units (ns, rad/µs, µm), "
        "move the closest atoms apart, or raise tol."
    )
