"""What an optimisation found."""

from dataclasses import dataclass, field

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor


@dataclass(frozen=True)
class OptimizationResult:
    """The best point seen in any start, and how each start went.

    Attributes:
        params: Each name's best value, as a double-precision tensor with the shape of its guess.
        loss: The loss there.
        history: For each start, the loss at its first point and after each step.
        best_start: The start that found the best point. Start 0 is the guess.
        failures: The error of each start that raised or went NaN, by the start's number.
        interrupted: Whether Ctrl-C ended the search.
        stopped: Whether the callback ended the search.

    Example:
        >>> result = ppd.optimize(lambda x: (x - 2) ** 2, {"x": 1.0})
        >>> print(f"{result.params['x']:.3f} after a first loss of {result.history[0][0]:.3f}")
        2.000 after a first loss of 1.000
    """

    params: dict[str, Tensor]
    loss: float
    history: list[np.ndarray] = field(repr=False)
    best_start: int
    failures: dict[int, str]
    interrupted: bool
    stopped: bool = False

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw each start's loss against its steps, and return the figure."""
        if ax is None:
            _, ax = plt.subplots(figsize=(6, 4), layout="constrained")
        elif not isinstance(ax, Axes):
            raise ValueError(f"ax must be one matplotlib Axes or None, not {ax!r}.")
        for start, losses in enumerate(self.history):
            if start == self.best_start:
                ax.plot(losses, color="C0", zorder=3, label=f"start {start}: {self.loss:.4g}")
            else:
                ax.plot(losses, color="C3" if start in self.failures else "0.7", linewidth=0.8)
        if self.loss > 0:
            ax.set_yscale("log")
        ax.set(xlabel="step", ylabel="loss")
        ax.legend()
        return ax.figure.figure  # the whole one, if the axes lie in a subfigure
