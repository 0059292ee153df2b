"""How likely each atom, and each pair of atoms, is to be excited."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import get_args

import numpy as np
import pennylane as qml
from pennylane.measurements import ProbabilityMP, SampleMeasurement, StateMeasurement
from pennylane.wires import Wires

from ..model.levels import Level
from ..ops.queuing import unrecorded
from ..physics.values import Value
from .measurement import MeasurementWithOption, measured_wires


class LevelMeasurement(MeasurementWithOption, SampleMeasurement, StateMeasurement):
    """A mean of the projectors n_i on one level, or of their products.

    ``pulser.diff`` asks its engine for it. The ``process_*`` methods serve all other devices.
    """

    option = "level"

    def __init__(self, wires: Wires | None = None, level: Level | None = None) -> None:
        if level is not None and level not in get_args(Level):
            raise ValueError(
                f"level must be one of {list(get_args(Level))}, or None for |1⟩, but it is "
                f"{level!r}."
            )
        self.level = level
        super().__init__(wires=wires)

    @abstractmethod
    def mean(self, indicators: Value, weights: Value) -> Value:
        """The result, from n as (..., outcomes, wires) and each outcome's probability."""

    @property
    def numeric_type(self) -> type:
        return float

    def __repr__(self) -> str:
        level = "" if self.level is None else f", level={self.level!r}"
        return f"{self._shortname}(wires={self.wires.tolist()}{level})"

    def _columns(self, wire_order: Wires) -> list[int]:
        if self.level is not None:
            raise ValueError(
                f"{self} names a level, and this device knows only |0⟩ and |1⟩. Leave level out, "
                'or use qml.device("pulser.diff").'
            )
        return Wires(wire_order).indices(self.wires or wire_order)

    def _from_probabilities(self, probabilities: Value, wire_order: Wires) -> Value:
        bits = np.indices([2] * len(wire_order)).reshape(len(wire_order), -1).T
        indicators = qml.math.convert_like(bits[:, self._columns(wire_order)], probabilities)
        return self.mean(qml.math.cast_like(indicators, probabilities), probabilities)

    def process_state(self, state: Value, wire_order: Wires) -> Value:
        with unrecorded():
            probabilities = ProbabilityMP().process_state(state, wire_order)
        return self._from_probabilities(probabilities, wire_order)

    def process_density_matrix(self, density_matrix: Value, wire_order: Wires) -> Value:
        with unrecorded():
            probabilities = ProbabilityMP().process_density_matrix(density_matrix, wire_order)
        return self._from_probabilities(qml.math.real(probabilities), wire_order)

    def process_samples(
        self,
        samples: Value,
        wire_order: Wires,
        shot_range: tuple[int, int] | None = None,
        bin_size: int | None = None,
    ) -> Value:
        if bin_size is not None:
            raise ValueError(f"{self} does not take a bin_size. Use a shot vector.")
        if shot_range is not None:
            samples = samples[..., slice(*shot_range), :]
        return self.of_shots(samples[..., self._columns(wire_order)])

    def process_counts(self, counts: Mapping[str, int], wire_order: Wires) -> np.ndarray:
        bits = np.array([[int(bit) for bit in bitstring] for bitstring in counts])
        numbers = np.array(list(counts.values()))
        return self.mean(bits[:, self._columns(wire_order)], numbers / numbers.sum())

    def of_shots(self, indicators: Value) -> Value:
        """The estimate from each shot's n, (..., shots, wires)."""
        shots = indicators.shape[-2]
        return self.mean(qml.math.cast(indicators, float), np.ones(shots)) / shots


class OccupationMP(LevelMeasurement):
    """The measurement that ``occupation`` makes."""

    _shortname = "occupation"

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (len(self.wires) or num_device_wires,)

    def mean(self, indicators: Value, weights: Value) -> Value:
        return weights @ indicators


class CorrelationsMP(LevelMeasurement):
    """The measurement that ``correlations`` makes."""

    _shortname = "correlations"

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (len(self.wires) or num_device_wires,) * 2

    def mean(self, indicators: Value, weights: Value) -> Value:
        return qml.math.swapaxes(indicators, -1, -2) @ (weights[..., None] * indicators)


def occupation(
    wires: Sequence[Hashable] | Hashable | None = None, level: Level | None = None
) -> OccupationMP:
    """Measure ⟨n_i⟩, the probability that atom i is in |1⟩ or in the named level.

    It never needs all 2^N probabilities, so it suits any size of register. The device's readout
    errors apply, and with shots it is their mean. A level that no readout tells apart, such as a
    leaked one, has neither: it gives the true population, and is refused with shots.

    Args:
        wires: The atoms to measure, in the order of the result. All wires by default.
        level: One of Pulser's names: ``"g"``, ``"r"``, ``"h"``, ``"u"``, ``"d"`` or ``"x"``.

    Returns:
        A measurement whose result has the shape (N,).

    Example:
        >>> atoms = ppd.Atoms([[0, 0], [30, 0]])
        >>> @qml.qnode(qml.device("pulser.diff"))
        ... def circuit():
        ...     ppd.RydbergPulse(np.pi, duration=500, atoms=atoms, targets=[1])
        ...     return ppd.occupation()
        >>> circuit().round(3)
        array([0. , 0.5])
    """
    return OccupationMP(measured_wires(wires), level)


def correlations(
    wires: Sequence[Hashable] | Hashable | None = None, level: Level | None = None
) -> CorrelationsMP:
    """Measure ⟨n_i n_j⟩, the probability that atoms i and j are both in |1⟩ or in the named level.

    The diagonal is the ``occupation`` n, so the connected correlations are this minus n nᵀ. Shots
    and readout errors act as they do there.

    Args:
        wires: The atoms to measure, in the order of the result. All wires by default.
        level: One of Pulser's names, as for ``occupation``.

    Returns:
        A measurement whose result is symmetric, with the shape (N, N).

    Example:
        >>> atoms = ppd.Atoms([[0, 0], [4, 0]])  # blockaded: one excitation is shared
        >>> @qml.qnode(qml.device("pulser.diff"))
        ... def circuit():
        ...     ppd.RydbergPulse(np.pi / np.sqrt(2), duration=1000, atoms=atoms)
        ...     return ppd.correlations()
        >>> circuit().round(3)
        array([[0.5, 0. ],
               [0. , 0.5]])
    """
    return CorrelationsMP(measured_wires(wires), level)
