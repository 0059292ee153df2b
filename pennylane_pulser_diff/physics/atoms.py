"""Where the atoms are, and how strongly they interact."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pulser
import torch
from pulser.devices import Device, VirtualDevice
from pulser.register.base_register import BaseRegister
from pulser.register.mappable_reg import MappableRegister
from torch import Tensor

from ..model.levels import TRANSITIONS, Basis
from .values import Value, parameter, peek

Hardware = Device | VirtualDevice

_COINCIDENT = 1e-6  # µm; Pulser's precision for coordinates
_ROUNDING = 1e-5  # relative; lets pass single precision, and a finite difference in one entry

_DEFAULT_MAGNETIC_FIELD = (0.0, 0.0, 30.0)  # gauss; Pulser's


def require_hardware(hardware: object) -> None:
    if not isinstance(hardware, Hardware):
        raise ValueError(
            f"hardware must be a Pulser device such as pulser.AnalogDevice, not {hardware!r}."
        )


def register_positions(register: BaseRegister) -> Value:
    """A register's coordinates in the order of its ids, with their gradients if they have any."""
    points = list(register.qubits.values())
    if any(point.requires_grad for point in points):
        return torch.stack([point.as_tensor() for point in points])
    return np.array([point.as_array(detach=True) for point in points], float)


def checked_positions(positions: Value) -> Value:
    """One (N, 2) or (N, 3) array, or a batch of them, from whatever ``Atoms`` accepts."""
    if isinstance(positions, MappableRegister):
        raise ValueError(
            "positions is a mappable register, whose atoms have no places yet. Place them with "
            "build_register first."
        )
    if isinstance(positions, BaseRegister):
        positions = register_positions(positions)
    positions = parameter("positions", positions, 2)
    if positions.shape[-1] not in (2, 3):
        raise ValueError(
            "positions must have the shape (N, 2) or (N, 3), one row of coordinates per atom, "
            f"but it has the shape {tuple(positions.shape)}."
        )
    require_apart(positions)
    return positions


def checked_wires(wires: Iterable[Hashable] | int | str | None, atoms: int) -> tuple[Hashable, ...]:
    """One distinct label per atom, 0 … N − 1 by default."""
    labels = wire_labels(range(atoms) if wires is None else wires)
    are_labels = all(isinstance(label, Hashable) for label in labels)
    if not are_labels or len(labels) != atoms or len(set(labels)) != atoms:
        raise ValueError(
            f"wires must be {atoms} distinct label(s), one per atom, but it is {list(labels)}."
        )
    return labels


def wire_labels(wires: Iterable[Hashable] | int | str) -> tuple[Hashable, ...]:
    if isinstance(wires, np.ndarray | Tensor):
        wires = wires.tolist()
    return (wires,) if isinstance(wires, str) or not isinstance(wires, Iterable) else tuple(wires)


def require_apart(positions: Value) -> None:
    points = peek(positions)
    close = np.abs(points[..., :, None, :] - points[..., None, :, :]).max(-1) < _COINCIDENT
    if close.sum() > close.size // close.shape[-1]:
        *member, first, second = np.argwhere(np.triu(close, 1))[0].tolist()
        where = f" in member {member[0]} of the batch" if member else ""
        raise ValueError(
            f"positions: atoms {first} and {second} coincide at "
            f"{points[(*member, first)].tolist()} µm{where}, so their interaction is infinite. "
            "Move them apart; in training, bound the coordinates."
        )


def checked_basis(basis: object) -> Basis:
    for known in TRANSITIONS:
        if isinstance(basis, str) and basis == known:
            return known
    raise ValueError(f"basis must be one of {list(TRANSITIONS)}, but it is {basis!r}.")


def require_direction(magnetic_field: Value) -> None:
    if not np.linalg.norm(peek(magnetic_field), axis=-1).all():
        raise ValueError("magnetic_field must not be zero: the exchange depends on its direction.")


