"""The results of `estimate`, `estimate_adaptive` and `diagnose`."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxmlmc.report import plots
from jaxmlmc.report.display import Block, Displayed, Grid, abridged, rounded
from jaxmlmc.report.levels import Levels, level_caption, level_grid
from jaxmlmc.statistics.rates import Rates
from jaxmlmc.support import checks


def shaped(flat: np.ndarray, shape: tuple[int, ...]) -> Any:
    """A float for a scalar payoff, an array otherwise."""
    return flat.reshape(shape) if shape else flat.item()


def status(converged: bool, message: str, cost: float) -> str:
    verdict = "converged" if converged else "NOT CONVERGED"
    return f"{verdict}, at a cost of {cost:.3g} steps" + (f"\n{message}" if message else "")


@dataclass(frozen=True, repr=False, eq=False)
class Result(Displayed):
    """An expectation with its error bar. For an array payoff the first three are arrays."""

    value: Any
    std_error: Any
    bias: Any  # the estimated size of the discretisation error
    converged: bool
    cost: float  # work really done, in fine time steps
    levels: Levels
    rates: Rates
    tol: Any
    message: str  # why the run did not converge; if it did, a remark on the input or ""
    _replicates: int = 0
    _run: Any = None  # what `resume` continues from

    def interval(self, confidence: float = 0.95) -> tuple[Any, Any]:
        """(low, high): the sampling error's confidence interval, widened by the bias.

        With Sobol noise the quantile is Student's, for the number of randomisations.
        """
        if not 0 < checks.floats("confidence", confidence, 0) < 1:
            raise ValueError(f"confidence must lie strictly between 0 and 1, got {confidence!r}")
        quantile = NormalDist().inv_cdf((1 + confidence) / 2)
        if self._replicates:
            from scipy.special import stdtrit

            quantile = float(stdtrit(self._replicates - 1, (1 + confidence) / 2))
        half = quantile * self.std_error + self.bias
        return self.value - half, self.value + half

    def plot(self) -> Any:
        """A Matplotlib figure of variance, mean, samples and kurtosis against the level."""
        return plots.four_panels(self.levels, self.rates, [self])

    def _blocks(self) -> list[Block]:
        def cells(index: tuple[int, ...]) -> list[str]:
            value, error, bias = (
                np.asarray(x)[index] for x in (self.value, self.std_error, self.bias)
            )
            return [rounded(value, error), f"{error:.2g}", f"{bias:.2g}"]

        headline: Block
        if shape := np.shape(self.value):
            rows = [[str(list(index)), *cells(index)] for index in np.ndindex(shape)]
            headline = abridged(Grid(["entry", "value", "std error", "bias"], rows))
        else:
            headline = "value = {} +- {} (standard error), bias about {}".format(*cells(()))
        return [
            headline,
            f"tol = {np.min(self.tol):g}: {status(self.converged, self.message, self.cost)}",
            level_grid(self.levels),
            level_caption(self.levels, self.rates),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Displayed):
    """How a sampler converges. A `consistency` above 1 means that the telescoping sum is broken."""

    levels: Levels
    rates: Rates
    consistency: np.ndarray
    _notes: tuple[str, ...] = ()

    def plot(self, results: Sequence[Result] = ()) -> Any:
        """A Matplotlib figure of variance, mean, consistency and kurtosis against the level.

        Given `results` of the same sampler at several tolerances, the lower panels show their
        samples, and their cost beside that of plain Monte Carlo.
        """
        return plots.four_panels(self.levels, self.rates, results, self.consistency)

    def _blocks(self) -> list[Block]:
        grid = level_grid(self.levels, self.consistency)
        return [grid, level_caption(self.levels, self.rates), *self._notes]
