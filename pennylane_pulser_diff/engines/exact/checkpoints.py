"""The states of a forward pass again, last first, in bounded memory.

Undoing dissipation amplifies rounding errors. So on the way back a density matrix is recomputed
every few decay times.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...model.limits import CHECKPOINT_BYTES

LOG_AMPLIFICATION = 9.0
"""Rounding errors may grow by e to this power between checkpoints."""


def in_reverse(
    advance: Callable[[np.ndarray, int], np.ndarray], state: np.ndarray, chunks: Sequence[int]
) -> Iterator[np.ndarray]:
    """The state after each chunk, last first. ``advance(state, chunk)`` returns a new array.

    If they do not all fit, the chunks are halved again and again, and the early ones run anew.
    """
    if len(chunks) <= max(1, CHECKPOINT_BYTES // state.nbytes):
        stored = []
        for chunk in chunks:
            state = advance(state, chunk)
            stored.append(state)
        yield from reversed(stored)
        return
    half = len(chunks) // 2
    middle = state
    for chunk in chunks[:half]:
        middle = advance(middle, chunk)
    yield from in_reverse(advance, middle, chunks[half:])
    del middle
    yield from in_reverse(advance, state, chunks[:half])
