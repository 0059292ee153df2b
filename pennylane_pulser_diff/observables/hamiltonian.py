"""The atoms' Hamiltonian as an observable."""

from collections.abc import Sequence
from itertools import combinations

import pennylane as qml
import torch
from torch import Tensor

from ..model.levels import QUBIT_LEVELS, TRANSITIONS
from ..ops.interfaces import evaluate
from ..ops.queuing import unrecorded
from ..physics.atoms import Atoms, require_atoms
from ..physics.interactions import dipolar_exchange, from_matrix, van_der_waals
from ..physics.values import Value, parameter, peek, to_tensor


def _is_plain_zero(value: Value) -> bool:
    return isinstance(value, int | float) and value == 0


def _checked_controls(atoms: Atoms, **controls: Value) -> list[Value]:
    require_atoms(atoms)
    checked = {name: parameter(name, value, 0) for name, value in controls.items()}
    batched = [name for name, value in checked.items() if peek(value).ndim]
    for name, ndim in {"positions": 2, "magnetic_field": 1, "interactions": 2}.items():
        if peek(getattr(atoms, name)).ndim > ndim:
            batched.append(name)
    if batched:
        raise ValueError(f"An observable cannot be a batch, but {batched[0]} has a batch axis.")
    return list(checked.values())


def _pair_strengths(
    atoms: Atoms, positions: Tensor, magnetic_field: Tensor | None, matrix: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Each (N, N): the shift of two atoms in r or in u, and in XY mode the exchange."""
    none, hardware = positions.new_zeros(len(atoms), len(atoms)), atoms.hardware
    if atoms.basis == "digital":
        return none, None
    if matrix is not None:
        strengths = from_matrix(matrix)[0]
        return (none, strengths) if atoms.basis == "XY" else (strengths, None)
    shifts = van_der_waals(positions[None], hardware.interaction_coeff)[0]
    if magnetic_field is None:
        return shifts, None
    c3 = hardware.interaction_coeff_xy
    return shifts, dipolar_exchange(positions[None], c3, magnetic_field[None])[0]


def hamiltonian(
    atoms: Atoms, amplitude: Value = 0, detuning: Value = 0, phase: Value = 0
) -> qml.Hamiltonian:
    """The Hamiltonian of atoms under constant light, in rad/µs, as a sum of Pauli words:

        H = Σ_j Ω/2 (cos φ X_j + sin φ Y_j) − δ Σ_j n_j + Σ_{i<j} C6/r_ij⁶ n_i n_j.

    For atoms in the basis ``"digital"`` or ``"XY"`` it is that of a ``RamanPulse`` or a
    ``MicrowavePulse`` on their qubits. It is an ordinary PennyLane observable, and is
    differentiable in all its numbers.

    Args:
        atoms: The register.
        amplitude: Ω in rad/µs. At 0, H is diagonal, and each shot has an energy.
        detuning: δ in rad/µs.
        phase: φ in rad.

    Returns:
        A ``qml.Hamiltonian`` on ``atoms.wires``.

    Example:
        >>> atoms = ppd.Atoms([[0, 0], [10, 0]])
        >>> @qml.qnode(qml.device("pulser.diff"))
        ... def energy():
        ...     qml.BasisState([1, 1], atoms.wires)
        ...     return qml.expval(ppd.hamiltonian(atoms, detuning=2.0))
        >>> print(f"{energy():.3f}")
        1.420
    """
    controls = _checked_controls(atoms, amplitude=amplitude, detuning=detuning, phase=phase)
    wires, is_driven = atoms.wires, not _is_plain_zero(amplitude)
    given = [atoms.positions, *controls, atoms.magnetic_field, atoms.interactions]

    def coefficients(values: Sequence[Value]) -> list[Tensor]:
        """In the order of the words below."""
        positions, amplitude, detuning, phase = map(to_tensor, values[:4])
        field, matrix = (None if value is None else to_tensor(value) for value in values[4:])
        shifts, exchange = _pair_strengths(atoms, positions, field, matrix)
        first, second = torch.triu_indices(len(wires), len(wires), offset=1)
        # The signs in the projectors (1 ± Z)/2 on the level that is detuned, and that interacts.
        detuned = 1 if TRANSITIONS[atoms.basis].upper == QUBIT_LEVELS[atoms.basis][0] else -1
        interacting = 1 if atoms.basis == "XY" else -1
        parts = [
            (shifts.sum() / 8 - len(wires) * detuning / 2)[None],
            interacting * shifts.sum(1) / 4 - detuned * detuning / 2,
            shifts[first, second] / 4,
        ]
        if exchange is not None:
            parts += [exchange[first, second] / 2, exchange[first, second] / 2]
        if is_driven:
            parts.append((amplitude / 2 * phase.cos()).expand(len(wires)))
            parts.append((-detuned * amplitude / 2 * phase.sin()).expand(len(wires)))
        return [torch.cat(parts)]

    with unrecorded():
        words = [qml.Identity(wires[0]), *map(qml.Z, wires)]
        for pauli in (qml.Z, qml.X, qml.Y) if atoms.basis == "XY" else (qml.Z,):
            words += [qml.ops.Prod(*pair) for pair in combinations(map(pauli, wires), 2)]
        if is_driven:
            words += [*map(qml.X, wires), *map(qml.Y, wires)]
        (weights,) = evaluate(coefficients, given, outline=lambda: [((len(words),), float)])
        return qml.Hamiltonian(weights, words)
