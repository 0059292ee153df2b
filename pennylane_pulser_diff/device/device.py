"""The PennyLane device."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import DeviceError
from pennylane.math import Interface
from pennylane.tape import QuantumScript
from pulser import NoiseModel

from ..engines.interface import Demand, Engine, Feature
from ..engines.table import make_engine
from ..errors import EngineError
from ..physics.noise import Draws, Noise
from .gradients.backpropagation import by_backpropagation
from .gradients.jacobian import jacobian
from .gradients.transforms import TRANSFORMS, for_pulses, needs_own_transform
from .observe import Observe
from .outline import outline_of
from .preprocess import NAME, prepare_circuit
from .simulate import simulate
from .translate import Settings
from .with_jax import JAX_INTERFACES, bridged, is_bridged, jax_support, sample_functions

_DRAWS_FOR_SHIFTS = 8  # the most sensitive of so many realizations sizes a shift rule
_EXACT_METHODS = ("best", "backprop", "adjoint", "device")
_METHODS = (*_EXACT_METHODS, *TRANSFORMS, None)


@jax_support
@simulator_tracking
@single_tape_support
class PulserDiffDevice(Device):
    """The simulator behind ``qml.device("pulser.diff")``.

    It runs pulses among PennyLane's gates, templates, channels and state preparations, and gives
    exact and sampled measurements with their gradients.

    Args:
        wires: A count or the labels. By default each circuit's own. Only the wires that a
            circuit uses or measures take memory.
        shots: As on any PennyLane device; ``qml.set_shots`` is the newer way.
        noise: A ``pulser.NoiseModel``, which acts during pulses and on readout.
        realizations: How many draws of the shot-to-shot noise are averaged.
        tol: The error that is allowed. For the exact engine it bounds the 2-norm error of the final
            state, and is 1e-6 by default. For ``"mps"`` it is the error aimed at in local
            expectation values, and is 1e-3 by default.
        seed: For shots and noise. With an integer, every call meets the same draws of the noise.
        torch_device: Where the state and the results live. Off the CPU the solver is plain torch.
        method: ``"exact"`` holds every amplitude, for up to about 24 atoms. ``"mps"`` holds a
            matrix-product state, for hundreds of atoms that are not too entangled.
        **options: Those of that engine. ``"mps"`` takes ``max_bond_dim``, the most states that a
            bond may keep, which is 128 by default.

    Example:
        >>> @qml.qnode(qml.device("pulser.diff"))
        ... def circuit(amplitude):
        ...     ppd.RydbergPulse(amplitude, duration=500, atoms=ppd.Atoms([[0, 0]]))
        ...     return qml.expval(qml.Z(0))  # cos(amplitude · 0.5 µs)
        >>> amplitude = torch.tensor(np.pi, requires_grad=True)
        >>> circuit(amplitude).backward()
        >>> amplitude.grad
        tensor(-0.5000)
    """

    _engine: Engine
    _realizations: int
    _noise: Noise
    _noise_seed: int | None
    _rng: np.random.Generator

    def __init__(
        self,
        wires: int | Iterable[Hashable] | None = None,
        shots: int | Sequence[int] | None = None,
        *,
        noise: NoiseModel | None = None,
        realizations: int = 100,
        tol: float | None = None,
        seed: int | str | np.random.Generator | None = "global",
        torch_device: torch.device | str | None = None,
        method: str = "exact",
        **options: Any,
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        self._engine = make_engine(method, tol=tol, torch_device=torch_device, **options)
        if not isinstance(realizations, Integral) or realizations < 1:
            raise ValueError(
                f"realizations must be a positive integer, but it is {realizations!r}."
            )
        self._realizations = int(realizations)
        self._noise = Noise(noise, self._realizations)
        try:
            is_global = isinstance(seed, str) and seed == "global"
            self._rng = np.random.default_rng(np.random.randint(2**31) if is_global else seed)
        except (TypeError, ValueError) as error:
            raise ValueError(
                'seed must be a non-negative integer, a NumPy generator, "global" or None, not '
                f"{seed!r}."
            ) from error
        self._noise_seed = int(seed) if isinstance(seed, Integral) else None
        self._debugger: Any = None  # how qml.snapshots reaches a device

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_engine" not in state:  # stored before there was a choice of engines
            options = {"tol": state.pop("_tol"), "torch_device": state.pop("_torch_device")}
            state["_engine"] = make_engine("exact", **options)
        self.__dict__.update(state)

    @property
    def name(self) -> str:
        return NAME

    @property
    def method(self) -> str:
        return self._engine.name

    @property
    def tol(self) -> float:
        return self._engine.tol

    @property
    def noise(self) -> NoiseModel:
        return self._noise.model

    @property
    def realizations(self) -> int:
        return self._realizations

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        if circuit is not None and circuit.shots:
            return False
        return execution_config is None or execution_config.gradient_method in _EXACT_METHODS

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        """Safe to repeat, as PennyLane does."""
        config = config or ExecutionConfig()
        if config.device_options:
            if is_bridged(config):
                return config
            raise DeviceError(
                f"{NAME} takes no device options, but got {list(config.device_options)}."
            )
        method = config.gradient_method
        # Any other method, such as pulse_odegen, is written for JAX and sends plain numbers here.
        if config.interface in JAX_INTERFACES and method in _METHODS and not self._is_debugging:
            return bridged(config)
        operations = [] if circuit is None else circuit.operations
        # Only backpropagation reaches a trajectory's times, and it needs no pass per parameter.
        observed = (
            circuit is not None and not circuit.shots and Observe in map(type, operations[:1])
        )
        if method in _EXACT_METHODS or (observed and method is not None):
            if config.derivative_order > 1:
                self._require(Feature.SECOND_DERIVATIVES)
            return by_backpropagation(config)
        if method in TRANSFORMS and circuit is not None and needs_own_transform(circuit):
            draws = Draws(Noise(self.noise, _DRAWS_FOR_SHIFTS), seed=0)
            method = for_pulses(
                method, config.derivative_order, self.wires, draws, self._engine.is_smooth
            )
        return replace(config, gradient_method=method)

    def _require(self, feature: Feature) -> None:
        try:
            self._engine.accept(Demand(dimensions=(), features=frozenset({feature})))
        except EngineError as error:
            raise DeviceError(str(error)) from None

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        pipeline = qml.CompilePipeline()
        if is_bridged(execution_config):
            pipeline.add_transform(
                sample_functions, wires=self.wires, leakage=self.noise.with_leakage
            )
            return pipeline
        pipeline.add_transform(
            prepare_circuit,
            wires=self.wires,
            readout_errors=self._noise.readout is not None,
            leakage=self.noise.with_leakage,
        )
        if execution_config is not None and execution_config.gradient_method == "backprop":
            pipeline.add_transform(qml.devices.preprocess.no_sampling, name=f"backprop + {NAME}")
        return pipeline

    def execute(
        self, circuits: Sequence[QuantumScript], execution_config: ExecutionConfig | None = None
    ) -> tuple[Any, ...]:
        settings = self._settings(execution_config or ExecutionConfig())
        return tuple(simulate(circuit, settings) for circuit in circuits)

    def compute_derivatives(
        self, circuits: Sequence[QuantumScript], execution_config: ExecutionConfig | None = None
    ) -> tuple[Any, ...]:
        """Each circuit's Jacobian by its trainable parameters, from one backward pass per row."""
        return self._results_and_jacobians(circuits, execution_config)[1]

    def execute_and_compute_derivatives(
        self, circuits: Sequence[QuantumScript], execution_config: ExecutionConfig | None = None
    ) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """The results and their Jacobians, under the same draws of the noise."""
        return self._results_and_jacobians(circuits, execution_config)

    def _results_and_jacobians(
        self, circuits: Sequence[QuantumScript], config: ExecutionConfig | None
    ) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        settings = replace(self._settings(config or ExecutionConfig()), as_torch=True)
        prepare = self.preprocess_transforms()

        def run(circuit: QuantumScript) -> Any:
            (prepared,), _ = prepare([circuit])
            return simulate(prepared, settings)

        pairs = [jacobian(run, circuit) for circuit in circuits]
        return tuple(result for result, _ in pairs), tuple(found for _, found in pairs)

    @property
    def _is_debugging(self) -> bool:
        return self._debugger is not None and self._debugger.active

    def _outline_of(self, circuit: QuantumScript) -> list[tuple[tuple[int, ...], type]]:
        return outline_of(circuit, self.wires, self._noise)

    def _settings(self, config: ExecutionConfig) -> Settings:
        # The circuits of one gradient come together, and must meet the same noise.
        seed = self._noise_seed
        if seed is None:
            seed = int(self._rng.integers(2**63)) if self._noise.is_random else 0
        return Settings(
            engine=self._engine,
            wires=self.wires,
            draws=Draws(self._noise, seed),
            rng=self._rng,
            as_torch=config.interface == Interface.TORCH and config.gradient_method == "backprop",
            fill_shots=config.mcm_config.postselect_mode == "fill-shots",
            snapshots=self._debugger.snapshots if self._is_debugging else None,
            report=self._track,
        )

    def _track(self, statistics: Mapping[str, float]) -> None:
        if statistics and self.tracker.active:
            self.tracker.update(**statistics)
            self.tracker.record()


def require_own_qnode(qnode: object) -> None:
    if not isinstance(qnode, qml.QNode) or not isinstance(qnode.device, PulserDiffDevice):
        raise ValueError(f'qnode must be a QNode on qml.device("{NAME}"), not {qnode!r}.')
