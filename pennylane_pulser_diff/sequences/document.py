"""Read a sequence, from an object, JSON text or a file, into Pulser's abstract representation."""

import json
import os
import textwrap
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pulser
from pulser.exceptions.serialization import AbstractReprError
from pulser.json.abstract_repr.serializer import AbstractReprEncoder
from pulser.parametrized import ParamObj
from pulser.register.base_register import BaseRegister
from pulser.register.weight_maps import DetuningMap

from ..physics.atoms import Hardware, register_positions

Source = pulser.Sequence | str | bytes | os.PathLike[str]

_PCHIP = "PchipInterpolator"
_PULSES = ("pulse", "pulse_arbitrary_phase", "add_eom_pulse")


@dataclass(frozen=True)
class Document:
    """A sequence's JSON, with the objects that Pulser made of its device and register."""

    text: str
    hardware: Hardware
    register: BaseRegister = field(compare=False)

    @property
    def content(self) -> dict[str, Any]:
        """Shared between calls: read it, never change it."""
        return _parsed(self.text)

    @cached_property
    def positions(self) -> np.ndarray:
        return register_positions(self.register)

    @property
    def variables(self) -> dict[str, int]:
        """Each variable's size."""
        return {name: len(entry["value"]) for name, entry in self.content["variables"].items()}


@lru_cache(maxsize=32)
def _parsed(text: str) -> dict[str, Any]:
    def refuse(constant: str) -> None:
        raise ValueError(f"sequence holds {constant}. Every number in it must be finite.")

    return json.loads(text, parse_constant=refuse)


def _require_two_levels(document: Document) -> None:
    channels = {n: document.hardware.channels[i] for n, i in document.content["channels"].items()}
    pulsed = {op["channel"] for op in document.content["operations"] if op["op"] in _PULSES}
    for name, channel in channels.items():
        if channel.basis == "XY":
            raise ValueError(
                f"sequence declares the microwave channel {name!r}, which needs the XY "
                "interaction. Only ground–Rydberg sequences are supported."
            )
        if channel.basis != "ground-rydberg" and name in pulsed:
            raise ValueError(
                f"sequence has pulses on the Raman channel {name!r}, which needs a third level. "
                "Only ground–Rydberg sequences are supported."
            )


def _encoded(part: Any) -> Any:
    """Pulser's JSON for a part of a sequence, extended to valid parts for which it has none."""
    if isinstance(part, Hardware):  # slow to write at every call, and kept as an object anyway
        return part.name
    if isinstance(part, DetuningMap):
        spots = zip(part.sorted_weights.tolist(), part.sorted_coords.tolist(), strict=True)
        traps = [{"weight": w, **dict(zip("xyz", spot, strict=False))} for w, spot in spots]
        return {"traps": traps} | ({} if part.slug is None else {"slug": part.slug})
    if isinstance(part, ParamObj) and part.cls is pulser.math.round:
        return {"expression": "round", "lhs": part.args[0]}
    if isinstance(part, ParamObj) and part.cls is pulser.InterpolatedWaveform:
        given = dict(zip(("duration", "values", "times", "interpolator"), part.args, strict=False))
        given |= part.kwargs
        if given.pop("interpolator", _PCHIP) == _PCHIP and given.keys() <= {
            "duration",
            "values",
            "times",
        }:
            return {"kind": "interpolated", "times": None, **given}
        raise ValueError(f"a parametrised InterpolatedWaveform must use the plain {_PCHIP}.")
    try:
        return AbstractReprEncoder().default(part)
    except AbstractReprError:
        if not isinstance(part, pulser.InterpolatedWaveform):
            raise
        return {"kind": "custom", "samples": part.samples}


def _described(sequence: pulser.Sequence, text: str | None = None) -> Document:
    if sequence.is_register_mappable():
        raise ValueError(
            "sequence has a mappable register, whose atoms have no places yet. Place them with "
            "sequence.build(qubits=...), or make the sequence on register.build_register(...)."
        )
    if text is None:
        try:
            text = sequence.to_abstract_repr("", {"default": _encoded}, skip_validation=True)
        except Exception as error:
            advice = " Declare variables in place of trainable tensors, and pass those as values."
            advice *= "grad" in str(error)
            raise ValueError(f"Pulser cannot describe this sequence: {error}{advice}") from error
    document = Document(text, sequence.device, sequence.register)
    _require_two_levels(document)
    return document


def _violations(error: Any) -> list[Any]:
    """What a jsonschema error comes down to, in the alternative that the document is nearest to."""
    alternatives: dict[int, list[Any]] = defaultdict(list)
    for part in error.context:
        alternatives[part.relative_schema_path[0]] += _violations(part)

    def distance(found: list[Any]) -> tuple[bool, int]:
        wrong_type = any(v.validator == "type" and v.json_path == error.json_path for v in found)
        return wrong_type, len(found)

    return min(alternatives.values(), key=distance, default=[error])


def _reason(error: BaseException) -> str:
    # Pulser's schema is a choice of forms, so its own message quotes the whole document.
    if hasattr(error, "json_path"):
        first = _violations(error)[0]
        return f"at {first.json_path}, {textwrap.shorten(first.message, 300)}"
    return f"{error} {_reason(error.__cause__)}" if error.__cause__ else str(error)


@lru_cache(maxsize=32)
def _from_text(text: str) -> Document:
    try:
        _parsed(text)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"sequence is malformed JSON: {error}. Write it with Sequence.to_abstract_repr()."
        ) from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sequence = pulser.Sequence.from_abstract_repr(text)
    except Exception as error:
        reason = _reason(error)
        raise ValueError(f"sequence is JSON, but not a valid Pulser sequence: {reason}") from error
    return _described(sequence, text)


def _decoded(data: bytes) -> str:
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"sequence is malformed JSON: byte {error.start} is not {encoding}. Save it as UTF-8."
        ) from error


def read_sequence(source: Source | Document) -> Document:
    if isinstance(source, Document):
        return source
    if isinstance(source, pulser.Sequence):
        return _described(source)
    if not isinstance(source, str | bytes | os.PathLike):
        raise ValueError(
            "sequence must be a pulser.Sequence, its JSON text or a path to that, not a "
            f"{type(source).__name__}."
        )
    if isinstance(source, os.PathLike) or (
        isinstance(source, str) and not source.lstrip("\ufeff \t\r\n").startswith(("{", "["))
    ):
        try:
            source = Path(source).expanduser().read_bytes()
        except OSError as error:
            raise ValueError(
                f"sequence {str(source)[:80]!r} is neither JSON text nor a file that can be read: "
                f"{error.strerror}."
            ) from error
    return _from_text((_decoded(source) if isinstance(source, bytes) else source).lstrip("\ufeff"))
