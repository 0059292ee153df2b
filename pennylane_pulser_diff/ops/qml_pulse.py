"""The adapter for ``qml.evolve(H, params=..., t=...)``. All that knows of ``qml.pulse`` is here.

``qml.pulse`` counts in µs, folds 2π into its coefficients and operators, and turns the phase the
other way. Reading H term by term, as PennyLane would sum it, takes care of all three.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.pulse import ParametrizedEvolution, ParametrizedHamiltonian
from torch import Tensor

from ..physics.atoms import interactions
from ..physics.exposure import Beam, Exposure
from ..physics.program import Decisions, Program
from ..physics.pulse import require_duration
from ..physics.values import parameter, peek, require_finite, require_unboxed, to_tensor
from ..solver import require_samples
from .placed import Placed

_NS_PER_US = 1000


@dataclass(frozen=True)
class _Term:
    """A coefficient times ``factor`` is added to Ω, to δ, or to the interaction of two atoms."""

    kind: str
    atoms: tuple[int, ...]
    factor: complex


def _read_term(operator: Operator, wires: Sequence[Hashable]) -> _Term:
    atoms = tuple(map(wires.index, operator.wires))
    parts = getattr(operator, "operands", ())
    if isinstance(operator, qml.ops.Prod) and len(parts) == len(atoms) == 2:
        if all(isinstance(p, qml.Projector) and peek(p.data[0]).tolist() == [1] for p in parts):
            return _Term("pair", atoms, 1)
    elif isinstance(operator, qml.ops.Sum) and operator.pauli_rep is not None:
        found = {tuple(word.items()): weight for word, weight in operator.pauli_rep.items()}
        for kind, letter, weight, constant, factor in (
            ("drive", "X", 0.5, 0.0, 1),
            ("drive", "Y", -0.5, 0.0, -1j),
            ("detuning", "Z", np.pi, -np.pi, 2 * np.pi),
        ):
            expected: dict[Any, float] = {((wire, letter),): weight for wire in operator.wires}
            expected |= {(): constant * len(atoms)} if constant else {}
            if found.keys() == expected.keys() and all(
                abs(found[word] - value) < 1e-12 for word, value in expected.items()
            ):
                return _Term(kind, tuple(sorted(atoms)), factor)
    raise DeviceError(
        f"pulser.diff cannot evolve the term {operator}. H may only be a sum of "
        "qml.pulse.rydberg_interaction, rydberg_drive and drive."
    )


def _at_once(function: Callable[..., Any], params: Any, times: Tensor) -> Tensor | None:
    """The values from one call, if the function treats an array of times entry by entry."""
    try:
        values = to_tensor(parameter("", function(params, times), None))
        if values.shape == () and len(times) > 1:
            # Either a constant, or a function that sums over what it takes for its own axis.
            values = values.expand(len(times))
        if values.shape != times.shape:
            return None
        with torch.no_grad():
            for k in np.linspace(0, len(times) - 1, 13).astype(int):
                if not torch.isclose(
                    _one_value(function(params, times[k])), values[k], 1e-12, 1e-12
                ):
                    return None
    except Exception:  # whatever it is will recur, and be reported, in the calls one by one
        return None
    return values


def _one_value(result: Any) -> Tensor:
    require_unboxed("A qml.pulse function", result)
    return to_tensor(result).reshape(())


def _sample(function: Callable[..., Any], params: Any, times: Tensor) -> Tensor:
    values = _at_once(function, params, times)
    if values is None:
        try:
            values = torch.stack([_one_value(function(params, t)) for t in times])
        except Exception as error:
            error.add_note(
                "pulser.diff calls each function of a qml.pulse program with torch tensors, and "
                "needs one real number back. Write it with torch or qml.math; pwc and rect need "
                "JAX."
            )
            raise
    require_finite("The value of a qml.pulse function", values)
    if values.is_complex():
        raise ValueError("A qml.pulse function returned a complex number. Use the phase for that.")
    return values


@dataclass(frozen=True)
class EvolutionProgram(Program):
    """The values are the functions' parameters, the fixed coefficients, the start and the end."""

    hamiltonian: ParametrizedHamiltonian
    terms: tuple[_Term, ...]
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
        return (*self.param_ndims, *[0] * (len(self.hamiltonian.coeffs_fixed) + 2))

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
            if max(abs(start.item() - first), abs(end.item() - last)) > 0.9:  # a wide shift
                first, last = nearest
        require_samples(last - first, "A qml.pulse program (whose t is in µs)")
        inner = torch.arange(first + 1, max(last, first + 1), dtype=torch.float64)
        return torch.cat([start[None], inner, end[None]])

    def _lower(self, values: Sequence[Tensor], decisions: Decisions) -> Exposure:
        *numbers, start, end = values
        params, fixed = numbers[: len(self.param_ndims)], numbers[len(self.param_ndims) :]
        require_duration("The length of the time window t", (end - start) * _NS_PER_US)
        edges = self._edges(start * _NS_PER_US, end * _NS_PER_US, decisions)
        middles, count = (edges[1:] + edges[:-1]) / (2 * _NS_PER_US), len(edges) - 1
        functions = self.hamiltonian.coeffs_parametrized
        arranged = _per_function(self.hamiltonian, params)
        varying = [_sample(f, p, middles) for f, p in zip(functions, arranged, strict=True)]

        couplings = torch.zeros(1, self.atoms, self.atoms, dtype=torch.float64)
        totals: dict[tuple[int, ...], dict[str, Tensor]] = {}
        dark = torch.zeros(1, count, dtype=torch.float64)
        for term, coefficient in zip(self.terms, [*fixed, *varying], strict=True):
            if term.kind == "pair":
                couplings[0, term.atoms, term.atoms[::-1]] += coefficient
            else:
                total = totals.setdefault(term.atoms, {"drive": dark + 0j, "detuning": dark})
                total[term.kind] = total[term.kind] + term.factor * coefficient
        positions = None if self.positions is None else to_tensor(self.positions)[None]
        return Exposure(edges.diff()[None], self._beams(totals), positions, self.c6, couplings)

    def _beams(self, totals: dict[tuple[int, ...], dict[str, Tensor]]) -> tuple[Beam, ...]:
        """No two local beams share an atom: Pulser would add their phases, were they exported."""
        common = totals.pop(tuple(range(self.atoms)), None)
        beams = [] if common is None else [Beam("global", common["drive"], common["detuning"])]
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


