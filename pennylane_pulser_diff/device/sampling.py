"""Measurements from shots. Each shot meets a random one of the noise's realizations."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import (
    ClassicalShadowMP,
    ExpectationMP,
    MeasurementProcess,
    ShadowExpvalMP,
    Shots,
)
from pennylane.operation import Operator
from torch import Tensor

from ..physics.values import peek
from .measure import distribution, terms_of
from .state import State

SHADOWS = ClassicalShadowMP | ShadowExpvalMP


@dataclass
class _Setting:
    """Measurements that one choice of bases serves, and that therefore share their shots."""

    bases: dict[Hashable, tuple[Operator, ...]] = field(default_factory=dict)
    rotations: list[Operator] = field(default_factory=list)
    members: list[int] = field(default_factory=list)


def _settings(
    measurements: Sequence[MeasurementProcess], wires: Sequence[Hashable]
) -> list[_Setting]:
    settings: list[_Setting] = []
    for index, measurement in enumerate(measurements):
        rotations = measurement.diagonalizing_gates()
        bases = {w: tuple(r for r in rotations if w in r.wires) for w in measurement.wires or wires}
        fitting = (s for s in settings if all(s.bases.get(w, b) == b for w, b in bases.items()))
        setting = next(fitting, None)
        if setting is None:
            settings.append(setting := _Setting())
        setting.rotations += [r for r in rotations if setting.bases.keys().isdisjoint(r.wires)]
        setting.bases |= bases
        setting.members.append(index)
    return settings


def _sample_each(
    measurements: Sequence[MeasurementProcess],
    state: State,
    readout: Tensor | None,
    bins: Sequence[int],
    rng: np.random.Generator,
) -> list[list[Any]]:
    """For each bin of shots and each measurement, a list over the flattened time and batch."""
    results: list[list[Any]] = [[[] for _ in measurements] for _ in bins]
    for setting in _settings(measurements, state.wires):
        wires = [wire for wire in state.wires if wire in setting.bases]
        rows = peek(distribution(state, setting.rotations, wires, readout).flatten(0, 1)).clip(
            min=0
        )
        order, places = qml.wires.Wires(wires), np.arange(len(wires))[::-1]
        for row in rows:
            for shots, result in zip(bins, results, strict=True):
                drawn = (
                    rng.choice(len(row), shots, p=row / row.sum()) if shots else np.zeros(0, int)
                )
                bits = drawn[:, None] >> places & 1
                for index in setting.members:
                    result[index].append(measurements[index].process_samples(bits, order))
    return results


def _parts(measurement: MeasurementProcess) -> list[tuple[Any, MeasurementProcess | None]] | None:
    """The terms of an expectation value of a sum, which may need different bases."""
    if isinstance(measurement, ExpectationMP) and isinstance(
        measurement.obs, qml.ops.Sum | qml.ops.SProd
    ):
        return [
            (peek(weight).real, None if isinstance(term, qml.Identity) else ExpectationMP(term))
            for weight, term in terms_of(measurement.obs)
        ]
    return None


def _shadow(
    measurement: MeasurementProcess, state: State, shots: int, rng: np.random.Generator
) -> list[Any]:
    order = qml.wires.Wires(list(state.wires))
    vectors = peek(state.tensor.flatten(0, 2))
    return [measurement.process_state_with_shots(v, order, shots, rng=rng) for v in vectors]


def _arranged(rows: list[Any], shape: tuple[int, ...]) -> Any:
    if not shape:
        return rows[0]
    if isinstance(rows[0], dict):
        return np.array(rows, object).reshape(shape).tolist()
    return np.stack(rows).reshape(*shape, *np.shape(rows[0]))


def sample(
    measurements: Sequence[MeasurementProcess],
    state: State,
    readout: Tensor | None,
    shots: Shots | Sequence[int],
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> list[list[Any]]:
    """For each bin of shots, each measurement's result, with ``shape`` as its leading axes."""
    bins, parts = list(shots), [_parts(measurement) for measurement in measurements]
    simple: list[MeasurementProcess] = []
    for measurement, terms in zip(measurements, parts, strict=True):
        if terms is not None:
            simple += [term for _, term in terms if term is not None]
        elif not isinstance(measurement, SHADOWS):
            simple.append(measurement)

    results = []
    for count, sampled in zip(bins, _sample_each(simple, state, readout, bins, rng), strict=True):
        found, row = iter(sampled), []
        for measurement, terms in zip(measurements, parts, strict=True):
            if terms is not None:
                ones = np.ones(int(np.prod(shape)))
                means = [w * (ones if t is None else np.array(next(found))) for w, t in terms]
                rows = list(np.sum([0 * ones, *means], axis=0))
            elif isinstance(measurement, SHADOWS):
                rows = _shadow(measurement, state, count, rng)
            else:
                rows = next(found)
            row.append(_arranged(rows, shape))
        results.append(row)
    return results
