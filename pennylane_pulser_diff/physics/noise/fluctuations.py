"""The random quantities that change from shot to shot. R counts the realizations."""

import math
import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...model.schedule import US_PER_NS
from .model import Noise


@dataclass(frozen=True)
class Fluctuations:
    """Draws that depend only on the seed and their owner, so all pulses of a circuit share them."""

    noise: Noise
    seed: int

    def _generator(self, effect: str, owner: Hashable) -> np.random.Generator:
        # Unlike hash(), a checksum is the same in every process.
        return np.random.default_rng([self.seed, zlib.crc32(f"{effect} of {owner}".encode())])

    def _normal(self, effect: str, owners: Sequence[Hashable], *shape: int) -> Tensor:
        """(R, owners, *shape)."""
        size = (self.noise.realizations, *shape)
        draws = [self._generator(effect, owner).standard_normal(size) for owner in owners]
        return torch.from_numpy(np.stack(draws, axis=1))

    def gain(self, channel: str, sigma: float) -> Tensor | float:
        """(R, 1): the factor on a channel's output, which cannot be negative."""
        if not sigma:
            return 1.0
        return (1 + sigma * self._normal("gain", [channel])).clamp(min=0)

    def laser_detuning(self, channel: str, times: Tensor) -> Tensor:
        """(R, K or 1): a laser's offset, plus the waves of its spectrum at the K times in ns."""
        model = self.noise.model
        offset = model.detuning_sigma * self._normal("offset", [channel])
        if not model.detuning_hf_psd:
            return offset
        # As in Pulser, each band of the spectrum is one cosine at the band's upper frequency.
        band_edges = torch.tensor(model.detuning_hf_omegas, dtype=torch.float64)
        densities = torch.tensor(model.detuning_hf_psd[1:], dtype=torch.float64)
        amplitudes = (2 * densities * band_edges.diff()).sqrt()
        turns = self._generator("spectrum", channel).random((len(offset), len(amplitudes)))
        phasors = amplitudes * torch.exp(2j * math.pi * torch.from_numpy(turns))
        oscillations = torch.exp(1j * US_PER_NS * band_edges[1:, None] * times)
        return offset + (phasors @ oscillations).real

    def doppler_shifts(self, wires: Sequence[Hashable]) -> Tensor:
        """(R, N), in rad/µs."""
        return self.noise.doppler_sigma * self._normal("doppler", wires)

    def displacements(self, wires: Sequence[Hashable]) -> Tensor:
        """(R, N, 3), in µm."""
        sigmas = torch.tensor(self.noise.position_sigmas, dtype=torch.float64)
        return sigmas * self._normal("position", wires, 3)

    def well_prepared(self, wires: Sequence[Hashable]) -> Tensor:
        """(R, N): whether each atom takes part at all."""
        draws = [self._generator("loss", wire).random(self.noise.realizations) for wire in wires]
        return torch.from_numpy(np.stack(draws, axis=1) >= self.noise.model.state_prep_error)
