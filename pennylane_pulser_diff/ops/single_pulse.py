"""What the operations for one pulse share: all but their transition."""

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

from ..model.levels import Basis
from ..physics.atoms import Atoms, require_atoms, wire_labels
from ..physics.pulse import ROLES, PulseProgram, require_duration, warn_if_not_in_ns
from ..physics.values import Value, parameter, peek, switch
from ..physics.waveforms import Constant, FromPulser, Waveform, as_waveform
from .pulse_operation import PulseOperation


def _checked_duration(duration: Value | None, waveforms: Sequence[Waveform], name: str) -> Value:
    fixed = {
        role: waveform.values[0].shape[-1]
        for role, waveform in zip(ROLES, waveforms, strict=False)
        if isinstance(waveform, FromPulser)
    }
    if duration is None and not fixed:
        raise ValueError(f"duration is missing. Give it in ns, as in {name}(..., duration=200).")
    duration = parameter(
        "duration", float(max(fixed.values())) if duration is None else duration, 0
    )
    require_duration("duration", duration)
    warn_if_not_in_ns("duration", duration)
    if any((peek(duration).round() != count).any() for count in fixed.values()):
        raise ValueError(
            f"The durations disagree: the pulse lasts {peek(duration).tolist()} ns and its Pulser "
            f"waveforms {fixed}. Make them equal, or use Ramp, Blackman and the like, which take "
            "any duration."
        )
    return duration


def _checked_targets(targets: Any, atoms: Atoms) -> tuple[int, ...] | None:
    if targets is None:
        return None
    labels = wire_labels(targets)
    if unknown := [label for label in labels if label not in atoms.wires]:
        raise ValueError(
            f"targets names {unknown}, but the atoms' wires are {list(atoms.wires)}. Choose among "
            "those."
        )
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            f"targets must name at least one wire, and each only once, but it is {list(labels)}. "
            "For a wait, use amplitude 0."
        )
    return None if len(labels) == len(atoms) else tuple(sorted(map(atoms.wires.index, labels)))


def _checked_weights(local_detuning: Any, atoms: Atoms) -> Value:
    if not isinstance(local_detuning, tuple | list) or len(local_detuning) != 2:
        raise ValueError(
            f"local_detuning must be a pair (weights, waveform), but it is {local_detuning!r}."
        )
    weights = parameter("local_detuning's weights", local_detuning[0], 1)
    if weights.shape[-1] != len(atoms):
        raise ValueError(
            f"local_detuning's weights must have one entry for each of the {len(atoms)} atoms, "
            f"but they have the shape {tuple(weights.shape)}."
        )
    return weights


def _require_fitting_basis(atoms: Atoms, name: str, channel_basis: Basis) -> None:
    if channel_basis == "XY" and atoms.basis != "XY":
        raise ValueError(
            f"A {name} drives the levels u and d, but these atoms have the basis "
            f'{atoms.basis!r}. Use Atoms(..., basis="XY").'
        )
    if channel_basis != "XY" and atoms.basis == "XY":
        raise ValueError(
            f'A {name} cannot act on atoms with basis="XY", which have only the levels u and d. '
            "Use a MicrowavePulse, or another basis."
        )


class SinglePulse(PulseOperation):
    """One pulse on the transition that a subclass names."""

    channel_basis: ClassVar[Basis]

    def __init__(
        self,
        amplitude: Waveform | Value,
        detuning: Waveform | Value = 0,
        phase: Waveform | Value = 0,
        *,
        duration: Value | None = None,
        atoms: Atoms,
        targets: Sequence[Hashable] | Hashable | None = None,
        local_detuning: tuple[Value, Waveform | Value] | None = None,
        modulation: bool = False,
    ) -> None:
        name = type(self).__name__
        require_atoms(atoms)
        _require_fitting_basis(atoms, name, self.channel_basis)
        given, weights = [amplitude, detuning, phase], []
        if local_detuning is not None:
            weights.append(_checked_weights(local_detuning, atoms))
            given.append(local_detuning[1])
        waveforms = [as_waveform(role, value) for role, value in zip(ROLES, given, strict=False)]
        register = atoms.register
        program = PulseProgram(
            waveforms=tuple(waveform.stripped() for waveform in waveforms),
            targets=_checked_targets(targets, atoms),
            modulation=switch("modulation", modulation),
            hardware=atoms.hardware,
            atom_ids=None if register is None else tuple(map(str, register.qubit_ids)),
            layout=None if register is None else register.layout,
            basis=atoms.basis,
            channel_basis=self.channel_basis,
            has_interactions=atoms.interactions is not None,
        )
        own = [value for waveform in waveforms for value in waveform.values]
        values = [*own, _checked_duration(duration, waveforms, name), atoms.positions, *weights]
        values += [
            value for value in (atoms.interactions, atoms.magnetic_field) if value is not None
        ]
        super().__init__(values, atoms.wires, program=program)

    def _summary(self, decimals: int) -> list[str]:
        program = self.hyperparameters["program"]
        own, duration, _, _ = program.split(self.data)
        parts = []
        for symbol, shape, values in zip(
            ("Ω", "δ", "φ", "δ_j"), program.waveforms, own, strict=False
        ):
            numbers = ", ".join(self._text(value, decimals) for value in values)
            kind = "Samples" if isinstance(shape, FromPulser) else type(shape).__name__
            parts.append(
                f"{symbol}={numbers if isinstance(shape, Constant) else f'{kind}({numbers})'}"
            )
        if program.targets is not None:
            parts.append(f"targets={[self.wires[index] for index in program.targets]}")
        return [*parts, f"{self._text(duration, decimals)} ns"]
