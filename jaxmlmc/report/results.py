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
from jaxmlmc.support import books, checks

EXACT = "The steps are exact, so one level has no bias."
NO_ESTIMATE = "no estimate: the coarse levels are unstable, so the sum over levels means nothing"


def shaped(flat: np.ndarray, shape: tuple[int, ...]) -> Any:
    """A float for a scalar payoff, an array otherwise."""
    return flat.reshape(shape) if shape else flat.item()


def presented(array: np.ndarray, book: books.Contents) -> Any:
    """A float, an array, or a book's dict of those."""
    return books.unpacked(book, array, lambda part: shaped(part, part.shape))


def chosen(choices: Any) -> list[str]:
    """A line on what `auto` chose, if it did."""
    options = dict(choices)
    name, dates = options.pop("sampler", None), options.pop("mesh", None)
    split = options.pop("split", 1)
    options = {k: value for k, value in options.items() if k not in ("gradient", "hessian")}
    listed = ", ".join(f"{option}={value!r}" for option, value in options.items())
    steps = [", with a step to every date", f", with {split} steps between dates"][split > 1]
    steps = steps if dates else f", from {split} steps" * (split > 1)
    return [f"auto chose {name}({listed}){steps}"] if name else []


def status(converged: bool, message: str, cost: float) -> str:
    verdict = "converged" if converged else "NOT CONVERGED"
    return f"{verdict}, at a cost of {cost:.3g} steps" + (f"\n{message}" if message else "")


@dataclass(frozen=True, repr=False, eq=False)
class Result(Displayed):
    """An expectation with its error bar. For an array payoff the first three are arrays, and for a
    book they are dicts.
    """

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
    _book: books.Contents = ()
    _choices: Any = ()
    _unstable: bool = False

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
        value, error, bias = map(books.joined, (self.value, self.std_error, self.bias))
        half = quantile * error + bias
        return presented(value - half, self._book), presented(value + half, self._book)

    def plot(self) -> Any:
        """A Matplotlib figure of variance, mean, samples and kurtosis against the level."""
        return plots.four_panels(self.levels, self.rates, [self])

    def _blocks(self) -> list[Block]:
        numbers = [books.joined(x) for x in (self.value, self.std_error, self.bias)]
        cells = [
            [rounded(v, e), f"{e:.2g}", f"{b:.2g}"] for v, e, b in zip(*map(np.ravel, numbers))
        ]
        headline: Block = "value = {} +- {} (standard error), bias about {}".format(*cells[0])
        if shape := numbers[0].shape:
            rows = [[label, *row] for label, row in zip(books.labels(self._book, shape), cells)]
            headline = abridged(Grid(["entry", "value", "std error", "bias"], rows))
        tol = books.joined(self.tol).min()
        exact = self._run is not None and self._run.traits.is_exact
        return [
            NO_ESTIMATE if self._unstable else headline,
            f"tol = {tol:g}: {status(self.converged, self.message, self.cost)}",
            *chosen(self._choices),
            level_grid(self.levels),
            EXACT if exact else level_caption(self.levels, self.rates),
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
