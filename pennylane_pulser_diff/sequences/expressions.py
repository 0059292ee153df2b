"""Evaluate a sequence's expressions and waveforms in torch."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import pulser
import torch
from torch import Tensor

from ..physics import waveforms
from ..physics.held import Held
from ..physics.program import Decisions
from ..physics.pulse import require_duration, warn_if_not_in_ns
from ..physics.values import peek, require_finite
from ..solver import require_samples
from .clock import Time

Node = Any
"""A piece of Pulser's JSON."""

_UNARY = (
    "neg",
    "abs",
    "ceil",
    "floor",
    "round",
    "sqrt",
    "exp",
    "log2",
    "log",
    "sin",
    "cos",
    "tan",
    "tanh",
)
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in _UNARY},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "pow", "mod")},
    "div": operator.truediv,
}
_SHAPES: dict[str, tuple[waveforms.Waveform, tuple[str, ...]]] = {
    "constant": (waveforms.Constant(0), ("value",)),
    "ramp": (waveforms.Ramp(0, 0), ("start", "stop")),
    "blackman": (waveforms.Blackman(0), ("area",)),
    "kaiser": (waveforms.Kaiser(0), ("area", "beta")),
    "interpolated": (waveforms.Interpolated([0, 0]), ("values", "times")),
}


@dataclass(frozen=True)
class Part:
    """Equal samples over ``duration``; a constant is one sample."""

    samples: Tensor
    duration: Time
    pitch: Tensor | float | None = None
    """The length of each sample but the last, where the part was cut short."""
    origin: tuple[waveforms.Waveform, list[Tensor]] | None = None
    """The shape and values that gave the samples, for export."""


@dataclass(frozen=True)
class Wave:
    """A waveform as its parts in a row."""

    parts: tuple[Part, ...]
    is_constant: bool = False

    @classmethod
    def constant(cls, value: Tensor | float, duration: Time) -> "Wave":
        return cls((Part(torch.as_tensor(value, dtype=torch.float64).reshape(1), duration),), True)

    @property
    def duration(self) -> Time:
        return sum((part.duration for part in self.parts), Time())

    def per_tick(self) -> Tensor:
        """Pulser's samples."""
        require_samples(self.duration.ticks, "A pulse on a channel of finite bandwidth")
        return torch.cat([part.samples.expand(max(1, part.duration.ticks)) for part in self.parts])

    def held(self, start: Time) -> list[Held]:
        pieces = []
        for part in self.parts:
            end = start + part.duration
            if part.pitch is None:
                pieces.append(Held.evenly(part.samples, start.ns, part.duration.ns))
            else:
                whole = Held.evenly(part.samples, start.ns, part.pitch * len(part.samples))
                last = torch.as_tensor(end.ns, dtype=torch.float64).reshape(1)
                pieces.append(replace(whole, edges=torch.cat([whole.edges[:-1], last])))
            start = end
        return pieces

    def cut(self, duration: Time) -> "Wave":
        parts = []
        for part in self.parts:
            if duration.ticks <= part.duration.ticks:
                pitch = part.duration.ns / len(part.samples)
                parts.append(Part(part.samples[: duration.ticks], duration, pitch))
                break
            parts.append(part)
            duration = duration - part.duration
        return replace(self, parts=tuple(parts))


@lru_cache(maxsize=256)
def _ticks_for_peak(kind: str, *arguments: float) -> int:
    shape = pulser.BlackmanWaveform if kind == "blackman" else pulser.KaiserWaveform
    return shape.from_max_val(*arguments).duration


class Evaluator:
    """The sequence's numbers, for given values of its variables."""

    def __init__(self, variables: Mapping[str, Tensor], decisions: Decisions) -> None:
        self._variables, self._decisions = variables, decisions

    def array(self, node: Node) -> Tensor:
        if not isinstance(node, dict):
            return torch.tensor(node, dtype=torch.float64)
        if "variable" in node:
            return self._variables[node["variable"]].reshape(-1)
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

    def indices(self, node: Node) -> tuple[int, ...]:
        if isinstance(node, list):
            return tuple(index for entry in node for index in self.indices(entry))
        return self._decisions.take(
            lambda: tuple(self.array(node).round().long().reshape(-1).tolist())
        )

    def duration(self, node: Node) -> Time:
        if not isinstance(node, dict):
            return Time(int(node))
        value, name = self.number(node), f"The duration {describe(node)}"
        require_duration(name, value)
        if not self._decisions.replaying:
            warn_if_not_in_ns(name, value)
        ticks = self._decisions.take(lambda: round(value.item()))
        return Time(ticks, value - ticks)

    def wave(self, node: Node, duration: Time | None = None) -> Wave:
        """``duration`` replaces the waveform's own, where Pulser would."""
        kind, _, by_peak = node["kind"].partition("_")
        if kind in ("custom", "composite"):
            wave = self._fixed_wave(node)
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
        if kind == "interpolated":
            waveforms.Interpolated(
                peek(values[0]), *(sorted(peek(t)) for t in values[1:])
            )  # checks
            values = [value[values[1].argsort()] for value in values] if values[1:] else values
        length = torch.as_tensor(duration.ns, dtype=torch.float64)
        samples = shape.sample(max(1, duration.ticks), length, *values)[0]
        return Wave((Part(samples, duration, origin=(shape, values)),), kind == "constant")

    def _fixed_wave(self, node: Node) -> Wave:
        if node["kind"] == "composite":
            return Wave(
                tuple(part for entry in node["waveforms"] for part in self.wave(entry).parts)
            )
        samples = self.array(node["samples"]).reshape(-1)
        return Wave((Part(samples, Time(len(samples))),))


def describe(node: Node) -> str:
    """The variables that an expression depends on, for messages."""
    return ", ".join(map(repr, sorted(variables_in(node)))) or str(node)


def variables_in(node: Node) -> set[str]:
    if isinstance(node, dict) and "variable" in node:
        return {node["variable"]}
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return {
        name for child in children if isinstance(child, dict | list) for name in variables_in(child)
    }


def occurrences(node: Node, is_time: bool = False) -> Iterator[tuple[Node, bool]]:
    """Each outermost expression, and whether it gives a duration, a delay or a truncation."""
    if isinstance(node, dict) and ("variable" in node or "expression" in node):
        yield node, is_time
    elif isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from occurrences(child, key in ("duration", "time"))
