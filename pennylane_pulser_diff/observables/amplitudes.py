"""A few of the state's amplitudes."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.measurements import StateMP
from pennylane.wires import Wires

from ..physics.values import Value
from .measurement import MeasurementWithOption, measured_wires

Bits = tuple[int, ...]

NO_AMPLITUDES = (
    "amplitudes needs a pure state, and noise or channels make this one mixed. Measure "
    "qml.expval(qml.Projector(bits, wires)) for the probability of a bitstring."
)


def _checked_bitstrings(bitstrings: Any) -> tuple[Bits, ...]:
    given = bitstrings.tolist() if hasattr(bitstrings, "tolist") else bitstrings
    if isinstance(given, str):
        given = [given]
    try:
        rows = tuple(tuple({"0": 0, "1": 1, 0: 0, 1: 1}[bit] for bit in row) for row in given)
    except (KeyError, TypeError):
        rows = ()
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise ValueError(
            'bitstrings must be a list of equally long bitstrings, such as ["01", "10"] or '
            f"[[0, 1], [1, 0]], but it is {bitstrings!r}."
        )
    return rows


class AmplitudesMP(MeasurementWithOption, StateMP):
    """The measurement that ``amplitudes`` makes.

    As a kind of state it is refused by the shift rules, which hold only for probabilities.
    """

    _shortname = "amplitudes"
    option = "bitstrings"

    def __init__(self, bitstrings: tuple[Bits, ...], wires: Wires | None = None) -> None:
        self.bitstrings = bitstrings
        super().__init__(wires=wires)

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (len(self.bitstrings),)

    def bits_on(self, wire_order: Sequence[Hashable]) -> np.ndarray:
        """(bitstrings, wires), with the columns in this order of all the circuit's wires."""
        wires = list(self.wires or wire_order)
        if missing := [wire for wire in wire_order if wire not in wires]:
            raise DeviceError(
                f"amplitudes needs a bit for every wire of the circuit, but its wires leave out "
                f"{missing}. A part of the register has no amplitudes; use qml.probs for it."
            )
        if len(self.bitstrings[0]) != len(wires):
            raise DeviceError(
                f"The bitstrings of amplitudes have {len(self.bitstrings[0])} bits, but there are "
                f"{len(wires)} wires: {wires}."
            )
        return np.array(self.bitstrings)[:, [wires.index(wire) for wire in wire_order]]

    def process_state(self, state: Value, wire_order: Wires) -> Value:
        indices = np.ravel_multi_index(tuple(self.bits_on(wire_order).T), [2] * len(wire_order))
        return qml.math.take(state + 0j, indices, axis=qml.math.ndim(state) - 1)

    def process_density_matrix(self, density_matrix: Value, wire_order: Wires) -> Value:
        raise DeviceError(NO_AMPLITUDES)


def amplitudes(
    bitstrings: Sequence[str] | Sequence[Sequence[int]] | str,
    wires: Sequence[Hashable] | None = None,
) -> AmplitudesMP:
    """Measure ⟨b|ψ⟩ for some bitstrings b, without building the whole state.

    It gives the overlap with a target of few terms, such as a GHZ state, on any size of register.
    It needs a pure state and no shots. Its gradient is by backpropagation.

    Args:
        bitstrings: M strings such as ``"0101"``, or M lists of bits.
        wires: The wire of each bit. They must be all the circuit's wires, which is the default.

    Returns:
        A measurement whose result is complex, with the shape (M,).

    Example:
        >>> atoms = ppd.Atoms([[0, 0], [4, 0]])
        >>> @qml.qnode(qml.device("pulser.diff"))
        ... def circuit():
        ...     ppd.RydbergPulse(np.pi / np.sqrt(2), duration=1000, atoms=atoms)
        ...     return ppd.amplitudes(["01", "10"])
        >>> circuit().imag.round(3)
        array([-0.707, -0.707])
    """
    return AmplitudesMP(_checked_bitstrings(bitstrings), measured_wires(wires))
