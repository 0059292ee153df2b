"""Evolve states under a schedule. This layer knows neither PennyLane nor Pulser."""

from .evolve import DEFAULT_TOL, evolve, evolve_through, require_state_memory
from .limits import require_memory, require_samples
from .operators import from_sites, to_sites
from .schedule import Schedule

__all__ = [
    "DEFAULT_TOL",
    "Schedule",
    "evolve",
    "evolve_through",
    "from_sites",
    "require_memory",
    "require_samples",
    "require_state_memory",
    "to_sites",
]
