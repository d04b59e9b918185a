"""One adaptive path, for inspection."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxmlmc._support.types import PyTree
from jaxmlmc.results import plots
from jaxmlmc.results.display import Block, Displayed
from jaxmlmc.results.levels import largest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class AdaptivePath(Displayed):
    """A path of n steps, up to its exit or t1.

    Attributes:
        times: (n + 1,).
        states: (n + 1, ...).
        increments: (n, ...), of the Brownian motions before they are correlated.
        duals: the first three derivatives of the value in the state, at `times[1:]`.
        density: (n, ...). Times the square of a step's length, it is that step's share of the bias.
        hitting: (n,), the size of the error from an exit that a step may have missed.
        value: of the payoff.
    """

    times: np.ndarray
    states: np.ndarray
    increments: np.ndarray
    duals: tuple[np.ndarray, np.ndarray, np.ndarray]
    density: np.ndarray
    hitting: np.ndarray
    value: PyTree
    _boundaries: tuple[np.ndarray, ...] = ()  # at `times`, if it is the state that they bound

    def plot(self) -> "Figure":
        """A Matplotlib figure of the state, the steps, the duals and the density against time."""
        figure, ((state, steps), (duals, density)) = plots.subplots(2, 2, sharex=True)
        state.plot(self.times, self.states, ".-", markersize=2, linewidth=0.7)
        state.set_ylabel("state")
        for position in self._boundaries:
            state.plot(self.times, position, "k--", linewidth=1, label="boundary")
        if self._boundaries:
            plots.legend(state, state.lines[-1:])
        if len(self.hitting):
            steps.stairs(np.diff(self.times), self.times, baseline=None)
            for dual, label in zip(self.duals, (r"$\varphi$", r"$\varphi'$", r"$\varphi''$")):
                duals.plot(self.times[1:], largest(dual), label=label)
            plots.legend(duals)
            density.stairs(np.abs(largest(self.density)), self.times, baseline=None)
        steps.set(ylabel=r"step $\Delta t$", yscale="log")
        duals.set(xlabel="t", ylabel="duals (largest entry)")
        density.set(xlabel="t", ylabel=r"error density $|\rho|$")
        if self.density.any():
            plots.logarithmic(density.yaxis)
        return figure

    def _blocks(self) -> list[Block]:
        steps = np.diff(self.times)
        sizes = f", from {steps.min():.3g} to {steps.max():.3g} long," if len(steps) else ""
        return [
            f"{len(steps)} steps{sizes} end at t = {self.times[-1]:.6g} with value {self.value}"
        ]
