"""A ``qml.pulse`` Hamiltonian as a program: from its coefficients to the light on the atoms."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from pennylane.pulse import ParametrizedHamiltonian
from torch import Tensor

from ...model.limits import require_samples
from ...model.schedule import NS_PER_US
from ...physics.exposure import Beam, Exposure
from ...physics.program import Decisions, Program
from ...physics.pulse import require_duration
from ...physics.values import Value, peek, to_tensor
from .functions import NeedsJaxError, sample_function
from .samples import Samples, averages
from .terms import Term

# The first and last inner edges are 1 ns inside the rounded window. A shift rule that moves an end
# by more than this would come close to crossing them, so it gets edges of its own.
_WIDE_SHIFT_NS = 0.9


@dataclass(frozen=True)
class EvolutionProgram(Program):
    """The values are the functions' parameters, the fixed coefficients, the start and the end."""

    hamiltonian: ParametrizedHamiltonian
    terms: tuple[Term, ...]
    param_ndims: tuple[int, ...]
    atoms: int
    positions: np.ndarray | None = field(compare=False)
    c6: float
    equal_samples: int | None = None

    @property
    def names(self) -> tuple[str, ...]:
        params = [f"params[{i}]" for i in range(len(self.param_ndims))]
        fixed = [f"coefficient {i} of H" for i in range(len(self.hamiltonian.coeffs_fixed))]
        return (*params, *fixed, "the start of t", "the end of t")

    @property
    def ndims(self) -> tuple[int, ...]:
        fixed = [0 for _ in self.hamiltonian.coeffs_fixed]
        return (*self.param_ndims, *fixed, 0, 0)

    @property
    def calls_user_code(self) -> bool:
        return True

    def _edges(self, start: Tensor, end: Tensor, decisions: Decisions) -> Tensor:
        """In ns. The inner ones stay on whole ns, or a step in a function would move with t."""
        if self.equal_samples:
            return torch.lerp(
                start, end, torch.linspace(0, 1, self.equal_samples + 1, dtype=torch.float64)
            )
        first = last = 0
        if self.hamiltonian.coeffs_parametrized:
            nearest = round(start.item()), round(end.item())
            first, last = decisions.take(lambda: nearest)
            if max(abs(start.item() - first), abs(end.item() - last)) > _WIDE_SHIFT_NS:
                first, last = nearest
        require_samples(last - first, "A qml.pulse program (whose t is in µs)")
        inner = torch.arange(first + 1, max(last, first + 1), dtype=torch.float64)
        return torch.cat([start[None], inner, end[None]])

    def _lower(self, values: Sequence[Tensor], decisions: Decisions) -> Exposure:
        *numbers, start, end = values
        params, fixed = numbers[: len(self.param_ndims)], numbers[len(self.param_ndims) :]
        _require_window(start, end)
        edges = self._edges(start * NS_PER_US, end * NS_PER_US, decisions)
        middles = (edges[1:] + edges[:-1]) / (2 * NS_PER_US)
        functions = self.hamiltonian.coeffs_parametrized
        arranged = params_per_function(self.hamiltonian, params)
        try:
            varying = [
                sample_function(f, p, middles) for f, p in zip(functions, arranged, strict=True)
            ]
        except NeedsJaxError:
            if torch.is_grad_enabled() and any(v.requires_grad for v in (*params, start, end)):
                raise
            edges, varying = self._sampled_by_jax(params, start, end)
        return self._light(edges, [*fixed, *varying])

    def _sampled_by_jax(
        self, params: Sequence[Tensor], start: Tensor, end: Tensor
    ) -> tuple[Tensor, list[Tensor]]:
        from .jax_functions import sample_now

        arranged = params_per_function(self.hamiltonian, [peek(value) for value in params])
        window = np.array([start.item(), end.item()])
        samples = sample_now(self.hamiltonian.coeffs_parametrized, arranged, window)
        return self._held(Samples(*map(to_tensor, samples)), start, end)

    def _held(self, samples: Samples, start: Tensor, end: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The edges in ns, and each function's values between them."""
        edges, values = samples.trimmed(start, end)
        if self.equal_samples:
            equal = self._edges(edges[0], edges[-1], Decisions(None))
            edges, values = equal, averages(edges, values, equal)
        return edges, list(values)

    def _light(self, edges: Tensor, coefficients: Sequence[Tensor]) -> Exposure:
        """``coefficients`` has for each term a number, or its values between the edges."""
        count = len(edges) - 1
        couplings = torch.zeros(1, self.atoms, self.atoms, dtype=torch.float64)
        totals: dict[tuple[int, ...], dict[str, Tensor]] = {}
        dark = torch.zeros(1, count, dtype=torch.float64)
        for term, coefficient in zip(self.terms, coefficients, strict=True):
            if term.kind == "pair":
                couplings[0, term.atoms, term.atoms[::-1]] += coefficient
            else:
                total = totals.setdefault(term.atoms, {"drive": dark + 0j, "detuning": dark})
                total[term.kind] = total[term.kind] + term.factor * coefficient
        positions = None if self.positions is None else to_tensor(self.positions)[None]
        beams = self._beams(totals)
        return Exposure(edges.diff()[None], beams, positions, c6=self.c6, couplings=couplings)

    def _beams(self, totals: dict[tuple[int, ...], dict[str, Tensor]]) -> tuple[Beam, ...]:
        """No two local beams share an atom: Pulser would add their phases, were they exported."""
        common = totals.pop(tuple(range(self.atoms)), None)
        beams = [] if common is None else [Beam("global", common["drive"], common["detuning"])]
        # Atoms that lie in the same set of local drives share one beam, which is their sum.
        sources = [tuple(key for key in totals if atom in key) for atom in range(self.atoms)]
        for group in filter(None, dict.fromkeys(sources)):
            reach = torch.tensor([[[own == group for own in sources]]], dtype=torch.float64)
            drive, detuning = (
                torch.stack([totals[key][kind] for key in group]).sum(0)
                for kind in ("drive", "detuning")
            )
            beams.append(Beam("local", drive, detuning, reach))
        return tuple(beams)

    def sampled(self, values: Sequence[Tensor], count: int | None) -> Exposure:
        """The exposure, on ``count`` equal samples if that is given."""
        return replace(self, equal_samples=count, record=None).exposure(values)


@dataclass(frozen=True)
class SampledProgram(EvolutionProgram):
    """A program whose functions JAX has sampled. The ``Samples`` stand in for their parameters."""

    @property
    def names(self) -> tuple[str, ...]:
        others = super().names[len(Samples._fields) :]
        return ("The value of a qml.pulse function", "t", "t", *others)

    @property
    def calls_user_code(self) -> bool:
        return False

    def _lower(self, values: Sequence[Tensor], decisions: Decisions) -> Exposure:
        *numbers, start, end = values
        samples, fixed = numbers[: len(Samples._fields)], numbers[len(Samples._fields) :]
        _require_window(start, end)
        edges, varying = self._held(Samples(*samples), start, end)
        return self._light(edges, [*fixed, *varying])


def _require_window(start: Value, end: Value) -> None:
    require_duration("The length of the time window t", (end - start) * NS_PER_US)


def params_per_function(
    hamiltonian: ParametrizedHamiltonian, params: Sequence[Any]
) -> Sequence[Any]:
    """A drive's two terms share their parameters; H knows how to hand them out."""
    reorder = getattr(hamiltonian, "reorder_fn", None)
    return params if reorder is None else reorder(params, hamiltonian.coeffs_parametrized)
