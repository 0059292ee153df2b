"""The matrix of some steps, from the exact engine."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..engines.table import make_engine
from ..model.experiment import Experiment
from ..model.limits import require_memory
from ..model.measurements import StateVector
from ..model.steps import Preparation, Step, Wire

_BYTES_PER_ENTRY = 128  # eight complex copies, as for any state

# A matrix has no device to give a tol, and PennyLane compares matrices to 1e-8.
_ENGINE = make_engine("exact", tol=1e-8)


@dataclass(frozen=True)
class _Input:
    """The label of an extra wire that remembers in which state a wire began."""

    wire: Wire


def require_room_for_matrix(entries: int, what: str) -> None:
    advice = 'Evolve a state on qml.device("pulser.diff") instead.'
    require_memory(_BYTES_PER_ENTRY * entries, f"The matrix of {what}", advice)


def matrix_of_steps(steps: Sequence[Step], dimensions: Mapping[Wire, int]) -> Tensor:
    """(batch, 2^N, 2^N): the block on the qubit levels of wires with so many levels each.

    The steps turn Σ_k |k⟩|k⟩ into Σ_k |k⟩ U|k⟩, which lists the columns.
    """
    size = 2 ** len(dimensions)
    inputs: dict[Wire, int] = {_Input(wire): 2 for wire in dimensions}
    doubled = (*inputs, *dimensions)
    entries = size * math.prod(dimensions.values())
    require_room_for_matrix(entries, f"an evolution on {len(dimensions)} wires")
    start = Preparation(doubled, torch.eye(size, dtype=torch.complex128).reshape(1, -1))
    experiment = Experiment({**inputs, **dimensions}, [start, *steps], [StateVector(doubled)])
    (columns,) = _ENGINE.run(experiment).values
    by_wire = columns.reshape(-1, size, *dimensions.values())
    qubit_levels = [slice(2) for _ in dimensions]
    return by_wire[:, :, *qubit_levels].reshape(-1, size, size).mT
