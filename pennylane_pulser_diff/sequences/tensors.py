"""The tensors inside a sequence, and what Pulser's arithmetic has done to their gradients."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..errors import PulseWarning, warn
from ..model.schedule import US_PER_NS

_ROUNDING = 1e-12

# For a computed tensor: the leaves that it came from, each with the value that it had then.
_origins = WeakIdKeyDictionary()


def _steps(tensors: Sequence[Tensor]) -> Iterator[Any]:
    """Each step of autograd's record of how these tensors were computed."""
    waiting, seen = [tensor.grad_fn for tensor in tensors], set()
    while waiting:
        step = waiting.pop()
        if step is not None and step not in seen:
            seen.add(step)
            waiting += [earlier for earlier, _ in step.next_functions]
            yield step


def _is_padding(step: Any) -> bool:
    return step is not None and step.name().startswith("ConstantPadNd")


def with_first_sample_attached(detuning: Any, phase: Any) -> tuple[Tensor, Tensor] | None:
    """The detuning and the phase of an ``ArbitraryPhase`` pulse, with their whole gradients.

    Pulser repeats the second sample as the first, but as a plain float, and adds its area to the
    phase. None if the pulse was not made so.
    """
    last = getattr(detuning, "grad_fn", None)
    if last is None or not (_is_padding(last) and _is_padding(last.next_functions[0][0])):
        return None
    if not isinstance(phase, Tensor) or last not in _steps([phase]):
        return None
    lost = detuning[1] - detuning[1].detach()
    return torch.cat([detuning[1:2], detuning[1:]]), phase + lost * US_PER_NS


def _is_clipped_ramp(step: Any) -> bool:
    """Pulser clips a ramp to its ends, which cuts a sample off if rounding puts it beyond them."""
    if step.name() != "ClampBackward1":
        return False
    try:  # autograd documents these attributes for looking at what a step has saved
        samples, low, high = step._saved_self, step._saved_min, step._saved_max
    except RuntimeError:  # a backward pass has freed them, so no other can follow
        return False
    if low is None or high is None or samples.ndim != 1:
        return False
    excess = (samples - samples.clamp(low, high)).abs().max().item()
    return 0 < excess < _ROUNDING * max(abs(low), abs(high))


def check_tensors(tensors: Sequence[Tensor]) -> None:
    """Refuse a gradient that Pulser has cut, and warn of values that training has left behind."""
    computed = [tensor for tensor in tensors if tensor.grad_fn is not None]
    known = {id(origin): origin for tensor in computed if (origin := _origins.get(tensor))}
    if not all(leaf.equal(then) for origin in known.values() for leaf, then in origin):
        warn(
            "The sequence holds values that were computed from tensors which have changed since, "
            "so it still has the old values. Make the sequence and its register anew after each "
            "step, or declare variables.",
            PulseWarning,
        )
    new = [tensor for tensor in computed if tensor not in _origins]
    steps = list(_steps(new))
    if any(map(_is_clipped_ramp, steps)):
        raise ValueError(
            "The sequence holds samples that were taken from a RampWaveform of trainable tensors, "
            "and Pulser has dropped the gradient of the last. Declare variables for its ends."
        )
    leaves = [step.variable for step in steps if hasattr(step, "variable")]
    origin = [(leaf, leaf.detach().clone()) for leaf in leaves]
    for tensor in new:
        _origins[tensor] = origin
