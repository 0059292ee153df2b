"""Refuse, before allocating, what would not fit."""

from ..errors import TooLargeError
from .free_memory import free_memory

BYTES_PER_AMPLITUDE = 16

CHECKPOINT_BYTES = 2**28
"""What an engine may keep for its backward pass, beyond a few states for each pulse and gate."""
_MAX_SAMPLES = 10**7
_ALWAYS_FITS = 2**26


def _gigabytes(size: int) -> str:
    # A register of a thousand atoms has more bytes than a float can count.
    return f"{size / 1e9:.3g} GB" if size < 1e300 else f"2^{size.bit_length() - 31} GB"


def require_memory(size: int, what: str, advice: str) -> None:
    """Raise unless ``size`` bytes are free."""
    if size > _ALWAYS_FITS and size > (available := free_memory()):
        raise TooLargeError(
            f"{what} needs {_gigabytes(size)} of memory, but {_gigabytes(available)} is "
            f"available. {advice}"
        )


def require_samples(count: float, what: str) -> None:
    """Raise if a time-dependent control would have too many samples."""
    if count > _MAX_SAMPLES:
        raise TooLargeError(
            f"{what} would have {count:.3g} samples, one per ns; the limit is {_MAX_SAMPLES:.0e}. "
            "Check that the duration is in ns, or use constant pulses for the long stretches."
        )
