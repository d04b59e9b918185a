"""The four-panel figure of multilevel Monte Carlo, in the layout that Giles made standard."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmlmc._support.books import joined
from jaxmlmc._support.checks import require
from jaxmlmc._support.types import ArrayLike
from jaxmlmc.results.levels import Levels, largest
from jaxmlmc.statistics.rates import Rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxmlmc.results.result import Result

_FINE, _CORRECTION = r"$P_\ell$", r"$P_\ell - P_{\ell-1}$"


def subplots(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    pyplot = require("matplotlib.pyplot", "plot")
    options.setdefault("figsize", (4.2 * columns, 3.2 * rows))
    return pyplot.subplots(rows, columns, layout="constrained", **options)


def legend(axes: Axes, lines: Any = None, columns: int = 3) -> None:
    """Above the axes, where it hides nothing."""
    style = {"fontsize": "small", "frameon": False, "borderaxespad": 0, "columnspacing": 1}
    axes.legend(handles=lines, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, **style)


def logarithmic(axis: Any) -> None:
    """Make an axis logarithmic, once its data are drawn. A short range gets ticks such as 0.2."""
    ticker = require("matplotlib.ticker", "plot")
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    low, high = axis.get_view_interval()
    if high < 100 * low:
        short = ticker.MaxNLocator(5) if high < 5 * low else ticker.LogLocator(subs=(1, 2, 5))
        axis.set_major_locator(short)
        axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def over_levels(
    axes: Axes, values: np.ndarray, first: int = 0, style: str = "o-", **line: Any
) -> None:
    """One logarithmic curve against the level. Zeros are left out."""
    values = np.abs(largest(values)).astype(float)
    shown = np.where(values > 0, values, np.nan)[first:]
    axes.plot(np.arange(first, len(values)), shown, style, markersize=4, **line)
    axes.set_xlabel(r"level $\ell$")
    if (values[first:] > 0).any():
        logarithmic(axes.yaxis)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def plain_cost(result: Result) -> float:
    """What plain Monte Carlo would pay for the same standard error.

    It is spared the finest levels if they only confirmed that the bias is small.
    """
    levels = result.levels
    tails = lambda terms: np.cumsum(terms[:0:-1])[::-1]  # beyond each level but the last
    noise = np.sqrt(tails(largest(levels.variance) / levels.samples))
    biased = np.abs(tails(largest(levels.mean))) - noise > joined(result.tol).min() / 2
    needed = 1 + np.flatnonzero(biased).max(initial=-1)
    with np.errstate(all="ignore"):
        samples = np.max(levels.fine_variance[-1]) / joined(result.std_error).max() ** 2
    return float(samples * levels.cost[needed])


def _decay_panel(
    axes: Axes, fine: np.ndarray, correction: np.ndarray, rate: float, name: str
) -> None:
    over_levels(axes, fine, label=_FINE)
    over_levels(axes, correction, 1, "s-", label=_CORRECTION)
    if np.isfinite(rate) and len(correction) > 2:
        last = np.abs(largest(correction))[-1]
        line = 0.4 * last * 2.0 ** (rate * np.arange(len(correction))[::-1])
        over_levels(axes, line, 1, "k:", label=name)
    legend(axes)


def _cost_panel(axes: Axes, results: Sequence[Result]) -> None:
    tols = np.array([joined(result.tol).min() for result in results])
    axes.loglog(tols, tols**2 * [plain_cost(r) for r in results], "o-", label="plain Monte Carlo")
    axes.loglog(tols, tols**2 * [r.cost for r in results], "s-", label="multilevel")
    axes.set(xlabel="tol", ylabel=r"tol$^2 \times$ cost")
    axes.set_xticks(tols, [f"{tol:g}" for tol in tols])
    axes.set_xticks([], minor=True)
    logarithmic(axes.yaxis)
    legend(axes)


class Band(NamedTuple):
    """An array answer."""

    name: str
    axis: str
    points: ArrayLike  # None for plain entries
    labels: list[str]
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def draw(self, axes: Axes) -> None:
        x = np.arange(self.value.size) if self.points is None else np.ravel(self.points)
        x, value, low, high = (np.ravel(a)[np.argsort(x)] for a in (x, *self[-3:]))
        axes.plot(x, value, "o-" if len(x) <= 40 else "-", markersize=3, linewidth=1)
        axes.fill_between(x, low, high, alpha=0.3, linewidth=0)
        axes.set(xlabel=self.axis, ylabel=f"{self.name}, with its 95% interval")
        if self.points is None and len(x) <= 12:
            axes.set_xticks(x, self.labels, rotation=30 * (max(map(len, self.labels)) > 4))


def four_panels(
    levels: Levels,
    rates: Rates,
    results: Sequence[Result],
    consistency: np.ndarray | None = None,
    band: Band | None = None,
) -> Figure:
    figure, ((variance, mean), (left, right)) = subplots(2, 2)
    halvings = np.log2(levels.cost[-1] / levels.cost[max(len(levels.cost) - 2, 0)]) / rates.gamma
    beta, alpha = rf"$\beta$ = {rates.beta:.2f}", rf"$\alpha$ = {rates.alpha:.2f}"
    _decay_panel(variance, levels.fine_variance, levels.variance, rates.beta * halvings, beta)
    _decay_panel(mean, levels.fine_mean, levels.mean, rates.alpha * halvings, alpha)
    variance.set_ylabel("variance")
    mean.set_ylabel("|mean|")

    for result in results:
        over_levels(left, result.levels.samples, label=f"tol = {joined(result.tol).min():g}")
    if results:
        left.set_ylabel(r"samples $N_\ell$")
        legend(left)
    elif consistency is not None:
        left.plot(np.arange(1, len(consistency)), largest(consistency)[1:], "o-", markersize=4)
        left.axhline(1, color="k", linestyle=":", label="broken above this")
        left.set(xlabel=r"level $\ell$", ylabel="consistency", ylim=(0, None))
        legend(left)

    if band:
        band.draw(right)
    elif len(results) > 1:
        _cost_panel(right, results)
    else:
        over_levels(right, levels.kurtosis, 1)
        right.set_ylabel(f"kurtosis of {_CORRECTION}")
    return figure
