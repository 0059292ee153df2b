"""The matrix-product-state engine."""

from numbers import Integral

import numpy as np

from ...errors import EngineError
from ...model.experiment import Experiment, Results
from ...model.limits import BYTES_PER_AMPLITUDE, require_memory
from ...model.schedule import NS_PER_US
from ...model.steps import Evolution, Gate, Preparation, Wire
from ..interface import Demand, Engine, Feature
from ..loop import run_in_order
from .chain import LEVELS
from .ordering import best_order
from .state import NotedState
from .truncation import Account, Truncation

_DEFAULT_MAX_BOND_DIM = 128

# A coarser cut would drop the states that the couplings lead into, and leave a mean field.
_LOOSEST_TOL = 1e-2
_ANY_BOND = 2**31  # more than any memory holds, and still an integer to the kernels

# At the largest bond: a state, a costate and their checkpoints, and the environments of a sweep.
_STATES_AT_WORK = 12
# Of one site's tensor: its Krylov vectors, and its products with the channels.
_CENTRES_AT_WORK = 64
_BYTES_PER_NOTED_SITE = 256  # the least that a member of a batch keeps


def _entangling_phases(experiment: Experiment) -> np.ndarray:
    """For each pair of wires, the phase that their coupling can build up."""
    index = {wire: number for number, wire in enumerate(experiment.dimensions)}
    phases = np.zeros((len(index), len(index)))
    for step in experiment.steps:
        if isinstance(step, Evolution):
            each = [
                abs(term.numpy(force=True)).max(0) * schedule.lengths.numpy(force=True).sum(1).max()
                for schedule in step.schedules
                for term in schedule.pair_terms
            ]
            own = np.max(each, axis=0) / NS_PER_US
        elif isinstance(step, Gate | Preparation) and len(step.wires) > 1:
            own = (1 - np.eye(len(step.wires))) * np.pi / (len(step.wires) - 1)
        else:
            continue
        numbers = [index[wire] for wire in step.wires]
        phases[np.ix_(numbers, numbers)] += own
    return phases


class MPSEngine(Engine):
    """Holds a matrix-product state. ``tol`` is the error aimed at in local expectation values."""

    name = "mps"
    features = frozenset({Feature.SNAPSHOTS})
    default_tol = 1e-3
    # A bond's states come from a density matrix, which resolves amplitudes down to about 1e-7.
    smallest_tol = 1e-6
    is_smooth = False  # rounding decides which of the faintest states a bond keeps

    def __init__(
        self, *, tol: float | None = None, max_bond_dim: int = _DEFAULT_MAX_BOND_DIM
    ) -> None:
        super().__init__(tol=tol)
        is_whole = isinstance(max_bond_dim, Integral) and not isinstance(max_bond_dim, bool)
        if not is_whole or max_bond_dim < 1:
            raise ValueError(
                f"max_bond_dim must be a positive integer, but it is {max_bond_dim!r}."
            )
        self.max_bond_dim = int(max_bond_dim)

    def require_memory(self, demand: Demand) -> None:
        sites = len(demand.dimensions)
        bonds = [min(self.max_bond_dim, LEVELS ** min(b, sites - b)) for b in range(sites + 1)]
        tensors = [LEVELS * bonds[site] * bonds[site + 1] for site in range(sites)]
        entries = _STATES_AT_WORK * sum(tensors) + _CENTRES_AT_WORK * max(tensors, default=0)
        what = f"A matrix-product state of {sites} wires with max_bond_dim={self.max_bond_dim}"
        require_memory(BYTES_PER_AMPLITUDE * entries, what, "Lower max_bond_dim.")
        require_memory(
            _BYTES_PER_NOTED_SITE * sites * demand.copies,
            f"A batch of {demand.copies} states of {sites} wires",
            "Use a smaller batch.",
        )

    def run(self, experiment: Experiment) -> Results:
        wires: list[Wire] = list(experiment.dimensions)
        if not wires:
            raise EngineError('method="mps" needs at least one wire, but the circuit has none.')
        order = best_order(_entangling_phases(experiment))
        site_of = {wires[atom]: site for site, atom in enumerate(order)}
        tol, max_bond = min(self.tol, _LOOSEST_TOL), min(self.max_bond_dim, _ANY_BOND)
        limits = Truncation(tol, max_bond, Account(len(wires) - 1))
        ground = NotedState([[[None]] * experiment.realizations], site_of, limits)
        return run_in_order(experiment, ground, tol)
