"""Evaluate a sequence's expressions and waveforms in torch."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import pulser
import torch
from torch import Tensor

from ..physics import waveforms
from ..physics.program import Decisions
from ..physics.pulse import require_duration, warn_if_not_in_ns
from ..physics.values import peek, require_finite
from .abstract import FUNCTIONS, OPERATORS, AbstractSequence, Node, is_expression
from .clock import Time
from .sampled_waveform import SampledWaveform, Segment

_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in FUNCTIONS},
    **{name: getattr(operator, name) for name in OPERATORS},
    "div": operator.truediv,
}
_SHAPES: dict[str, tuple[waveforms.Waveform, tuple[str, ...]]] = {
    "constant": (waveforms.Constant(0), ("value",)),
    "ramp": (waveforms.Ramp(0, 0), ("start", "stop")),
    "blackman": (waveforms.Blackman(0), ("area",)),
    "kaiser": (waveforms.Kaiser(0), ("area", "beta")),
    "interpolated": (waveforms.Interpolated([0, 0]), ("values", "times")),
}


@lru_cache(maxsize=256)
def _ticks_for_peak(kind: str, *arguments: float) -> int:
    shape = pulser.BlackmanWaveform if kind == "blackman" else pulser.KaiserWaveform
    return shape.from_max_val(*arguments).duration


class Evaluator:
    """A sequence's numbers, for given values of its variables and then of its tensors."""

    def __init__(
        self, sequence: AbstractSequence, values: Sequence[Tensor], decisions: Decisions
    ) -> None:
        self._sequence, self._decisions = sequence, decisions
        self._variables = dict(zip(sequence.variables, values, strict=False))
        self._tensors = values[len(self._variables) :]
        self.times_are_fixed = True
        """Until a duration is read that depends on the values."""

    def array(self, node: Node) -> Tensor:
        if not isinstance(node, dict):
            return torch.tensor(node, dtype=torch.float64)
        if "variable" in node:
            return self._variables[node["variable"]].reshape(-1)
        if "tensor" in node:
            return self._tensors[node["tensor"]]
        name, left = node["expression"], self.array(node["lhs"])
        if name == "index":
            return left[node["rhs"]]
        result = _OPERATIONS[name](left, *([self.array(node["rhs"])] if "rhs" in node else []))
        require_finite(f"The sequence's expression {name}({describe(node['lhs'])}…)", result)
        return result

    def number(self, node: Node) -> Tensor:
        value = self.array(node)
        if value.numel() != 1:
            raise ValueError(
                f"The sequence needs one number for {describe(node)}, but has {value.numel()}."
            )
        return value.reshape(())

    def numbers(self, nodes: list[Node]) -> Tensor:
        if any(map(is_expression, nodes)):
            return torch.stack([self.number(node) for node in nodes])
        return self.array(nodes)

    def magnetic_field(self) -> Tensor:
        """(3,), in XY mode."""
        node = self._sequence.content["magnetic_field"]
        return self.array(node) if is_expression(node) else self.numbers(node)

    def indices(self, nodes: list[Node]) -> tuple[int, ...]:
        """Pulser truncates the integer variables, and then the expression."""
        if not any(map(is_expression, nodes)):
            return tuple(nodes)

        def truncated() -> tuple[int, ...]:
            integers = self._sequence.integer_variables
            variables = [
                v.trunc() if name in integers else v for name, v in self._variables.items()
            ]
            values = Evaluator(self._sequence, [*variables, *self._tensors], self._decisions)
            return tuple(int(i) for node in nodes for i in values.array(node).reshape(-1).tolist())

        return self._decisions.take(truncated)

    def duration(self, node: Node) -> Time:
        if not isinstance(node, dict):
            return Time(int(node))
        value, name = self.number(node), f"The duration {describe(node)}"
        self.times_are_fixed = False
        require_duration(name, value)
        if not self._decisions.replaying:
            warn_if_not_in_ns(name, value)
        ticks = self._decisions.take(lambda: round(value.item()))
        return Time(ticks, value - ticks)

    def waveform(self, node: Node, duration: Time | None = None) -> SampledWaveform:
        """``duration`` replaces the waveform's own, where Pulser would."""
        kind, _, by_peak = node["kind"].partition("_")
        if kind in ("custom", "composite"):
            wave = self._unstretchable(node)
            if duration is not None and duration.ticks != wave.duration.ticks:
                raise ValueError(
                    f"A {kind} waveform of {wave.duration.ticks} ns cannot be stretched to the "
                    f"{duration.ticks} ns that its channel's clock needs."
                )
            return wave
        shape, fields = _SHAPES[kind]
        read = self.array if kind == "interpolated" else self.number
        values = [read(node[name]) for name in fields if node[name] is not None]
        if duration is None and by_peak:
            arguments = [value.item() for value in (self.number(node["max_val"]), *values)]
            duration = Time(self._decisions.take(lambda: _ticks_for_peak(kind, *arguments)))
        elif duration is None:
            duration = self.duration(node["duration"])
        if "scale" in node:
            values[0] = values[0] * self.number(node["scale"])
        if kind == "interpolated":
            waveforms.Interpolated(*map(peek, values))  # for its checks
        length = torch.as_tensor(duration.ns, dtype=torch.float64)
        samples = shape.sample(max(1, duration.ticks), length, *values)[0]
        return SampledWaveform(
            (Segment(samples, duration, origin=(shape, values)),), kind == "constant"
        )

    def _unstretchable(self, node: Node) -> SampledWaveform:
        if node["kind"] == "composite":
            return SampledWaveform(
                tuple(part for entry in node["waveforms"] for part in self.waveform(entry).segments)
            )
        samples = self.array(node["samples"]).reshape(-1)
        return SampledWaveform((Segment(samples, Time(len(samples))),))


def describe(node: Node) -> str:
    """The variables that an expression depends on, for messages."""
    if names := variables_in(node):
        return ", ".join(map(repr, sorted(names)))
    return "of a tensor" if is_expression(node) else str(node)


def variables_in(node: Node) -> set[str]:
    if isinstance(node, dict) and "variable" in node:
        return {node["variable"]}
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return {
        name for child in children if isinstance(child, dict | list) for name in variables_in(child)
    }


def occurrences(node: Node, is_time: bool = False) -> Iterator[tuple[Node, bool]]:
    """Each outermost expression, and whether it gives a duration, a delay or a truncation."""
    if is_expression(node):
        yield node, is_time
    elif isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from occurrences(child, key in ("duration", "time"))