def _per_function(hamiltonian: ParametrizedHamiltonian, params: Sequence[Any]) -> Sequence[Any]:
    """A drive's two terms share their parameters; H knows how to hand them out."""
    reorder = getattr(hamiltonian, "reorder_fn", None)
    return params if reorder is None else reorder(params, hamiltonian.coeffs_parametrized)


def _require_all_params(hamiltonian: ParametrizedHamiltonian, count: int) -> None:
    try:
        arranged = _per_function(hamiltonian, list(range(count)))
        used = {int(index) for entry in arranged for index in np.ravel(entry)}
    except IndexError:
        used = None
    if used != set(range(count)):
        raise ValueError(
            f"params must have one entry for each function in H, but its {count} are too "
            f"{'few' if used is None else 'many'}."
        )


def _atom_wires(hamiltonian: ParametrizedHamiltonian) -> list[Hashable]:
    """The wires in the order of the interaction's register, and then any others."""
    pairs = [op.wires for op in hamiltonian.ops_fixed if isinstance(op, qml.ops.Prod)]
    return list(qml.wires.Wires.all_wires([*pairs, hamiltonian.wires]))


def _register(
    hamiltonian: ParametrizedHamiltonian, terms: Sequence[_Term], atoms: int
) -> tuple[np.ndarray | None, float]:
    """The positions and C6 that H was made from, if they still account for its interactions."""
    settings = getattr(hamiltonian, "settings", None)
    if (
        not isinstance(settings, qml.pulse.rydberg.RydbergSettings)
        or len(settings.register) != atoms
    ):
        return None, 0.0
    positions = (
        peek(parameter("register", settings.register, None)).astype(float).reshape(atoms, -1)
    )
    c6 = 2 * np.pi * float(peek(settings.interaction_coeff))
    actual = np.zeros((atoms, atoms))
    for term, coefficient in zip(terms, hamiltonian.coeffs_fixed, strict=False):
        if term.kind == "pair":
            actual[term.atoms, term.atoms[::-1]] += peek(coefficient)
    consistent = np.allclose(actual, interactions(to_tensor(positions)[None], c6)[0], 1e-5, 0)
    padded = np.pad(positions, [(0, 0), (0, max(0, 2 - positions.shape[1]))])
    return (padded if consistent else None), c6


def place_evolution(evolution: ParametrizedEvolution) -> Placed:
    hamiltonian = evolution.H
    if evolution.t is None:
        raise DeviceError("qml.evolve(H) has no time. Write qml.evolve(H, params=[...], t=T).")
    if evolution.hyperparameters["return_intermediate"]:
        raise DeviceError("return_intermediate is not supported. Use trajectory(qnode, times).")
    wires = _atom_wires(hamiltonian)
    terms = tuple(_read_term(operator, wires) for operator in hamiltonian.ops)
    if any(term.kind == "pair" for term in terms[len(hamiltonian.coeffs_fixed) :]):
        raise DeviceError("pulser.diff cannot evolve an interaction term that changes in time.")
    _require_all_params(hamiltonian, len(evolution.data))
    params = [parameter(f"params[{i}]", value, None) for i, value in enumerate(evolution.data)]
    fixed = [parameter("A coefficient of H", value, 0) for value in hamiltonian.coeffs_fixed]
    ndims = tuple(peek(value).ndim for value in params)
    positions, c6 = _register(hamiltonian, terms, len(wires))
    program = EvolutionProgram(hamiltonian, terms, ndims, len(wires), positions, c6)
    values = (*params, *fixed, evolution.t[0], evolution.t[-1])
    return Placed(program, values, tuple(wires), "qml.evolve")
