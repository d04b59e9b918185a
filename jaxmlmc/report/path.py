"""One adaptive path, for inspection."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmlmc.report import plots
from jaxmlmc.report.display import Block, Displayed
from jaxmlmc.report.levels import largest


@dataclass(frozen=True, repr=False, eq=False)
class AdaptivePath(Displayed):
    """A path of n steps, up to its exit or t1."""

    times: np.ndarray  # (n + 1,)
    states: np.ndarray  # (n + 1, ...)
    increments: np.ndarray  # (n, ...), of the Brownian motions before they are correlated
    duals: tuple[np.ndarray, np.ndarray, np.ndarray]  # phi, phi', phi'' at times[1:]
    density: np.ndarray  # (n, ...): the error density (16), before its bounds
    hitting: np.ndarray  # (n,): the size of each step's hitting error
    value: Any

    def plot(self) -> Any:
        """A Matplotlib figure of the state, the steps, the duals and the density against time."""
        figure, ((state, steps), (duals, density)) = plots.subplots(2, 2, sharex=True)
        state.plot(self.times, self.states, ".-", markersize=2, linewidth=0.7)
        state.set_ylabel("state")
        if len(self.hitting):
            steps.stairs(np.diff(self.times), self.times, baseline=None)
            for dual, label in zip(self.duals, (r"$\varphi$", r"$\varphi'$", r"$\varphi''$")):
                duals.plot(self.times[1:], largest(dual), label=label)
            duals.legend(fontsize="small")
            density.stairs(np.abs(largest(self.density)), self.times, baseline=None)
        steps.set(ylabel=r"step $\Delta t$", yscale="log")
        duals.set(xlabel="t", ylabel="duals (largest entry)")
        density.set(xlabel="t", ylabel=r"error density $|\rho|$")
        density.set_yscale("log" if self.density.any() else "linear")
        return figure

    def _blocks(self) -> list[Block]:
        steps = np.diff(self.times)
        sizes = f", from {steps.min():.3g} to {steps.max():.3g} long," if len(steps) else ""
        return [
            f"{len(steps)} steps{sizes} end at t = {self.times[-1]:.6g} with value {self.value}"
        ]
