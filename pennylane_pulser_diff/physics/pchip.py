"""Shape-preserving cubic interpolation, as SciPy's ``PchipInterpolator``, in torch."""

import torch
from torch import Tensor


def _end_slope(widths: Tensor, values: Tensor) -> Tensor:
    """The three-point slope at the first knot, limited so that the curve does not overshoot."""
    # Where all values are equal, moving the third alone leaves this slope at zero.
    third = torch.where((values == values[:, :1]).all(1), values[:, 2].detach(), values[:, 2])
    near, far = (values[:, 1] - values[:, 0]) / widths[:, 0], (third - values[:, 1]) / widths[:, 1]
    slope = near + (near - far) * widths[:, 0] / (widths[:, 0] + widths[:, 1])
    steep = (near.sign() != far.sign()) & (slope.abs() > 3 * near.abs())
    return torch.where(slope.sign() != near.sign(), 0, torch.where(steep, 3 * near, slope))[:, None]


def _slopes(widths: Tensor, values: Tensor, secants: Tensor) -> Tensor:
    """Fritsch and Butland's weighted harmonic mean of the secants; zero at an extremum."""
    if secants.shape[1] == 1:
        return secants.expand(-1, 2)
    left, right = secants[:, :-1], secants[:, 1:]
    on_left, on_right = 2 * widths[:, 1:] + widths[:, :-1], widths[:, 1:] + 2 * widths[:, :-1]
    monotone = left * right > 0
    denominator = torch.where(monotone, on_left * right + on_right * left, 1)
    inner = torch.where(monotone, (on_left + on_right) * left * right / denominator, 0)
    ends = _end_slope(widths, values), -_end_slope(widths.flip(1), values.flip(1))
    return torch.cat([ends[0], inner, ends[1]], dim=1)


def pchip(knots: Tensor, values: Tensor, points: Tensor) -> Tensor:
    """(B, P): the curve through (B, M) ascending knots, held within the range of its values."""
    knots, values = torch.broadcast_tensors(knots, values)
    points = points.expand(len(knots), -1).contiguous()
    widths = knots.diff()
    secants = values.diff() / widths
    slopes = _slopes(widths, values, secants)
    piece = torch.searchsorted(knots.detach()[:, 1:-1].contiguous(), points, right=True)
    start, width, level, secant, first, last = (
        column.gather(1, piece)
        for column in (knots, widths, values, secants, slopes, slopes[:, 1:])
    )
    elapsed = points - start
    u = elapsed / width
    curve = level + elapsed * (
        first + u * (3 * secant - 2 * first - last + u * (first + last - 2 * secant))
    )
    # Between the knots only rounding can leave the range, and clipping there would drop gradients.
    outside = (points < knots[:, :1]) | (points > knots[:, -1:])
    low, high = values.amin(1, keepdim=True), values.amax(1, keepdim=True)
    return torch.where(outside, curve.clamp(low, high), curve)
