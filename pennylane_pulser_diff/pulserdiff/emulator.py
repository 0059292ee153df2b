"""PulserDiff's emulator of one built sequence."""

from numbers import Real
from typing import Any, Self

import pulser
import torch
from torch import Tensor

from ..model.levels import QUBIT_LEVELS
from ..model.schedule import FLOAT32_ROUNDING, NS_PER_US
from ..ops.queuing import unrecorded
from ..ops.sequence_evolution import SequenceEvolution
from ..physics.program import Decisions
from ..physics.values import Value, peek, to_tensor
from ..sequences.program import SequenceProgram
from ..sequences.scheduler import Scheduler
from .distances import with_distances
from .results import SimulationResults
from .settings import (
    DEFAULT_TOL,
    SolverType,
    checked_sampling_rate,
    checked_solver,
    device_for,
    tightened,
)
from .simulation import Simulation, in_ns, with_emulators_levels


def _thinned(times: Tensor, rate: float) -> Tensor:
    """That share of the times, evenly spread from the first to the last."""
    count = max(2, int(rate * len(times)))
    return times[torch.arange(count) * (len(times) - 1) // (count - 1)]


class TorchEmulator:
    """The evolution of a built sequence, differentiable in the tensors that it holds.

    Make it with ``from_sequence``, which takes the same arguments.

    Args:
        sequence: A ``pulser.Sequence`` without open variables.
        sampling_rate: The share of the ns that are ``sampling_times``. It affects no accuracy.
        config: A ``pulser.NoiseModel`` or a ``SimConfig``.
        evaluation_times: ``"Full"`` for all sampling times, a number for that share of them,
            ``"Minimal"``, or times in µs. The start and the end are always among them.
        with_modulation: Apply each channel's bandwidth.

    Attributes:
        evaluation_times: (times,), in µs.
        qq_distances: After a run with ``dist_grad``, "q0-q1" → that pair's distance in µm.

    Example:
        >>> from pennylane_pulser_diff.pulserdiff import ZMAT, TorchEmulator
        >>> sequence = pulser.Sequence(pulser.Register({"q0": (0, 0)}), pulser.MockDevice)
        >>> sequence.declare_channel("laser", "rydberg_global")
        >>> sequence.add(pulser.Pulse.ConstantPulse(1000, np.pi, 0, 0), "laser")
        >>> results = TorchEmulator.from_sequence(sequence, evaluation_times="Minimal").run()
        >>> results.expect([ZMAT])[0].real
        tensor([-1.0000,  1.0000], dtype=torch.float64)
    """

    def __init__(
        self,
        sequence: pulser.Sequence,
        sampling_rate: float = 1.0,
        config: Any = None,
        evaluation_times: Value | str = "Full",
        with_modulation: bool = False,
    ) -> None:
        if not isinstance(sequence, pulser.Sequence) or sequence.is_parametrized():
            raise ValueError(
                "sequence must be a built pulser.Sequence. For one with variables, call its "
                "build(...) or use QuantumModel."
            )
        with unrecorded():
            measured = SequenceEvolution(sequence, modulation=with_modulation)
        self._level_of_one = QUBIT_LEVELS[measured.program.basis][1]
        self._operation = with_emulators_levels(measured)
        ticks = round(measured.applied().exposures()[0].lengths.sum().item())
        every_ns = torch.arange(ticks + 1, dtype=torch.float64) / NS_PER_US
        self.sampling_times = _thinned(every_ns, checked_sampling_rate(sampling_rate))
        self.qq_distances: dict[str, Tensor] = {}
        self._initial_state: Tensor | None = None
        self.set_config(config)
        self.set_evaluation_times(evaluation_times)

    @classmethod
    def from_sequence(cls, sequence: pulser.Sequence, *args: Any, **kwargs: Any) -> Self:
        """The emulator of a sequence. The class describes the arguments."""
        return cls(sequence, *args, **kwargs)

    def set_config(self, config: Any) -> None:
        """Replace the noise."""
        device = device_for(len(self._operation.wires), config, DEFAULT_TOL)
        self.config, self._simulation = config, Simulation(self._operation, device)

    @property
    def dim(self) -> int:
        """The number of an atom's levels."""
        return len(self._simulation.levels)

    @property
    def initial_state(self) -> Tensor:
        """(D, batch)."""
        return (
            self._simulation.ground_state() if self._initial_state is None else self._initial_state
        )

    def set_initial_state(self, state: Value | str) -> None:
        """``"all-ground"``, or a state (D,), or several as the columns of (D, batch)."""
        if isinstance(state, str) and state != "all-ground":
            raise ValueError(f'state must be "all-ground" or a tensor, but it is {state!r}.')
        is_ground = isinstance(state, str)
        self._initial_state = None if is_ground else self._simulation.checked_state(state)

    def set_evaluation_times(self, value: Value | str) -> None:
        """Choose when the states are returned, as with the argument ``evaluation_times``."""
        ends = self.sampling_times[[0, -1]]
        if isinstance(value, str):
            if value not in ("Full", "Minimal"):
                raise ValueError(f'evaluation_times is {value!r}, not "Full" or "Minimal".')
            times = self.sampling_times if value == "Full" else ends
        elif isinstance(value, Real):
            if not 0 < float(value) <= 1:
                raise ValueError(f"evaluation_times is the share {value}, not within (0, 1].")
            times = _thinned(self.sampling_times, float(value))
        else:
            times, end = to_tensor(peek(value)).flatten(), ends[1]
            times = torch.where((times - end).abs() < end * FLOAT32_ROUNDING, end, times)
            if not ((times >= 0) & (times <= end)).all():
                raise ValueError(f"evaluation_times must lie from 0 to {end.item()} µs.")
        self.evaluation_times = torch.cat([ends, times]).unique()

    @property
    def endtimes(self) -> list[int]:
        """0, and for each pulse the rows of the evaluation times just before and at its end."""
        program = self._operation.program
        assert isinstance(program, SequenceProgram)
        values = [to_tensor(peek(value)) for value in self._operation.data]
        schedules = Scheduler(program.sequence, values, Decisions(None)).schedules.values()
        ends = [slot.end.ticks for schedule in schedules for slot, _ in schedule.pulses()]
        rows = peek(in_ns(self.evaluation_times)).searchsorted(ends).tolist()
        return sorted([0, *rows, *(row - 1 for row in rows)])

    def run(
        self,
        time_grad: bool = False,
        dist_grad: bool = False,
        solver: SolverType | None = None,
        tol: float = DEFAULT_TOL,
        **options: Any,
    ) -> SimulationResults:
        """Evolve the initial state.

        Args:
            time_grad: Give ``evaluation_times`` a gradient, for ``deriv_time``.
            dist_grad: Fill ``qq_distances``, for ``deriv_param``.
            solver: A ``SolverType``.
            tol: The bound on the states' error.
            **options: PulserDiff's options for its solver. A tolerance below ``tol`` replaces it.
        """
        operation, as_density = self._operation, checked_solver(solver) == SolverType.DP5_ME
        if time_grad:
            self.evaluation_times.requires_grad_()
        if dist_grad:
            operation, distances = with_distances(operation, self._simulation.device.noise)
            self.qq_distances.update(distances)
        device = device_for(len(operation.wires), self.config, tightened(tol, options))
        simulation = Simulation(operation, device, self._initial_state)
        times = self.evaluation_times
        states = simulation.states(times, as_density)
        return SimulationResults(simulation, times, states, self._level_of_one)