def checked_magnetic_field(
    magnetic_field: Value | None, basis: Basis, has_matrix: bool
) -> Value | None:
    """The field, if anything depends on it."""
    if basis != "XY" or has_matrix:
        if magnetic_field is not None:
            raise ValueError(
                'magnetic_field acts only with basis="XY", on the exchange that the positions '
                "give. Leave it out in any other basis, and beside interactions."
            )
        return None
    given = _DEFAULT_MAGNETIC_FIELD if magnetic_field is None else magnetic_field
    field = parameter("magnetic_field", given, 1)
    if field.shape[-1] != 3:
        raise ValueError(
            f"magnetic_field must be (x, y, z), but it has the shape {tuple(field.shape)}."
        )
    require_direction(field)
    return field


def _checked_interactions(interactions: Value, atoms: int) -> Value:
    matrix = parameter("interactions", interactions, 2)
    entries = peek(matrix).astype(float)
    if entries.shape[-2:] != (atoms, atoms):
        raise ValueError(
            f"interactions must have a row and a column for each of the {atoms} atoms, but it has "
            f"the shape {entries.shape}."
        )
    expected = (entries + entries.swapaxes(-1, -2)) / 2 * (1 - np.eye(atoms))
    if np.abs(entries - expected).max() > _ROUNDING * max(1.0, np.abs(entries).max()):
        raise ValueError(
            "interactions must be symmetric, with zeros on its diagonal. To train a free matrix m, "
            "pass m.triu(1) + m.triu(1).T."
        )
    return matrix


class Atoms:
    """A register of atoms, one per wire.

    Two Rydberg atoms interact by C6 / r⁶. In the basis ``"XY"`` they also exchange an excitation
    at the rate C3 (1 − 3 cos² θ) / r³, where θ is their angle to the magnetic field.

    Args:
        positions: A Pulser ``Register`` or ``Register3D``, or coordinates in µm of shape (N, 2) or
            (N, 3): a tensor, an array, or nested lists, which may hold trainable scalars. One
            more leading axis, on the array or on those scalars, is a batch.
        hardware: Any Pulser device. It gives C6, C3 and the bandwidth, and the limits for export.
        wires: The wire of each atom, 0 … N − 1 by default.
        basis: Which levels are |0⟩ and |1⟩: g and r for ``"ground-rydberg"``, g and h for
            ``"digital"``, u and d for ``"XY"``.
        magnetic_field: For ``"XY"``: (x, y, z) in gauss, trainable, (0, 0, 30) by default. Only
            its direction counts.
        interactions: A symmetric (N, N) matrix in rad/µs with a zero diagonal, trainable, in place
            of all that the positions give. It is the shift of rr, or for ``"XY"`` the exchange.

    Example:
        >>> ppd.Atoms([[0, 0], [8, 0]], basis="digital")
        Atoms([[0, 0], [8, 0]], hardware=MockDevice, wires=[0, 1], basis='digital')
    """

    # Atoms that version 0.1.0 pickled have no values of their own for these.
    basis: Basis = "ground-rydberg"
    magnetic_field: Value | None = None
    interactions: Value | None = None

    def __init__(
        self,
        positions: Value,
        hardware: Hardware = pulser.MockDevice,
        wires: Sequence[Hashable] | None = None,
        *,
        basis: Basis = "ground-rydberg",
        magnetic_field: Value | None = None,
        interactions: Value | None = None,
    ) -> None:
        require_hardware(hardware)
        self.positions = checked_positions(positions)
        self.hardware = hardware
        self.wires = checked_wires(wires, self.positions.shape[-2])
        self.register = positions if isinstance(positions, BaseRegister) else None
        self.basis = checked_basis(basis)
        self.magnetic_field = checked_magnetic_field(
            magnetic_field, basis, interactions is not None
        )
        if interactions is not None:
            self.interactions = _checked_interactions(interactions, len(self.wires))

    def __len__(self) -> int:
        return len(self.wires)

    def __repr__(self) -> str:
        parts = [f"hardware={self.hardware.name}", f"wires={list(self.wires)}"]
        if self.basis != "ground-rydberg":
            parts.append(f"basis={self.basis!r}")
        for name in ("magnetic_field", "interactions"):
            if (value := getattr(self, name)) is not None:
                parts.append(f"{name}={peek(value).tolist()}")
        return f"Atoms({peek(self.positions).tolist()}, {', '.join(parts)})"


def require_atoms(atoms: object) -> None:
    if not isinstance(atoms, Atoms):
        raise ValueError(
            f"atoms must be an Atoms, but it is a {type(atoms).__name__}. Use Atoms(positions)."
        )
