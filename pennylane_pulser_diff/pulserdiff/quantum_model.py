"""A parametrised sequence as a torch module, with the interface of PulserDiff's."""

from collections.abc import Callable, Mapping
from typing import Any

import pulser
import torch
from pulser.register.base_register import BaseRegister
from torch import Tensor, nn

from ..export.circuit import warn_of_changes
from ..export.whole_sequence import built_sequence
from ..model.schedule import NS_PER_US
from ..ops.queuing import unrecorded
from ..ops.sequence_evolution import SequenceEvolution
from ..physics.atoms import Hardware
from ..physics.user_functions import call_user_function
from ..physics.values import Value, peek, to_tensor
from ..sequences.old_pickles import upgraded
from ..sequences.program import SequenceProgram
from ..sequences.sources import read_sequence
from .distances import with_distances
from .duration_variables import duration_variables
from .parameters import add_parameter, checked_constraints
from .settings import (
    DEFAULT_TOL,
    SolverType,
    checked_sampling_rate,
    checked_solver,
    device_for,
    tightened,
)
from .simulation import Simulation, with_emulators_levels


class QuantumModel(nn.Module):
    """A parametrised Pulser sequence as a torch module.

    As in PulserDiff, states and matrices are in Pulser's order of levels, (r, g), and a variable
    that sets a duration has its value in µs. The model always follows its present parameters.

    Args:
        seq: The sequence. It is left as it is.
        trainable_param_values: A variable's name → its first value; or → ``((tensors…), fn)``,
            where the tensors train and ``fn(*tensors)`` is its value; or an atom's id → its
            coordinates. The model trains copies.
        constraints: Any of those names → ``{"min": …, "max": …}``, for ``check_constraints``.
        sampling_rate: The share of the ns at which results are returned. It affects no accuracy.
        solver: A ``SolverType``.
        initial_state: (D,) or (D, batch), where D = 2**N for two levels. By default all atoms are
            in the ground state.
        noise_config: A ``pulser.NoiseModel`` or a ``SimConfig``.
        tol: The bound on the states' error.
        time_grad: Give the returned times a gradient, for ``deriv_time``.
        dist_grad: Keep each run's distances in ``qq_distances``, for ``deriv_param``.
        **options: PulserDiff's options for its solver. A tolerance below ``tol`` replaces it.

    Example:
        >>> sequence = pulser.Sequence(pulser.Register({"q0": (0, 0)}), pulser.MockDevice)
        >>> sequence.declare_channel("laser", "rydberg_global")
        >>> level = sequence.declare_variable("level")
        >>> sequence.add(pulser.Pulse.ConstantPulse(1000, level, 0, 0), "laser")
        >>> model = ppd.QuantumModel(sequence, {"level": torch.tensor(np.pi / 2)})
        >>> times, values = model.expectation()
        >>> values[-1].backward()
        >>> model.seq_param_values["level"].grad
        tensor(1.)
    """

    # Models that version 0.1.0 pickled have no values of their own for these.
    solver = SolverType.DP5_SE
    time_grad = dist_grad = False
    qq_distances: Mapping[str, Tensor] = {}

    def __init__(
        self,
        seq: pulser.Sequence,
        trainable_param_values: Mapping[str, Any] | None = None,
        constraints: Mapping[str, Mapping[str, Value]] | None = None,
        sampling_rate: float = 1.0,
        solver: SolverType | None = None,
        initial_state: Value | None = None,
        noise_config: Any = None,
        tol: float = DEFAULT_TOL,
        *,
        time_grad: bool = False,
        dist_grad: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        self.sampling_rate = checked_sampling_rate(sampling_rate)
        self.solver = checked_solver(solver)
        self.time_grad, self.dist_grad = time_grad, dist_grad
        source, self._sequence, self._own_tensors, self._positions = read_sequence(seq)
        self._atoms = list(self._sequence.register.qubit_ids)
        self._durations = duration_variables(self._sequence)
        self._device = device_for(len(self._atoms), noise_config, tightened(tol, options))
        self._noise_config = noise_config
        self._built: tuple[int, pulser.Sequence] | None = None

        self.seq_param_values, self.call_param_values, self.reg_param_values = (
            nn.ParameterDict() for _ in range(3)
        )
        self._keys: dict[str, tuple[str, list[str]]] = {}
        self._functions: dict[str, Callable[..., Tensor]] = {}
        for name, given in (trainable_param_values or {}).items():
            self._add(name, given)
        if missing := [name for name in self._sequence.variables if name not in self._keys]:
            raise ValueError(
                f"trainable_param_values is missing the sequence's variable(s) {missing}."
            )
        self.constraints = checked_constraints(constraints or {}, list(self._keys))
        with unrecorded():
            first = SequenceEvolution(source, self._values(), positions=self._places())
        first = with_emulators_levels(first)
        self._program = first.program
        if initial_state is not None:
            initial_state = Simulation(first, self._device).checked_state(initial_state)
        self.initial_state = initial_state

    def __getstate__(self) -> dict[str, Any]:
        """The distances belong to one run's graph, which cannot be copied."""
        return super().__getstate__() | {"qq_distances": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_document" in state:  # pickled by version 0.1.0
            sequence = upgraded(state.pop("_document"))
            ndims = (1,) * len(sequence.variables)
            state["_program"] = SequenceProgram(sequence, ndims, modulation=False)
            state |= {"_sequence": sequence, "_own_tensors": [], "_positions": sequence.positions}
            noise = state["_device"].noise
            state["_noise_config"] = noise if noise.noise_types else None
        super().__setstate__(state)

    @property
    def device(self) -> Hardware:
        """The sequence's Pulser device."""
        return self._sequence.hardware

    @property
    def register(self) -> BaseRegister:
        """The atoms at their present coordinates."""
        places, register = peek(self._places()), self._sequence.register
        if (places == self._sequence.positions).all():
            return register
        return type(register)(dict(zip(self._atoms, places, strict=True)))

    @property
    def noise_config(self) -> Any:
        """The noise as it was given. It may be replaced."""
        return self._noise_config

    @noise_config.setter
    def noise_config(self, config: Any) -> None:
        self._device = device_for(len(self._atoms), config, self._device.tol)
        self._noise_config = config

    def _add(self, name: str, given: Any) -> None:
        if name in self._sequence.variables:
            if isinstance(given, tuple | list) and len(given) == 2 and callable(given[1]):
                tensors = given[0] if isinstance(given[0], tuple | list) else [given[0]]
                keys = [
                    add_parameter(self.call_param_values, f"{name}_{i}", t)
                    for i, t in enumerate(tensors)
                ]
                self._keys[name], self._functions[name] = ("call_param_values", keys), given[1]
            else:
                key = add_parameter(self.seq_param_values, name, given)
                self._keys[name] = "seq_param_values", [key]
        elif name in self._atoms:
            key = add_parameter(self.reg_param_values, str(name), given)
            self._keys[name] = "reg_param_values", [key]
            shape, expected = self._tensors(name)[0].shape, self._sequence.positions.shape[1:]
            if shape != expected:
                raise ValueError(
                    f"The coordinates of atom {name!r} must have the shape {expected}, not "
                    f"{tuple(shape)}."
                )
        else:
            raise ValueError(
                f"trainable_param_values has the unknown name {name!r}. The sequence has the "
                f"variables {list(self._sequence.variables)} and the atoms {self._atoms}."
            )

    def _tensors(self, name: str) -> list[Tensor]:
        group, keys = self._keys[name]
        return [getattr(self, group)[key] for key in keys]

    def _values(self) -> dict[str, Tensor]:
        """The variables' present values, with durations in ns."""
        values = {}
        for name, size in self._sequence.variables.items():
            fn = self._functions.get(name, lambda own: own)
            value = call_user_function(f"The fn of {name!r}", fn, self._tensors(name), to_tensor)
            if value.numel() != size:
                raise ValueError(
                    f"The variable {name!r} has {size} entries, but its value has the shape "
                    f"{tuple(value.shape)}."
                )
            values[name] = value.reshape(size) * (NS_PER_US if name in self._durations else 1)
        return values

    def _places(self) -> Tensor:
        variables = self._sequence.variables
        places = [
            self._tensors(atom)[0] if atom in self._keys and atom not in variables else place
            for atom, place in zip(self._atoms, self._positions, strict=True)
        ]
        return torch.stack([to_tensor(place) for place in places])

    @unrecorded()
    def _operation(self) -> SequenceEvolution:
        data = [*self._values().values(), *self._own_tensors, self._places()]
        return SequenceEvolution.of_program(self._program, data, range(len(self._atoms)))

    def _prepared(self) -> tuple[Simulation, Tensor]:
        """The simulation of the present values, and its times in µs."""
        operation = self._operation()
        duration = operation.applied().exposures()[0].lengths.sum()
        ticks = max(1, round(duration.item()))
        count = max(1, round(ticks * self.sampling_rate)) + 1
        marks = torch.linspace(0, ticks, count, dtype=torch.float64)
        times = marks.round() * (duration / ticks) / NS_PER_US
        if self.time_grad and not times.requires_grad:
            times.requires_grad_()
        if self.dist_grad:
            operation, self.qq_distances = with_distances(operation, self._device.noise)
        return Simulation(operation, self._device, self.initial_state), times

    def forward(self) -> tuple[Tensor, Tensor]:
        """The times in µs, and the states as (times, D, batch).

        With ``DP5_ME``, or noise that mixes them, they are density matrices, (times, D, D, batch).
        """
        simulation, times = self._prepared()
        return times, simulation.states(times, as_density=self.solver == SolverType.DP5_ME)

    def expectation(self, obs: Value | None = None) -> tuple[Tensor, Tensor]:
        """The times in µs, and ⟨obs⟩ as (times,), or (times, batch) for several initial states.

        ``obs`` is a Hermitian matrix or its diagonal. By default it is Σ_j (2 n_j − 1), where n
        projects on the first level in Pulser's order: r, or else g, or u in XY mode.
        """
        simulation, times = self._prepared()
        if obs is None:
            return times, simulation.magnetization(times).squeeze(1)
        return times, simulation.expectation(times, obs).squeeze(1)

    @torch.no_grad()
    def check_constraints(self) -> None:
        """Clamp the parameters to their constraints, in place."""
        for name, limits in self.constraints.items():
            for tensor in self._tensors(name):
                tensor.clamp_(
                    **{side: torch.as_tensor(x, dtype=tensor.dtype) for side, x in limits.items()}
                )

    @property
    def built_seq(self) -> pulser.Sequence:
        """The concrete sequence for the present values. It is built when asked for."""
        with torch.no_grad():
            operation = self._operation()
            if self._built is None or self._built[0] != operation.hash:
                values = [to_tensor(value).detach() for value in operation.data]
                sequence, notes = built_sequence(
                    self._sequence, values, "The sequence", with_layout=False
                )
                warn_of_changes(notes)
                self._built = operation.hash, sequence
        return self._built[1]

    def update_sequence(self) -> None:
        """Make ``built_seq`` anew when it is next read. It follows the parameters in any case."""
        self._built = None
