"""Pulser's noise model, applied to exposures."""

import math
import zlib
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import fields, replace

import numpy as np
import torch
from pulser import NoiseModel
from pulser.constants import KB, KEFF, MASS, TRAP_WAVELENGTH
from torch import Tensor

from ..solver import Schedule, require_memory, require_samples
from .atoms import interactions
from .exposure import Beam, Exposure

_DISSIPATIVE = {"dephasing", "relaxation", "depolarizing", "eff_noise"}
_MODELLED = _DISSIPATIVE | {
    *("doppler", "amplitude", "detuning", "register", "SPAM", "dmm_sigma", "dmm_crosstalk")
}
_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _jump_operators(model: NoiseModel) -> list[np.ndarray]:
    """In the order (ground, Rydberg). Hyperfine dephasing acts on neither level."""
    rates = [2 * model.dephasing_rate, model.relaxation_rate, *[model.depolarizing_rate / 4] * 3]
    operators = [np.diag([0, 1]), np.array([[0, 1], [0, 0]]), *_PAULIS]
    rates += model.eff_noise_rates
    for given in model.eff_noise_opers:
        operator = np.array(given, complex)
        if operator.shape != (2, 2):
            raise ValueError(
                f"noise: eff_noise_opers must be 2 × 2, in Pulser's order (r, g), but one has the "
                f"shape {operator.shape}. A third level is not modelled."
            )
        operators.append(operator[::-1, ::-1])
    return [math.sqrt(rate) * op for rate, op in zip(rates, operators, strict=True) if rate]


def _dissipator(jumps: list[np.ndarray]) -> Tensor | None:
    if not jumps:
        return None
    one, loss = np.eye(2), sum(jump.conj().T @ jump for jump in jumps)
    gain = sum(np.kron(jump, jump.conj()) for jump in jumps)
    return torch.tensor(gain - (np.kron(loss, one) + np.kron(one, np.conj(loss))) / 2 + 0j)


def _position_sigmas(model: NoiseModel) -> list[float]:
    """In µm, as Pulser's emulator has them. Its ``get_noise_table`` is a thousand times lower."""
    assert model.trap_depth is not None
    across = model.trap_waist * math.sqrt(model.temperature / model.trap_depth) / 2
    return [across, across, across * math.sqrt(2) * math.pi * model.trap_waist / TRAP_WAVELENGTH]


class Noise:
    """A ``pulser.NoiseModel``, checked and sorted into what the simulator needs."""

    def __init__(self, model: NoiseModel | None, realizations: int) -> None:
        model = NoiseModel() if model is None else model
        if not isinstance(model, NoiseModel):
            raise ValueError(f"noise must be a pulser.NoiseModel or None, not {model!r}.")
        if unknown := sorted(set(model.noise_types) - _MODELLED):
            raise ValueError(
                f"noise: {', '.join(unknown)} is not modelled; atoms have two levels here. "
                "Remove it from the NoiseModel."
            )
        for name in (field.name for field in fields(model) if field.init):
            if not np.isfinite(np.array(getattr(model, name) or 0, complex)).all():
                raise ValueError(f"noise: {name} must be finite, but it is {getattr(model, name)}.")
        self.model = model
        self.dissipator = _dissipator(_jump_operators(model))
        self.doppler_sigma = 0.0
        if "doppler" in model.noise_types:
            self.doppler_sigma = KEFF * math.sqrt(KB * model.temperature * 1e-6 / MASS)
        self.position_sigmas = _position_sigmas(model) if "register" in model.noise_types else None
        self.is_random = bool(
            self.doppler_sigma
            or self.position_sigmas
            or "detuning" in model.noise_types
            or model.amp_sigma
            or model.dmm_sigma
            or model.state_prep_error
        )
        self.realizations = realizations if self.is_random else 1
        self.alters_light = self.is_random or bool(
            model.laser_waist or model.detuning_map_spot_waist
        )

    @property
    def readout(self) -> Tensor | None:
        """The probability of reading each row's bit when the atom holds each column's."""
        up, down = self.model.p_false_pos, self.model.p_false_neg
        if not up and not down:
            return None
        return torch.tensor([[1 - up, down], [up, 1 - down]], dtype=torch.float64)


