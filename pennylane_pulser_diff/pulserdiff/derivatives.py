"""Derivatives of a result that has one value for each evaluation time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..model.schedule import NS_PER_US


def _require_real_series(f: Tensor) -> None:
    if f.ndim != 1 or f.is_complex():
        raise ValueError(
            f"f must be real, with one value for each time, but it is {f.dtype} of the shape "
            f"{tuple(f.shape)}. Of a complex result, pass its .real or its .imag."
        )


def deriv_time(f: Tensor, times: Tensor, pulse_endtimes: Sequence[int] | None = None) -> Tensor:
    """df/dt at each time, per µs. Where a control jumps, it is the derivative on one side.

    Args:
        f: (times,), from a run with ``time_grad=True``.
        times: That run's ``evaluation_times``.
        pulse_endtimes: Not needed, because the derivative is exact at a pulse's edges too.

    Returns:
        The derivatives, with the shape (times,).

    Example:
        >>> from pennylane_pulser_diff.pulserdiff import ZMAT, TorchEmulator, deriv_time
        >>> sequence = pulser.Sequence(pulser.Register({"q0": (0, 0)}), pulser.MockDevice)
        >>> sequence.declare_channel("laser", "rydberg_global")
        >>> sequence.add(pulser.Pulse.ConstantPulse(1000, np.pi, 0, 0), "laser")
        >>> emulator = TorchEmulator.from_sequence(sequence, evaluation_times=[0.5])
        >>> z = emulator.run(time_grad=True).expect([ZMAT])[0].real
        >>> round(deriv_time(z, emulator.evaluation_times)[1].item(), 4)
        3.1416
    """
    _require_real_series(f)
    if not times.requires_grad:
        raise ValueError("times has no gradient. Take f and times from a run with time_grad=True.")
    return torch.autograd.grad(f.sum(), times, retain_graph=True)[0]


def deriv_param(
    f: Tensor, x: Sequence[Tensor], times: Tensor | None = None, t: float | Tensor | None = None
) -> tuple[Tensor, ...]:
    """∂f(t)/∂x for each tensor in ``x``.

    Args:
        f: A result at each evaluation time, (times,).
        x: Tensors of the sequence or its register, or entries of ``qq_distances``.
        times: The ``evaluation_times``, in µs.
        t: In ns. The nearest of ``times`` is taken, and by default the last.

    Returns:
        A tuple with one gradient for each entry of ``x``, in that entry's shape.

    Example:
        >>> from pennylane_pulser_diff.pulserdiff import ZMAT, TorchEmulator, deriv_param
        >>> level = torch.tensor(np.pi / 2, requires_grad=True)
        >>> sequence = pulser.Sequence(pulser.Register({"q0": (0, 0)}), pulser.MockDevice)
        >>> sequence.declare_channel("laser", "rydberg_global")
        >>> sequence.add(pulser.Pulse.ConstantPulse(1000, level, 0, 0), "laser")
        >>> z = TorchEmulator.from_sequence(sequence).run().expect([ZMAT])[0].real
        >>> deriv_param(z, [level])
        (tensor(1.),)
    """
    _require_real_series(f)
    row = -1
    if t is not None:
        if times is None:
            raise ValueError("t needs times, the evaluation times that belong to f.")
        row = int((times.detach() - float(t) / NS_PER_US).abs().argmin())
    return torch.autograd.grad(f[row], x, retain_graph=True)
