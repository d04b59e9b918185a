"""The result of `exercise`, and its figure."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmlmc._support.types import PyTree
from jaxmlmc.results.display import Block, Displayed, between, plain, rounded
from jaxmlmc.results.plots import subplots
from jaxmlmc.results.result import outcome
from jaxmlmc.results.status import Status, Verdict
from jaxmlmc.statistics.student import standard_errors_for
from jaxmlmc.stopping.fitting import Fit
from jaxmlmc.stopping.policy import ExercisePolicy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = {"hold": "0.75", "exercise": "C3"}
_MOST_DATES, _PANELS = 64, 3  # that a figure shows: side by side, and each on its own


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Exercise(Displayed):
    """The value of early exercise, with its bounds. `float(result)` is the value.

    Attributes:
        value: midway between the bounds.
        lower: the value of `policy`.
        upper: the dual bound. For exercise at any time it includes what further dates may add.
        std_error: the standard deviation of the sampling error, of the noisier bound.
        bias: half the gap between the bounds, and the estimated error of the time steps.
        tol: the error that was allowed.
        policy: when to exercise. `policy(t, x)` is True where it does, and `policy.times` are its
            dates. `payoffs.exercised` makes a payoff of it.
        converged: whether the tolerance was met.
        status: a `Status` that names the reason if it was not, and is otherwise `CONVERGED`.
        message: why it was not, or "".
        cost: in steps, of all the fits and all the bounds.
    """

    value: float
    lower: float
    upper: float
    std_error: float
    bias: float
    tol: float
    policy: ExercisePolicy
    _fit: Fit
    _waiting: float  # the lower bound for a holder who does not stop at a certain start
    converged: bool = False
    status: Status = Status.INTERRUPTED
    message: str = ""
    cost: float = 0.0

    _leading = 2

    def ended(self, verdict: Verdict, cost: float) -> "Exercise":
        status, message = verdict
        converged = status == Status.CONVERGED
        return dataclasses.replace(
            self, converged=converged, status=status, message=message, cost=cost
        )

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The two bounds, each widened by its sampling error and by the error of the time steps.

        Args:
            confidence: strictly between 0 and 1.

        Returns:
            The pair (low, high).
        """
        half = float(standard_errors_for(confidence, 0) * self.std_error + self.bias)
        return self.value - half, self.value + half

    def __float__(self) -> float:
        return self.value

    def to_dict(self) -> dict[str, PyTree]:
        """The fields and the 95% `interval` as plain Python values. A policy gives its times."""
        others = {"status": self.status.value, "policy": {"times": self.policy.times}}
        return plain(self._fields() | others | {"interval": self.interval()})

    def plot(self) -> "Figure":
        """A Matplotlib figure of simulated states, marked where the policy would exercise.

        If one component is random, it is drawn against the time. Otherwise the first two are drawn
        against each other, at three dates.
        """
        fit = self._fit
        dates = np.flatnonzero(fit.problem.may_stop)
        states = fit.states.reshape(len(fit.states), -1, fit.states.shape[-1])
        first, *others = np.flatnonzero(np.ptp(states, axis=2).any(axis=0)).tolist() or [0]
        shares = np.linspace(0, 1, _PANELS + 2)[1:-1] if others else np.linspace(0, 1, _MOST_DATES)
        shown = np.unique(dates[np.rint(shares * (len(dates) - 1)).astype(int)])
        figure, (panels,) = subplots(1, len(shown) if others else 1, squeeze=False)
        name = lambda component: f"component {component}" if states.shape[1] > 1 else "state"
        decide = jax.vmap(lambda date, x: date.prospect(fit.problem.reward, x).stops, (None, -1))
        for place, n in enumerate(shown):
            axes, time = panels[place if others else 0], fit.problem.times[n]
            stops = np.asarray(decide(jax.tree.map(lambda x, n=n: x[n], fit.dates), fit.states[n]))
            points = (
                states[n, [first, others[0]]]
                if others
                else np.stack([time + 0 * stops, states[n, first]])
            )
            for (label, colour), chosen in zip(_COLOURS.items(), (~stops, stops)):
                axes.plot(
                    *points[:, chosen], ".", color=colour, markersize=3, label=label * (not place)
                )
            axes.set(xlabel="time", ylabel=name(first))
            if others:
                axes.set(xlabel=name(first), ylabel=name(others[0]), title=f"t = {time:.3g}")
        panels[0].legend(fontsize="small", markerscale=3)
        figure.suptitle(self._headline().replace(", each", ",\neach"), fontsize="medium")
        return figure

    def _headline(self) -> str:
        bounds = between((self.lower, self.upper), self.std_error)
        value, error = rounded(self.value, self.std_error), f"{self.std_error:.2g}"
        return f"value = {value}, with bounds from {bounds}, each +- {error} (standard error)"

    def _blocks(self) -> list[Block]:
        return [
            f"{self._headline()}\n95% interval: {between(self.interval(), self.std_error)}",
            f"tol = {self.tol:.3g}: {outcome(self.converged, self.message, self.cost)}",
            repr(self.policy),
        ]
