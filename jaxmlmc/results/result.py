"""The results of `estimate`, `estimate_adaptive` and `diagnose`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmlmc._support import books
from jaxmlmc._support.types import ArrayLike, PyTree
from jaxmlmc.results import plots
from jaxmlmc.results.display import Block, Displayed, Grid, abridged, between, plain, rounded
from jaxmlmc.results.levels import Levels, level_caption, level_grid
from jaxmlmc.results.status import Status
from jaxmlmc.samplers.protocol import METHODS, Choices
from jaxmlmc.statistics.rates import Rates
from jaxmlmc.statistics.student import standard_errors_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXACT = "The steps are exact, so one level has no bias."
PROMOTED = "float32 might not resolve this tolerance, so the paths were taken in float64."
NO_ESTIMATE = "no estimate: the coarse levels are unstable, so the sum over levels means nothing"


def shaped(flat: np.ndarray, shape: tuple[int, ...]) -> PyTree:
    """A float for a scalar payoff, an array otherwise."""
    return flat.reshape(shape) if shape else flat.item()


def presented(array: np.ndarray, book: books.Contents) -> PyTree:
    """A float, an array, or a book's dict of those."""
    return books.unpacked(book, array, lambda part: shaped(part, part.shape))


class Subject(NamedTuple):
    """What a result answers, and where."""

    name: str = "value"
    axis: str = "entry"
    points: ArrayLike = None  # unless the payoff is an array too
    shape: tuple[int, ...] = ()  # of the answer


class Samples(tuple[int, ...]):
    """The paths on each level, and what `auto` chose for the hierarchy that they belong to."""

    choices: Choices = ()


def chosen(choices: Choices) -> list[str]:
    """A line on what `auto` chose, if it did."""
    options = dict(choices)
    if "horizon" in options:
        return ["a pilot chose {steps} steps in a time of {horizon:.3g}".format(**options)]
    name, dates = options.pop("sampler", None), options.pop("mesh", None)
    split, times = options.pop("split", 1), options.pop("times", None)
    averaged = ", with the curves averaged" if options.pop("averaged", None) else ""
    drifts = len(options["tilt"][1]) - 1 if "tilt" in options else None
    options = {k: x for k, x in options.items() if k not in (*METHODS, "tilt", "stratified")}
    listed = ", ".join(f"{option}={value!r}" for option, value in options.items())
    steps = [", with a step to every date", f", with {split} steps between dates"][split > 1]
    steps = steps if dates else f", from {split} steps" * (split > 1)
    if times:
        steps = f", on a graded mesh of about {(len(times) + 1) * split} steps"
    steps += averaged
    if drifts is not None:
        return [f"tilted chose {drifts} drift{'s' * (drifts != 1)} for {name}({listed}){steps}"]
    return [f"auto chose {name}({listed}){steps}"] if name else []


def outcome(converged: bool, message: str, cost: float) -> str:
    verdict = "converged" if converged else "NOT CONVERGED"
    return f"{verdict}, at a cost of {cost:.3g} steps" + (f"\n{message}" if message else "")


