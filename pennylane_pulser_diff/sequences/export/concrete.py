"""A parametrised sequence with values in place of its variables, built by Pulser."""

import json
import warnings
from collections.abc import Sequence

import numpy as np
import pulser
from pulser.json.abstract_repr.serializer import AbstractReprEncoder
from pulser.register.base_register import BaseRegister
from torch import Tensor

from ...errors import ExportError
from ...physics.atoms import register_positions
from ...physics.program import Decisions
from ...physics.values import peek
from ..document import Document
from ..expressions import Evaluator, Node, describe
from ..program import SequenceProgram
from ..timeline import Timeline
from .limits import ROUNDING, map_depth, require_duration, require_levels, shrinkage
from .register import hardware_register

_LISTS = ("samples", "values", "times")
_LEVELS = {"value", "start", "stop", "samples", "values", "amp_on"}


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
            f"{ticks} ns ({ticks - asked:+.4g} ns) for the clock of {clock} ns."
        )
        if abs(ticks - asked) > ROUNDING * asked and note not in self.notes:
            self.notes.append(note)
        return ticks

    def _filled(self, node: Node, key: str, clock: int) -> Node:
        if isinstance(node, list):
            return [self._filled(item, key, 1) if isinstance(item, dict) else item for item in node]
        if not isinstance(node, dict):
            return node
        if "variable" not in node and "expression" not in node:
            filled = {name: self._filled(child, name, clock) for name, child in node.items()}
            if "times" in filled and filled["times"] is None:
                filled["times"] = np.linspace(0, 1, len(filled["values"])).tolist()
            return filled
        if key in ("duration", "time"):
            return self._duration(node, clock)
        if key in ("target", "targets"):
            indices = list(self._evaluator.indices(node))
            return indices[0] if len(indices) == 1 else indices
        numbers = peek(self._evaluator.array(node))
        return numbers.ravel().tolist() if key in _LISTS else numbers.item()

    def _clip(self, wave: Node, limit: float | None, lowest: float) -> None:
        """Take off what rounding alone puts beyond the limits, in place."""
        for part in wave.get("waveforms", ()):
            self._clip(part, limit, lowest)
        for key in _LEVELS & wave.keys():
            levels = np.array(wave[key], float)
            wave[key] = (levels.clip(min=lowest) * shrinkage(levels, limit)).tolist()
        if "area" in wave:
            wave["area"] *= shrinkage(peek(self._evaluator.wave(wave).per_tick()), limit)

    def operation(self, node: Node, timeline: Timeline) -> Node:
        lane = timeline.lanes.get(node.get("channel") or node.get("dmm_name"))
        node = self._filled(node, "", lane.channel.clock_period if lane else 1)
        if lane is not None and lane.detuning_map is not None and "waveform" in node:
            depth = map_depth(lane.channel, peek(lane.detuning_map.spot_weights))
            self._clip(node["waveform"], depth, -np.inf)
        elif lane is not None:
            self._clip(node.get("amplitude", node), lane.channel.max_amp, 0.0)
            self._clip(node.get("detuning", {}), lane.channel.max_abs_detuning, -np.inf)
        return node


def _move_spots(node: Node, old: np.ndarray, new: np.ndarray) -> None:
    if new.shape[1] == 3:
        raise ExportError("Pulser cannot write a detuning map in three dimensions as JSON.")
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
        text = json.dumps(content | {"device": document.hardware}, cls=AbstractReprEncoder)
        # Rounding a duration can push a window's peak over the limit.
        _require_limits(
            Timeline(Document(text, document.hardware, register), {}, Decisions(None)), label
        )
        try:
            return pulser.Sequence.from_abstract_repr(text), substitution.notes
        except (RuntimeError, TypeError, ValueError) as error:
            raise ExportError(f"{label}, of {timeline.end(False).ticks} ns: {error}") from error
