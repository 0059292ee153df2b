"""The one inner form of every pulse: piecewise-constant controls and pair interactions."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Schedule:
    """K held samples on N atoms, in ns and rad/µs, with

        H = Σ_j (Ω_j |1⟩⟨0|_j + h.c.) / 2 − Σ_j δ_j n_j + Σ_{i<j} V_ij n_i n_j.

    Every tensor but the dissipator has a leading batch axis, of length B or 1.
    """

    lengths: Tensor
    """(B, K): how long each sample is held."""
    drive: Tensor
    """(B, K, 1 or N), complex: Ω e^{iφ}."""
    detuning: Tensor
    """(B, K, 1 or N)."""
    interaction: Tensor
    """(B, N, N), symmetric, with a zero diagonal."""
    dissipator: Tensor | None = None
    """(4, 4), constant, in 1/µs: what each atom adds to dρ/dt, on (ρ00, ρ01, ρ10, ρ11)."""

    @property
    def atoms(self) -> int:
        return self.interaction.shape[-1]

    @property
    def batch(self) -> int:
        return max(map(len, (self.lengths, self.drive, self.detuning, self.interaction)))

    def inverse(self) -> "Schedule":
        """The schedule whose unitary is the adjoint of this one's."""
        return replace(
            self,
            lengths=self.lengths.flip(1),
            drive=-self.drive.flip(1),
            detuning=-self.detuning.flip(1),
            interaction=-self.interaction,
        )

    def cut(self, times: Tensor) -> tuple["Schedule", list[int]]:
        """The same evolution with an edge at each of the ascending ``times``, differentiably.

        Also returns how many samples precede each time. The lengths must not be batched.
        """
        edges = self.lengths[0].cumsum(0)
        inner, end = edges[:-1], edges[-1:]
        merged, order = torch.cat([inner, times]).sort(stable=True)
        lengths = torch.cat([merged.new_zeros(1), merged, end]).diff()
        # A time may miss the pulse by a rounding error. It must keep its gradient even so.
        lengths = lengths - lengths.detach().clamp(max=0)
        is_time = order >= len(inner)
        sample = torch.cat([order.new_zeros(1), (~is_time).cumsum(0)])
        schedule = replace(
            self,
            lengths=lengths[None],
            drive=self.drive[:, sample],
            detuning=self.detuning[:, sample],
        )
        return schedule, (is_time.nonzero()[:, 0] + 1).tolist()
