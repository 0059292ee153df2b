"""Times in a sequence: whole ns, as Pulser schedules them, plus a differentiable remainder."""

from dataclasses import dataclass

from pulser.channels.base_channel import Channel
from torch import Tensor

from ..physics.program import Decisions


@dataclass(frozen=True, eq=False)
class Time:
    """Every scheduling decision is taken on ``ticks``, so at whole values it is Pulser's own."""

    ticks: int = 0
    slip: Tensor | float = 0.0
    """In ns. A tensor exactly when the time depends on a variable."""

    @property
    def ns(self) -> Tensor | float:
        return self.slip + self.ticks

    @property
    def is_fixed(self) -> bool:
        return not isinstance(self.slip, Tensor)

    def __add__(self, other: "Time | int") -> "Time":
        if isinstance(other, int):
            return Time(self.ticks + other, self.slip)
        if self.is_fixed or other.is_fixed:
            return Time(self.ticks + other.ticks, other.slip if self.is_fixed else self.slip)
        return Time(self.ticks + other.ticks, self.slip + other.slip)

    def __sub__(self, other: "Time") -> "Time":
        if self.slip is other.slip:
            return Time(self.ticks - other.ticks)
        return self + Time(-other.ticks, -other.slip)


def _number(slip: Tensor | float) -> float:
    return slip.item() if isinstance(slip, Tensor) else slip


def is_after(first: Time, second: Time, decisions: Decisions) -> bool:
    if first.ticks != second.ticks or (first.is_fixed and second.is_fixed):
        return first.ticks > second.ticks
    return decisions.take(lambda: _number(first.slip) > _number(second.slip) + 1e-12)


def latest(times: list[Time], decisions: Decisions) -> Time:
    result = times[0]
    for time in times[1:]:
        result = time if is_after(time, result, decisions) else result
    return result


def on_clock(duration: Time, channel: Channel) -> Time:
    """Rounded up to the channel's clock."""
    return duration + -duration.ticks % channel.clock_period


def allowed_wait(wait: Time, channel: Channel) -> Time:
    """The shortest wait, at least this long, that the channel can make."""
    return on_clock(
        wait if wait.ticks >= channel.min_duration else Time(channel.min_duration), channel
    )
