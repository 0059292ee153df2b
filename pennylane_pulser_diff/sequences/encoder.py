"""Pulser's numbers, waveforms and pulses, parametrised or not, as nodes."""

import inspect
import operator
from collections.abc import Callable
from functools import cache
from numbers import Number
from typing import Any

import numpy as np
import pulser
from pulser.math import AbstractArray
from pulser.parametrized import Parametrized, ParamObj, Variable
from pulser.parametrized.variable import VariableItem
from torch import Tensor

from .abstract import FUNCTIONS, OPERATORS, Node
from .pulser_internals import waveform_arguments, waveform_samples
from .tensors import with_first_sample_attached

_EXPRESSIONS: dict[Any, str] = {
    **{getattr(pulser.math, name): name for name in FUNCTIONS},
    **{getattr(operator, name): name for name in OPERATORS},
    operator.truediv: "div",
}
WAVEFORM_CLASSES: dict[str, Any] = {
    "constant": pulser.ConstantWaveform,
    "ramp": pulser.RampWaveform,
    "blackman": pulser.BlackmanWaveform,
    "kaiser": pulser.KaiserWaveform,
    "interpolated": pulser.InterpolatedWaveform,
    "custom": pulser.CustomWaveform,
}
_KINDS = {cls: kind for kind, cls in WAVEFORM_CLASSES.items()}
_PCHIP = "PchipInterpolator"

LEVEL_FIELDS = ("value", "start", "stop", "area", "values", "samples")
"""The arguments that a waveform is proportional to."""


def _unwrapped(given: Any) -> Any:
    if not isinstance(given, AbstractArray):
        return given
    return given.as_tensor() if given.is_tensor else given.as_array()


def plain(given: Any) -> Any:
    """The present value as Python numbers or lists."""
    given = _unwrapped(given)
    return given.tolist() if isinstance(given, Tensor) else np.asarray(given, float).tolist()


@cache
def _parameters(function: Callable[..., Any]) -> tuple[tuple[str, ...], dict[str, Any]]:
    """A function's names for its arguments after ``self`` or ``cls``, and their defaults."""
    found = list(inspect.signature(function).parameters.values())[1:]
    defaults = {p.name: p.default for p in found if p.default is not p.empty}
    return tuple(p.name for p in found), defaults


def _named_arguments(call: ParamObj) -> dict[str, Any]:
    if inspect.isclass(call.cls):
        function, given = call.cls.__init__, call.args
    else:  # a class method, whose first argument is the class
        function, given = call.cls, call.args[1:]
    names, defaults = _parameters(function)
    return defaults | dict(zip(names, given, strict=False)) | call.kwargs


def _unsupported(given: Any) -> ValueError:
    return ValueError(
        f"The sequence's parametrised {str(given)[:80]} is none of Pulser's own expressions, "
        "waveforms or pulses, so it has no gradient. Pass sequence.build(...) instead."
    )


def _scaled(waveform: Node, factor: Node) -> Node:
    def times(node: Node) -> Node:
        return {"expression": "mul", "lhs": node, "rhs": factor}

    if waveform["kind"] == "composite":
        return waveform | {"waveforms": [_scaled(part, factor) for part in waveform["waveforms"]]}
    if "max_val" in waveform:
        return waveform | {"scale": times(waveform.get("scale", 1.0))}
    return waveform | {key: times(waveform[key]) for key in LEVEL_FIELDS if key in waveform}


def stretched(waveforms: list[Any], clock_period: int) -> list[Any]:
    """One pulse's waveforms on the clock, if one is of a class that only Pulser can stretch."""
    if isinstance(waveforms[0], Parametrized) or all(map(waveform_arguments, waveforms)):
        return waveforms
    duration = waveforms[0].duration
    if lack := -duration % clock_period:
        return [waveform.with_new_duration(duration + lack) for waveform in waveforms]
    return waveforms


