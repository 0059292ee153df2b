"""A parametrised sequence with values in place of its variables, built by Pulser."""

import json
import warnings
from collections.abc import Sequence

import numpy as np
import pulser
from pulser.register.base_register import BaseRegister
from torch import Tensor

from ...errors import ExportError
from ...physics.atoms import register_positions
from ...physics.program import Decisions
from ...physics.values import peek
from ..expressions import Evaluator, Node, describe
from ..program import SequenceProgram
from ..timeline import Timeline
from .limits import ROUNDING, require_duration, require_levels
from .register import hardware_register

_LISTS = ("samples", "values", "times")
_LEVELS = ("value", "start", "stop", "samples", "values", "amp_on")


def _require_limits(timeline: Timeline, label: str) -> None:
    for lane in timeline.lanes.values():
        for number, (slot, light) in enumerate(lane.pulses(), 1):
            name = f"{label}: its pulse {number} on channel {lane.name!r}"
            require_duration(name, slot.end.ticks - slot.start.ticks, lane.channel)
            amplitude, detuning = peek(light.amplitude.per_tick()), peek(light.detuning.per_tick())
            require_levels(name, amplitude, detuning, lane.channel)


class _Substitution:
    def __init__(self, program: SequenceProgram, values: Sequence[Tensor], label: str) -> None:
        self._document, self._label, self.notes = program.document, label, list[str]()
        variables = dict(zip(self._document.variables, values, strict=False))
        self._evaluator = Evaluator(variables, Decisions(None))

    def _duration(self, node: Node, clock: int) -> int:
        asked = self._evaluator.number(node).item()
        ticks = round(asked) + -round(asked) % clock
        note = (
            f"{self._label}: the duration {describe(node)} of {asked:.7g} ns was rounded to "
            f"{ticks} ns "
            f"({ticks - asked:+.4g} ns) for the clock of {clock} ns."
        )
        if abs(ticks - asked) > ROUNDING * asked and note not in self.notes:
            self.notes.append(note)
        return ticks

    def _walk(self, node: Node, key: str, clock: int, limits: tuple[float, float]) -> Node:
        if isinstance(node, list):
            return [
                self._walk(entry, key, 1, limits) if isinstance(entry, dict) else entry
                for entry in node
            ]
        if not isinstance(node, dict):
            return node
        if "variable" not in node and "expression" not in node:
            return {name: self._walk(child, name, clock, limits) for name, child in node.items()}
        if key in ("duration", "time"):
            return self._duration(node, clock)
        if key in ("target", "targets"):
            indices = list(self._evaluator.indices(node))
            return indices[0] if len(indices) == 1 else indices
        numbers = peek(self._evaluator.array(node))
        # Anything beyond rounding has been refused already.
        numbers = numbers.clip(*limits) if key in _LEVELS else numbers
        return numbers.ravel().tolist() if key in _LISTS else numbers.item()

    def operation(self, node: Node, timeline: Timeline) -> Node:
        lane = timeline.lanes.get(node.get("channel") or node.get("dmm_name"))
        channel, result = lane and lane.channel, {}
        for key, child in node.items():
            limits = (-np.inf, np.inf)
            if channel and key in ("amplitude", "amp_on"):
                limits = (0.0, channel.max_amp or np.inf)
            elif channel and key == "detuning" and channel.max_abs_detuning:
                limits = (-channel.max_abs_detuning, channel.max_abs_detuning)
            result[key] = self._walk(child, key, channel.clock_period if channel else 1, limits)
        return result


def _move_spots(node: Node, old: np.ndarray, new: np.ndarray) -> None:
    for trap in node["detuning_map"]["traps"]:
        distances = np.linalg.norm(old[:, :2] - [trap["x"], trap["y"]], axis=1)
        if distances.min() < 2e-6:
            trap["x"], trap["y"] = new[distances.argmin(), :2].tolist()


def _register_nodes(register: BaseRegister) -> dict[str, Node]:
    described = json.loads(register.to_abstract_repr())
    return {key: described[key] for key in ("register", "layout") if key in described}


def concrete_sequence(
    program: SequenceProgram, values: Sequence[Tensor], label: str, with_layout: bool
) -> tuple[pulser.Sequence, list[str]]:
    """The built sequence, with all its instructions as they were, and notes on what was rounded."""
    document = program.document
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the notes say it all
        timeline = program.timeline(values, Decisions(None))
        _require_limits(timeline, label)
        substitution = _Substitution(program, values, label)
        operations = [
            substitution.operation(node, timeline) for node in document.content["operations"]
        ]

        ids = [str(atom) for atom in document.register.qubit_ids]
        register = hardware_register(
            peek(values[-1]), ids, document.hardware, document.register.layout, with_layout
        )
        for node in operations:
            if node["op"] == "config_detuning_map":
                _move_spots(node, document.positions, register_positions(register))
        content = {key: value for key, value in document.content.items() if key != "layout"}
        content |= {**_register_nodes(register), "variables": {}, "operations": operations}
        try:
            return pulser.Sequence.from_abstract_repr(json.dumps(content)), substitution.notes
        except (RuntimeError, TypeError, ValueError) as error:
            raise ExportError(f"{label}, of {timeline.end(False).ticks} ns: {error}") from error
