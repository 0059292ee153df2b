"""The exact engine."""

import math

import torch

from ...model.experiment import Experiment, Results
from ...model.limits import BYTES_PER_AMPLITUDE, CHECKPOINT_BYTES, require_memory
from ..interface import Demand, Engine, Feature
from ..loop import run_in_order
from .solve import COPIES_OF_A_STATE
from .state import ExactState
from .tensor import StateTensor


class ExactEngine(Engine):
    """Holds every amplitude. ``tol`` bounds the 2-norm error of the final state."""

    name = "exact"
    features = frozenset(Feature)
    default_tol = 1e-6
    smallest_tol = 1e-13

    def __init__(
        self, *, tol: float | None = None, torch_device: torch.device | str = "cpu"
    ) -> None:
        super().__init__(tol=tol)
        try:
            self.torch_device = torch.zeros(1, dtype=torch.complex128, device=torch_device).device
        except (AssertionError, RuntimeError, TypeError) as error:
            raise ValueError(
                f"torch_device={torch_device!r} cannot hold the state: {error}"
            ) from error

    def require_memory(self, demand: Demand) -> None:
        entries, kind = math.prod(demand.dimensions), "state vector"
        if demand.needs_density_matrix:
            entries, kind = entries**2, "density matrix"
        size = BYTES_PER_AMPLITUDE * COPIES_OF_A_STATE * demand.copies * entries
        if demand.needs_density_matrix:
            size += min(size, CHECKPOINT_BYTES)
        what, advice = f"A {kind} of {len(demand.dimensions)} wires", "Use fewer atoms and wires"
        if demand.copies > 1:
            what += f", in a batch of {demand.copies},"
            advice += ", or a smaller batch"
        if not demand.needs_density_matrix:
            advice += ', or qml.device("pulser.diff", method="mps")'
        require_memory(size, what, f"{advice}.")

    def run(self, experiment: Experiment) -> Results:
        ground = StateTensor.ground(experiment.dimensions, self.torch_device)
        return run_in_order(experiment, ExactState(ground, experiment.realizations), self.tol)
