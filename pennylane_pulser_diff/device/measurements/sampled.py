"""Measurements from shots."""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.measurements import (
    ClassicalShadowMP,
    CountsMP,
    ExpectationMP,
    MeasurementProcess,
    ShadowExpvalMP,
    Shots,
)
from pennylane.wires import Wires
from torch import Tensor

from ...model.experiment import Results
from ...model.measurements import Bitstrings, Measurement, StateVector
from ...model.steps import Wire
from ...observables.occupations import LevelMeasurement
from ...ops.queuing import unrecorded
from ...physics.values import peek
from .observables import terms_of
from .occupations import counted_bits
from .query import Context, Query
from .settings import Setting, choose_setting
from .wide import from_bits, require_room_for_outcomes, wide_bit_products

SHADOWS = ClassicalShadowMP | ShadowExpvalMP


class _Sample(NamedTuple):
    """What one bin of shots gave, for one time and one member of the batch."""

    shots: int
    bits: list[tuple[np.ndarray, Wires]]
    """For each setting, (shots, wires) and those wires."""
    state: np.ndarray | None
    """Only for classical shadows, which choose their own bases."""

    def read(self, setting: int, wires: Sequence[Wire]) -> np.ndarray:
        """(shots, wires): the bits of these wires."""
        bits, order = self.bits[setting]
        return bits[:, order.indices(list(wires))]


Estimator = Callable[[_Sample], Any]


def _estimator(
    measurement: MeasurementProcess, settings: list[Setting], context: Context
) -> Estimator:
    """How the result follows from a sample. The bases that it needs are added to ``settings``."""
    if isinstance(measurement, SHADOWS):
        if context.is_mixed or context.readout_errors is not None:
            raise DeviceError("Classical shadows are not supported under noise or channels.")
        if not context.are_qubits(context.wires):
            raise DeviceError("Classical shadows need atoms of two levels, but these have more.")
        order = Wires(list(context.wires))
        return lambda sample: measurement.process_state_with_shots(
            peek(sample.state).reshape([2] * len(order)), order, sample.shots, rng=context.rng
        )
    is_sum = isinstance(measurement.obs, qml.ops.Sum | qml.ops.SProd)
    if is_sum and isinstance(measurement, ExpectationMP):
        return _term_by_term(measurement, settings, context)
    wires = measurement.wires or context.wires
    if isinstance(measurement, LevelMeasurement):
        counted, index = counted_bits(measurement, context), choose_setting(settings, wires, [])
        return lambda sample: measurement.of_shots(sample.read(index, wires) == counted)
    if (found := wide_bit_products(measurement)) is not None:
        products, rotations = found
        index = choose_setting(settings, wires, rotations)
        return lambda sample: from_bits(measurement, products, *sample.bits[index])
    require_room_for_outcomes(measurement, len(wires))
    index = choose_setting(settings, wires, measurement.diagonalizing_gates())
    if isinstance(measurement, CountsMP):
        return lambda sample: _plain_counts(measurement.process_samples(*sample.bits[index]))
    return lambda sample: measurement.process_samples(*sample.bits[index])


def _plain_counts(counts: Mapping[Any, Any]) -> dict[Any, int]:
    """With Python's own strings and numbers, which print cleanly and go into JSON."""
    return {peek(outcome).item(): int(count) for outcome, count in counts.items()}


def _term_by_term(
    measurement: ExpectationMP, settings: list[Setting], context: Context
) -> Estimator:
    """The terms of a sum may need different bases."""
    constant, terms = np.float64(0), []
    for weight, term in terms_of(measurement.obs):
        if isinstance(term, qml.Identity):
            constant += peek(weight).real
        else:
            terms.append((peek(weight).real, _estimator(ExpectationMP(term), settings, context)))
    return lambda sample: constant + sum(weight * mean(sample) for weight, mean in terms)


def _kept_shots(shots: Shots, survival: Tensor | None, context: Context) -> list[int]:
    """For each bin, how many of its shots pass the postselection."""
    if survival is None or context.fill_shots:
        return list(shots)
    if context.shape:
        raise DeviceError(
            "Postselection would keep a different number of shots for each member of a "
            'batch or trajectory. Use postselect_mode="fill-shots".'
        )
    return [context.rng.binomial(count, min(1.0, survival.item())) for count in shots]


def _arranged(rows: list[Any], shape: tuple[int, ...]) -> Any:
    if not shape:
        return rows[0]
    if isinstance(rows[0], dict):
        return np.array(rows, object).reshape(shape).tolist()
    return np.stack(rows).reshape(*shape, *np.shape(rows[0]))


def sampled_query(
    measurements: Sequence[MeasurementProcess], shots: Shots, context: Context
) -> Query:
    """Its answer has PennyLane's nesting: by bin of shots, then by measurement."""
    settings: list[Setting] = []
    estimators = [_estimator(measurement, settings, context) for measurement in measurements]
    wires = [tuple(wire for wire in context.wires if wire in own.bases) for own in settings]
    requests: list[Measurement] = [
        Bitstrings(read, context.readout(setting.rotations), shots.total_shots, context.rng)
        for read, setting in zip(wires, settings, strict=True)
    ]
    needs_state = any(isinstance(measurement, SHADOWS) for measurement in measurements)
    if needs_state:
        requests.append(StateVector(context.wires))

    def samples(arrays: list[np.ndarray], first: int, count: int) -> list[_Sample]:
        orders = [Wires(list(read)) for read in wires]
        return [
            _Sample(
                shots=count,
                bits=[(arrays[i][row, first : first + count], o) for i, o in enumerate(orders)],
                state=arrays[-1][row] if needs_state else None,
            )
            for row in range(int(np.prod(context.shape)))
        ]

    @unrecorded()
    def answer(results: Results) -> Any:
        arrays = [peek(tensor.flatten(0, 1)) for tensor in results.values]
        counts, bins = _kept_shots(shots, results.survival, context), []
        for first, count in zip(accumulate(shots, initial=0), counts, strict=False):
            rows = samples(arrays, first, count)
            found = [_arranged(list(map(estimate, rows)), context.shape) for estimate in estimators]
            bins.append(found[0] if len(found) == 1 else tuple(found))
        return tuple(bins) if shots.has_partitioned_shots else bins[0]

    return Query(requests, answer, is_sampled=True)