class Encoder:
    """Writes nodes, and collects the tensors that they refer to."""

    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self.tensor_names: list[str] = []
        self.saw_arrays = False
        """An array, unlike a number, may be changed in place after it was read."""
        self._indices: dict[int, int] = {}

    def number(self, given: Any, name: str) -> Node:
        """A number, an array, or an expression for one. ``name`` is for messages."""
        if type(given) is float:
            return given
        is_scalar = (
            given.ndim == 0 if isinstance(given, AbstractArray) else isinstance(given, Number)
        )
        given = _unwrapped(given)
        if isinstance(given, Tensor):
            if id(given) not in self._indices:
                self._indices[id(given)] = len(self.tensors)
                self.tensors.append(given)
                self.tensor_names.append(f"the sequence's {name}")
            return {"tensor": self._indices[id(given)]}
        if not isinstance(given, Parametrized):
            self.saw_arrays |= not is_scalar
            return plain(given)
        if isinstance(given, Variable):
            return {"variable": given.name}
        if isinstance(given, VariableItem):
            key = given.key
            indices = list(range(given.var.size)[key]) if isinstance(key, slice) else key
            return {"expression": "index", "lhs": {"variable": given.var.name}, "rhs": indices}
        if not isinstance(given, ParamObj) or given.cls not in _EXPRESSIONS:
            raise _unsupported(given)
        operands = [self.number(operand, name) for operand in given.args]
        sides = dict(zip(("lhs", "rhs"), operands, strict=False))
        return {"expression": _EXPRESSIONS[given.cls], **sides}

    def rounded(self, given: Any, name: str, rounding: Callable[[float], float]) -> Node:
        """A number that Pulser rounds. A tensor gets the gradient at the rounded value."""
        node = self.number(given, name)
        if isinstance(given, Parametrized):
            return node
        present = np.asarray(plain(given)).item()
        if not isinstance(node, dict):
            return rounding(present)
        change = {"expression": "sub", "lhs": node, "rhs": present}
        return {"expression": "add", "lhs": rounding(present), "rhs": change}

    def _shape(self, kind: str, arguments: dict[str, Any]) -> Node:
        node: Node = {"kind": kind}
        for name, given in arguments.items():
            if name == "duration":
                node[name] = self.rounded(given, name, int)
            else:
                node[name] = None if given is None else self.number(given, f"{kind} {name}")
        return node

    def waveform(self, given: Any) -> Node:
        if isinstance(given, ParamObj):
            return self._parametrised_waveform(given)
        if type(given) is pulser.CompositeWaveform:
            return {"kind": "composite", "waveforms": list(map(self.waveform, given.waveforms))}
        if (arguments := waveform_arguments(given)) is not None:
            return self._shape(_KINDS[type(given)], arguments)
        return self._shape("custom", {"samples": waveform_samples(given)})

    def _parametrised_waveform(self, call: ParamObj) -> Node:
        if call.cls is operator.neg:
            return _scaled(self.waveform(call.args[0]), -1.0)
        if call.cls in (operator.mul, operator.truediv):
            factor = self.number(call.args[1], "waveform factor")
            if call.cls is operator.truediv:
                factor = {"expression": "div", "lhs": 1.0, "rhs": factor}
            return _scaled(self.waveform(call.args[0]), factor)
        if call.cls is pulser.CompositeWaveform:
            return {"kind": "composite", "waveforms": list(map(self.waveform, call.args))}
        if getattr(call.cls, "__name__", "") == "from_max_val" and call.args[0] in _KINDS:
            return self._shape(f"{_KINDS[call.args[0]]}_max", _named_arguments(call))
        if call.cls not in _KINDS:
            raise _unsupported(call)
        arguments = _named_arguments(call)
        if call.cls is pulser.InterpolatedWaveform:
            interpolator = arguments.pop("interpolator")
            if interpolator != _PCHIP or arguments.keys() != {"duration", "values", "times"}:
                raise ValueError(
                    f"A parametrised InterpolatedWaveform must use the plain {_PCHIP}. Pass "
                    "sequence.build(...) for another."
                )
        return self._shape(_KINDS[call.cls], arguments)

    def pulse(self, given: Any, clock_period: int) -> Node:
        if isinstance(given, ParamObj):
            return self._parametrised_pulse(given)
        amplitude, detuning = stretched([given.amplitude, given.detuning], clock_period)
        phase = _unwrapped(given.phase)
        if isinstance(detuning, pulser.CustomWaveform):
            samples = _unwrapped(waveform_samples(detuning))
            if attached := with_first_sample_attached(samples, phase):
                detuning, phase = pulser.CustomWaveform(attached[0]), attached[1]
        return {
            "op": "pulse",
            "amplitude": self.waveform(amplitude),
            "detuning": self.waveform(detuning),
            "phase": self.number(phase, "phase"),
            "post_phase_shift": given.post_phase_shift,
        }

    def _parametrised_pulse(self, call: ParamObj) -> Node:
        form = getattr(call.cls, "__name__", "")
        if form not in ("Pulse", "ConstantAmplitude", "ConstantDetuning", "ArbitraryPhase"):
            raise _unsupported(call)
        constant = {"ConstantAmplitude": "amplitude", "ConstantDetuning": "detuning"}.get(form)
        waveforms = ("amplitude", "phase" if form == "ArbitraryPhase" else "detuning")
        node: Node = {"op": "pulse_arbitrary_phase" if form == "ArbitraryPhase" else "pulse"}
        for name, given in _named_arguments(call).items():
            if name == constant:  # a duration of 0 is Pulser's way to borrow the other one
                node[name] = self._shape("constant", {"duration": 0, "value": given})
            elif name in waveforms:
                node[name] = self.waveform(given)
            else:
                node[name] = self.number(given, name)
        return node
