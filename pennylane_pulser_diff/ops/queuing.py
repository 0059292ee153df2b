"""Make operators without queuing them, safely beside other threads."""

from collections.abc import Iterator
from contextlib import contextmanager

import pennylane as qml


@contextmanager
def unrecorded() -> Iterator[None]:
    """PennyLane's queue is global, so ``stop_recording`` alone would drop gates from a circuit that
    another thread is building. Opening a queue first waits for that thread."""
    with qml.queuing.AnnotatedQueue(), qml.QueuingManager.stop_recording():
        yield
