"""Find out what ``max_bond_dim`` has cost, and warn if that is more than ``tol``.

What a pass dropped tells whether its result *may* be wrong, but can overstate the error a
hundredfold. So a pass that is in doubt is repeated with another bond, and the two are compared.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...errors import TruncationWarning, warn
from ...model.operators import PAULIS
from .readings import Expectations
from .strings import Strings
from .truncation import Truncation

_SMALLER_BOND = 3 / 4  # costs about half as much, and errs a few times more
_SMALL_BOND = 8  # up to here, twice the bond costs little and tells more


def with_another_bond(limits: Truncation) -> Truncation:
    bond = limits.max_bond
    other = 2 * bond if bond <= _SMALL_BOND else int(_SMALLER_BOND * bond)
    return replace(limits.fresh(), max_bond=other)


def local_values(sites: int) -> Expectations:
    """Each Pauli matrix on each site, and on each two that follow one another."""
    singles = [{site: pauli} for site in range(sites) for pauli in PAULIS]
    pairs = [{site: pauli, site + 1: pauli} for site in range(sites - 1) for pauli in PAULIS]
    return Expectations(Strings.of(singles + pairs, sites))


def largest_difference(pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
    """Absolute, but relative for values above one."""
    shares = (abs(one - other) / np.maximum(1, abs(one)) for one, other in pairs)
    return max((float(share.max(initial=0)) for share in shares), default=0.0)


def relative_distance(pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
    norms = [[np.linalg.norm(x) for x in (one - other, one, other)] for one, other in pairs]
    distance, *sizes = np.linalg.norm(np.reshape(norms, (-1, 3)), axis=0)
    return float(distance / max(sizes)) if distance else 0.0


def estimated_error(doubt: float, difference: float) -> float:
    """Two bonds that are both far too small may agree by chance. The weight that lacks remains."""
    return max(difference, doubt**2)


def warn_if_broken(error: float, aim: float, max_bond: int, what: str) -> None:
    if error > aim:
        warn(
            f"max_bond_dim={max_bond} is too small for this circuit: {what} may be off by up to "
            f"about {min(error, 1):.1g}, where tol aims at {aim:.1g}. Raise max_bond_dim, say "
            f"to {2 * max_bond}, until the results settle.",
            TruncationWarning,
        )
