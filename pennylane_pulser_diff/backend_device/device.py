"""The device behind ``qml.device("pulser.backend")``."""

import inspect
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import single_tape_support
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript
from pulser.backend import Backend, BackendConfig
from pulser.backend.remote import RemoteBackend

from ..device.gradients.transforms import TRANSFORMS
from ..export.circuit import warn_of_changes
from ..physics.atoms import Hardware, require_hardware
from .circuits import NAME, export_circuit, prepare_circuit
from .gradients import for_hardware
from .remote import RemoteRunner
from .runner import LocalRunner, Runner


def _runner(backend: type[Backend], options: dict[str, Any]) -> Runner:
    if not (isinstance(backend, type) and issubclass(backend, Backend)):
        raise ValueError(
            f"backend must be a Pulser backend class, such as pulser.QPUBackend, not {backend!r}. "
            "Give the class itself, and its arguments beside it."
        )
    try:
        inspect.signature(backend).bind("the sequence", **options)
    except TypeError as error:
        raise TypeError(f"The options do not fit {backend.__name__}: {error}.") from None
    kind = RemoteRunner if issubclass(backend, RemoteBackend) else LocalRunner
    return kind(backend, options)


@single_tape_support
class PulserBackendDevice(Device):
    """Runs circuits of pulses on a Pulser backend: ``qml.device("pulser.backend")``.

    Each circuit is exported as by ``to_sequence``, and every circuit of a batch is validated
    before any is run. ``qml.Tracker`` counts the ``jobs`` and ``shots`` that were sent.

    Args:
        wires: A count or the labels. By default each circuit's own.
        shots: As on any PennyLane device; ``qml.set_shots`` is the newer way.
        backend: A Pulser backend class: an emulator, or ``pulser.QPUBackend``.
        hardware: The Pulser device for a ``qml.pulse`` program, which names none.
        backend_config: The backend's ``config``, a name that ``qml.device`` keeps for itself. Its
            observables are replaced by the circuit's shots.
        **options: What else the backend gets beside each sequence, such as ``connection``.

    Example:
        >>> from pulser_simulation import QutipBackendV2
        >>> device = qml.device("pulser.backend", backend=QutipBackendV2)
        >>> @qml.qnode(device, shots=100)
        ... def flip():
        ...     ppd.RydbergPulse(np.pi, duration=1000, atoms=ppd.Atoms([[0, 0]]))
        ...     return qml.counts()
        >>> flip()
        {'1': 100}
    """

    def __init__(
        self,
        wires: int | Iterable[Hashable] | None = None,
        shots: int | Sequence[int] | None = None,
        *,
        backend: type[Backend],
        hardware: Hardware | None = None,
        backend_config: BackendConfig | None = None,
        **options: Any,
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        if hardware is not None:
            require_hardware(hardware)
        if backend_config is not None:
            options["config"] = backend_config
        self._runner, self._hardware = _runner(backend, options), hardware

    @property
    def name(self) -> str:
        return NAME

    @property
    def batch_ids(self) -> list[str]:
        """The id of every batch that this device has sent to a remote backend, in order."""
        return list(self._runner.batch_ids)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        """Safe to repeat, as PennyLane does."""
        config = config or ExecutionConfig()
        if config.device_options:
            raise DeviceError(
                f"{NAME} takes no device options, but got {list(config.device_options)}."
            )
        method = config.gradient_method
        if method not in TRANSFORMS:
            return config
        method = for_hardware(method, config.derivative_order, self.wires, self._hardware)
        return replace(config, gradient_method=method)

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(prepare_circuit, wires=self.wires)
        return pipeline

    def execute(
        self, circuits: Sequence[QuantumScript], execution_config: ExecutionConfig | None = None
    ) -> tuple[Any, ...]:
        exported = [export_circuit(circuit, self.wires, self._hardware) for circuit in circuits]
        warn_of_changes(list(dict.fromkeys(note for own in exported for note in own.notes)))
        bits = self._runner.run([own.order for own in exported], self._track)
        results = tuple(own.results(found) for own, found in zip(exported, bits, strict=True))
        self._track(batches=1)
        for result in results:
            self._track(executions=1, results=result)
        return results

    def _track(self, **entries: Any) -> None:
        if self.tracker.active:
            self.tracker.update(**entries)
            self.tracker.record()