class Draws:
    """One set of realizations. A draw depends only on the seed and on whose it is, so it is the
    same for every pulse of a circuit."""

    def __init__(self, noise: Noise, seed: int) -> None:
        self.noise, self._seed = noise, seed

    def _generator(self, effect: str, owner: Hashable) -> np.random.Generator:
        return np.random.default_rng([self._seed, zlib.crc32(f"{effect} of {owner}".encode())])

    def _normal(self, effect: str, owners: Sequence[Hashable], *shape: int) -> Tensor:
        """(R, owners, *shape)."""
        size = (self.noise.realizations, *shape)
        draws = [self._generator(effect, owner).standard_normal(size) for owner in owners]
        return torch.from_numpy(np.stack(draws, axis=1))

    def _gain(self, channel: str, sigma: float) -> Tensor | float:
        return (1 + sigma * self._normal("gain", [channel])).clamp(min=0) if sigma else 1.0

    def _laser_detuning(self, channel: str, times: Tensor) -> Tensor:
        """(R, K or 1): the offset, and the spectrum's waves at the start of each sample."""
        model = self.noise.model
        detuning = model.detuning_sigma * self._normal("offset", [channel])
        if model.detuning_hf_psd:
            omegas = torch.tensor(model.detuning_hf_omegas, dtype=torch.float64)
            power = torch.tensor(model.detuning_hf_psd[1:], dtype=torch.float64) * omegas.diff()
            turns = self._generator("spectrum", channel).random((len(detuning), len(power)))
            waves = (2 * power).sqrt() * torch.exp(2j * math.pi * torch.from_numpy(turns))
            detuning = detuning + (waves @ torch.exp(1e-3j * omegas[1:, None] * times)).real
        return detuning

    def _beams(
        self, beam: Beam, channel: str, places: Tensor | None, moved: Tensor | None, times: Tensor
    ) -> list[Beam]:
        """The beam with its noise. Drive and detuning part ways where they reach differently."""
        model = self.noise.model
        if beam.drive is None:
            if model.detuning_map_spot_waist and beam.spots is not None and places is not None:
                spots, weights = beam.spots
                squared = (places[:, :, None] - _in_space(spots)[:, None]).square().sum(-1)
                spread = torch.exp(-squared / (2 * model.detuning_map_spot_waist**2))
                beam = replace(beam, reach=(spread @ weights[:, :, None]).mT)
            return [replace(beam, detuning=beam.detuning * self._gain(channel, model.dmm_sigma))]

        beam = replace(beam, drive=beam.drive * self._gain(channel, model.amp_sigma))
        if "detuning" in model.noise_types:
            error = self._laser_detuning(channel, times)
            beam = replace(beam, detuning=beam.detuning + error * _lit(beam))
        if not model.laser_waist or beam.kind != "global":
            return [beam]
        assert moved is not None
        axis = torch.tensor(beam.direction or (0.0, 1.0, 0.0), dtype=torch.float64)
        off_axis = moved.square().sum(-1) - (moved @ (axis / axis.norm())).square()
        profile = torch.exp(-off_axis / model.laser_waist**2)[:, None]
        return [replace(beam, drive=None), replace(beam, detuning=0 * beam.detuning, reach=profile)]

    def schedule(self, exposure: Exposure, wires: Sequence[Hashable], start: Tensor) -> Schedule:
        """The schedule with a batch of realizations, for an unbatched exposure if there are any.

        ``start`` is the time since the circuit began, which the detuning's spectrum depends on.
        """
        noise, model = self.noise, self.noise.model
        if not noise.alters_light:
            return replace(exposure.schedule(), dissipator=noise.dissipator)
        if model.detuning_hf_psd:
            exposure = _sampled_every_ns(exposure)
        samples = exposure.lengths.shape[1]
        require_memory(
            200 * noise.realizations * samples * len(wires),
            f"Drawing {noise.realizations} realizations of {samples} samples",
            "Lower realizations.",
        )
        places = moved = None if exposure.positions is None else _in_space(exposure.positions)
        if places is None and (noise.position_sigmas or model.laser_waist):
            raise ValueError(
                "Register noise and a laser waist need the atoms' positions, but this program's "
                "interactions do not follow from any. Use one rydberg_interaction without "
                "max_distance."
            )
        if places is not None and noise.position_sigmas:
            sigmas = places.new_tensor(noise.position_sigmas)
            moved = places + sigmas * self._normal("position", wires, 3)
            exposure = replace(exposure, couplings=interactions(moved, exposure.c6))

        times = start + exposure.lengths[0].cumsum(0) - exposure.lengths[0]
        beams: list[Beam] = []
        seen: Counter[str] = Counter()
        for beam in exposure.beams:
            seen[beam.kind] += 1
            beams += self._beams(beam, f"{beam.kind} {seen[beam.kind]}", places, moved, times)
        schedule = replace(exposure, beams=tuple(beams)).schedule()

        drive, detuning, interaction = schedule.drive, schedule.detuning, schedule.interaction
        if noise.doppler_sigma:
            shifts = noise.doppler_sigma * self._normal("doppler", wires)
            detuning = detuning + shifts[:, None] * _addressed(exposure)
        if model.state_prep_error:
            draws = [self._generator("loss", wire).random(noise.realizations) for wire in wires]
            present = torch.from_numpy(np.stack(draws, axis=1) >= model.state_prep_error)[:, None]
            drive, detuning = drive * present, detuning * present
            interaction = interaction * present * present.mT
        return Schedule(schedule.lengths, drive, detuning, interaction, noise.dissipator)


def _in_space(positions: Tensor) -> Tensor:
    return torch.nn.functional.pad(positions, (0, 3 - positions.shape[-1]))


def _lit(beam: Beam) -> Tensor:
    return beam.detuning.new_ones(1) if beam.lit is None else beam.lit


def _addressed(exposure: Exposure) -> Tensor:
    """(K or 1, N or 1): 1 where some channel is pulsing on the atom."""
    total = exposure.lengths.new_zeros(1, 1)
    for beam in exposure.beams:
        on = beam.reach[0] if beam.kind == "local" and beam.reach is not None else 1
        total = total + _lit(beam)[:, None] * on
    return total.clamp(0, 1)


def _sampled_every_ns(exposure: Exposure) -> Exposure:
    lengths = exposure.lengths[0]
    require_samples(lengths.sum().item(), "A pulse under a detuning spectrum")
    parts = (lengths.detach() + 0.4983).floor().clamp(min=1)  # no round length is a threshold
    source = torch.repeat_interleave(parts.long())

    def spread(values: Tensor | None, axis: int) -> Tensor | None:
        return (
            values
            if values is None or values.shape[axis] == 1
            else values.index_select(axis, source)
        )

    beams = [
        replace(
            beam,
            drive=None if beam.drive is None else beam.drive[:, source],
            detuning=beam.detuning[:, source],
            reach=spread(beam.reach, 1),
            lit=spread(beam.lit, 0),
        )
        for beam in exposure.beams
    ]
    return replace(exposure, lengths=(lengths / parts)[source][None], beams=tuple(beams))
