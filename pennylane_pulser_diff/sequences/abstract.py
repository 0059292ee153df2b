"""A sequence as immutable data, in a dialect of Pulser's abstract representation.

The nodes are Pulser's, with these differences:

- ``{"tensor": i}`` stands for the i-th tensor that the sequence holds, wherever a variable may.
- Atoms are given by their index, also in an SLM mask and in a detuning map's traps. So the text
  stays the same when the atoms move.
- ``channels`` lists the DMMs too, and the instruction that configures one has its ``dmm_name``.
- Declaring a laser's channel is an instruction, since Pulser's checks depend on when that happens.
- A waveform made by ``from_max_val`` may have a ``scale``, which leaves its duration alone.
"""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from pulser.channels.base_channel import Channel
from pulser.register.base_register import BaseRegister

from ..physics.atoms import Hardware, register_positions

Node = Any
"""A piece of the abstract representation."""
FUNCTIONS = ("ceil", "floor", "round", "sqrt", "exp", "log2", "log", "sin", "cos", "tan", "tanh")
OPERATORS = ("neg", "abs", "add", "sub", "mul", "pow", "mod")
"""With "div" and "index" these are the expressions. Pulser, torch and Python name them alike."""


@lru_cache(maxsize=64)
def parsed(text: str) -> dict[str, Any]:
    def refuse(constant: str) -> None:
        raise ValueError(f"sequence holds {constant}. Every number in it must be finite.")

    return json.loads(text, parse_constant=refuse)


def is_expression(node: Node) -> bool:
    """Whether the node is a number or an array that depends on the operation's data."""
    return isinstance(node, dict) and (
        "variable" in node or "expression" in node or "tensor" in node
    )


@dataclass(frozen=True)
class AbstractSequence:
    """A sequence's instructions as JSON, with its device and its register as Pulser's objects."""

    text: str
    hardware: Hardware
    register: BaseRegister = field(compare=False)

    @property
    def content(self) -> dict[str, Any]:
        """Shared between calls: read it, never change it."""
        return parsed(self.text)

    @property
    def operations(self) -> list[Node]:
        return self.content["operations"]

    @property
    def atom_ids(self) -> list[str]:
        return self.content["atoms"]

    @cached_property
    def positions(self) -> np.ndarray:
        return register_positions(self.register)

    @cached_property
    def variables(self) -> dict[str, int]:
        """Each variable's size."""
        return {name: entry["size"] for name, entry in self.content["variables"].items()}

    @property
    def integer_variables(self) -> set[str]:
        return {name for name, entry in self.content["variables"].items() if entry["type"] == "int"}

    @property
    def tensors(self) -> list[str]:
        """What to call each tensor that the sequence holds."""
        return self.content["tensors"]

    @property
    def channel_ids(self) -> dict[str, str]:
        """For each declared channel's name, its id on the hardware."""
        return self.content["channels"]

    @cached_property
    def channels(self) -> dict[str, Channel]:
        """The declared channels by name, the DMMs last."""
        available = {**self.hardware.channels, **self.hardware.dmm_channels}
        return {name: available[id_] for name, id_ in self.channel_ids.items()}

    def with_content(self, **entries: Node) -> Self:
        return replace(self, text=json.dumps(self.content | entries))

    @property
    def in_xy_mode(self) -> bool:
        """Pulser sets the magnetic field when it enters that mode."""
        return self.content["magnetic_field"] is not None

    def with_field_as_last_tensor(self) -> Self:
        """The sequence with one more tensor, (3,), which replaces its magnetic field."""
        node = {"tensor": len(self.tensors)}
        return self.with_content(magnetic_field=node, tensors=[*self.tensors, "magnetic_field"])

    @property
    def xy_mask(self) -> list[int]:
        """The atoms under an SLM mask in XY mode, where it takes no DMM and comes first."""
        first: Node = self.operations[0] if self.operations else {"op": None}
        return (
            first["qubits"] if first["op"] == "config_slm_mask" and "dmm_name" not in first else []
        )

    @property
    def dmm_configurations(self) -> dict[str, Node]:
        """For each DMM, the instruction that gives it a detuning map or the SLM mask."""
        configuring = ("config_detuning_map", "config_slm_mask")
        found = [node for node in self.operations if node["op"] in configuring]
        return {node["dmm_name"]: node for node in found if "dmm_name" in node}
