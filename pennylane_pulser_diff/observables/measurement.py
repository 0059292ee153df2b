"""What this package's measurements share."""

from typing import Any, ClassVar

from pennylane.measurements import MeasurementProcess
from pennylane.wires import Wires

from ..physics.atoms import wire_labels


class MeasurementWithOption(MeasurementProcess):
    """It has one argument beside its wires, which PennyLane must copy, hash and compare too."""

    option: ClassVar[str]
    """The name of that argument, and of the attribute that holds it."""

    def _flatten(self) -> tuple[Any, Any]:
        return (None, None), (("wires", self.raw_wires), (self.option, getattr(self, self.option)))

    @property
    def hash(self) -> int:
        return hash((super().hash, getattr(self, self.option)))

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._flatten() == other._flatten()


def measured_wires(wires: Any) -> Wires | None:
    """None stands for all wires, which the device fills in."""
    if wires is None:
        return None
    labels = list(wire_labels(wires))
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            f"wires must name at least one wire, and each only once, but it is {labels}."
        )
    return Wires(labels)