@dataclass(frozen=True, repr=False, eq=False)
class Result(Displayed):
    """An answer with its error bar. It prints as a table, in a terminal or a notebook.

    `float(result)` is the value. An unconverged run with unstable coarse levels prints no value.

    Attributes:
        value: a float, an array for an array payoff, or a dict for a book; as are the next two.
        std_error: the standard deviation of the sampling error.
        bias: the estimated size of the error that the time steps leave. It errs on the high side,
            so it can exceed `tol` in a converged run.
        converged: whether the tolerance was met.
        status: a `Status` that names the reason if it was not, and is otherwise `CONVERGED`.
        cost: in fine steps. It counts antithetic twins, branches, times at which a path may jump,
            adaptive sweeps up to the exit and the paths of a finite difference, but not
            derivatives, nor the pilot runs, the safeguards' looks, or a start that was given up for
            a better one.
        levels: arrays whose first axis is the level: `samples`; `cost`, of one sample; `mean`,
            `variance` and `kurtosis`, of the fine value less the coarse; `fine_mean` and
            `fine_variance`. `pandas.DataFrame(result.levels)` is that table.
        samples: the paths on each level as a tuple, ready for `evaluate` and `expectation`.
        rates: `alpha`, `beta` and `gamma`. With step h, the mean correction goes like h^alpha,
            its variance like h^beta and its cost like h^-gamma. They are fitted over the finer two
            thirds of the levels, and are NaN if those are too few.
        tol: the error that was allowed.
        message: why the run did not converge, or that its paths start beyond a barrier; or "".
    """

    value: PyTree
    std_error: PyTree
    bias: PyTree
    converged: bool
    cost: float
    levels: Levels
    rates: Rates
    tol: PyTree
    message: str
    _replicates: int = 0
    _run: Any = None  # what `resume` continues from
    _book: books.Contents = ()
    _choices: Choices = ()
    _unstable: bool = False
    _exact: bool = False
    _subject: Subject = Subject()
    _reason: Status = Status.UNSETTLED
    _promoted: bool = False
    _skipped: int = 0  # of the sampler's first levels, which its controls made useless

    _leading = 2

    @property
    def status(self) -> Status:
        return Status.CONVERGED if self.converged else self._reason

    @property
    def samples(self) -> tuple[int, ...]:
        counts = self.levels.samples.tolist()
        found = Samples(counts[:1] * self._skipped + counts)
        found.choices = self._choices
        return found

    def interval(self, confidence: float = 0.95) -> tuple[PyTree, PyTree]:
        """The confidence interval of the sampling error, widened by the bias at both ends.

        Args:
            confidence: strictly between 0 and 1. With Sobol noise the quantile is Student's, for
                the number of scrambles.

        Returns:
            The pair (low, high), each shaped like `value`.

        Raises:
            ValueError: if `confidence` is out of range.
        """
        quantile = standard_errors_for(confidence, self._replicates)
        value, error, bias = map(books.joined, (self.value, self.std_error, self.bias))
        half = quantile * error + bias
        return presented(value - half, self._book), presented(value + half, self._book)

    def __float__(self) -> float:
        if (value := books.joined(self.value)).size > 1:
            raise TypeError(f"this result has {value.size} values, so it is no float: use .value")
        return value.item()

    def to_dict(self) -> dict[str, PyTree]:
        """The fields and the 95% `interval` as plain Python values. NaN and infinity are None."""
        return plain(self._fields() | {"status": self.status.value, "interval": self.interval()})

    def plot(self) -> "Figure":
        """A Matplotlib figure of variance, mean, samples and kurtosis against the level.

        An array answer and its 95% interval take the place of the kurtosis.
        """
        arrays = [books.joined(x) for x in (self.value, *self.interval())]
        subject = self._subject.name, self._subject.axis, self._subject.points
        band = plots.Band(*subject, self._labels(), *arrays) if arrays[0].size > 1 else None
        figure = plots.four_panels(self.levels, self.rates, [self], band=band)
        answer = self._headline() if not band else f"{arrays[0].size} answers"
        figure.suptitle(f"{answer}\n{self._status().splitlines()[0]}", fontsize="medium")
        return figure

    def _labels(self) -> list[str]:
        if (points := self._subject.points) is None:
            return books.labels(self._book, books.joined(self.value).shape)
        return [f"{point:g}" for point in np.ravel(points)]

    def _cells(self) -> list[list[str]]:
        numbers = (self.value, self.std_error, self.bias, *self.interval())
        return [
            [rounded(value, error), f"{error:.2g}", f"{bias:.2g}", between(ends, error)]
            for value, error, bias, *ends in zip(*(books.joined(x).ravel() for x in numbers))
        ]

    def _headline(self) -> str:
        value, error, bias, _ = self._cells()[0]
        return f"{self._subject.name} = {value} +- {error} (standard error), bias about {bias}"

    def _status(self) -> str:
        tol = books.joined(self.tol).min()
        return f"tol = {tol:.3g}: {outcome(self.converged, self.message, self.cost)}"

    def _blocks(self) -> list[Block]:
        answer: Block = f"{self._headline()}\n95% interval: {self._cells()[0][-1]}"
        if books.joined(self.value).shape:
            header = [self._subject.axis, self._subject.name, "std error", "bias", "95% interval"]
            rows = [[label, *row] for label, row in zip(self._labels(), self._cells())]
            answer = abridged(Grid(header, rows))
        return [
            NO_ESTIMATE if self._unstable else answer,
            self._status(),
            *chosen(self._choices),
            PROMOTED * self._promoted,
            level_grid(self.levels),
            EXACT if self._exact else level_caption(self.levels, self.rates),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Displayed):
    """How a sampler converges.

    Attributes:
        levels: as in `Result`.
        rates: as in `Result`.
        consistency: on each level, the gap between the coarse values' mean and that of the fine
            values one level down, over three standard errors. Above 1, the coupling is broken.
    """

    levels: Levels
    rates: Rates
    consistency: np.ndarray
    _notes: tuple[str, ...] = ()

    def plot(self, results: Sequence[Result] = ()) -> "Figure":
        """A Matplotlib figure of variance, mean, consistency and kurtosis against the level.

        Given `results` of the same sampler at several tolerances, the lower panels show their
        samples, and their cost beside that of plain Monte Carlo.
        """
        figure = plots.four_panels(self.levels, self.rates, results, self.consistency)
        figure.suptitle(level_caption(self.levels, self.rates).splitlines()[0], fontsize="medium")
        return figure

    def to_dict(self) -> dict[str, PyTree]:
        """The fields as plain Python values."""
        return plain(self._fields())

    def _blocks(self) -> list[Block]:
        grid = level_grid(self.levels, self.consistency)
        return [grid, level_caption(self.levels, self.rates), *self._notes]
