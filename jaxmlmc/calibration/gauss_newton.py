"""Least squares by damped Gauss-Newton steps on fixed noise, with more samples as it closes in.

Each stage plans its samples and levels for a tolerance, as `estimate` does, and then lets SciPy's
trust-region method minimise on those. It stops when the next step would be lost in the noise.

If the values have errors e, and the Jacobian J has errors E, the minimum moves by

    -(J^T J)^-1 (J^T e + E^T r),

where r are the residuals there. That, for each group of samples, gives the standard errors.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxmlmc._support import books
from jaxmlmc._support.progress import Progress
from jaxmlmc.calibration.fixed_noise import (
    GROUPS,
    Batches,
    Bounds,
    Differences,
    FixedNoise,
)
from jaxmlmc.calibration.loss import Goal
from jaxmlmc.estimators.driver import Driver
from jaxmlmc.estimators.options import Options
from jaxmlmc.estimators.tolerances import Tolerance
from jaxmlmc.policy import POLICY
from jaxmlmc.results.result import Result
from jaxmlmc.results.status import CONVERGED, Status, Verdict
from jaxmlmc.runtime.run import Run

_POLICY = POLICY.calibration
_ANY = 1e30  # a tolerance that the first batches meet
# Its own tests only end a descent that has stalled, as when the model fails on the way.
_SCIPY = {"ftol": 1e-7, "xtol": 1e-6, "gtol": None, "max_nfev": 1000}


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


class Linearised(NamedTuple):
    """What the Jacobian at some parameters says of the minimum. The arrays are (P,)."""

    step: np.ndarray  # to it, within the bounds
    gain: float  # how far that step moves the weighted values
    std_error: np.ndarray
    influence: np.ndarray  # (P, entries): how it moves with each weighted value
    is_idle: np.ndarray  # whether no value depends on the parameter
    rank: int  # how many combinations of the parameters the targets determine, or a bound does

    @classmethod
    def of(cls, jacobians: np.ndarray, residuals: np.ndarray, room: np.ndarray) -> "Linearised":
        """The first two arguments have the groups on their first axis. `room` bounds the step."""
        from scipy.optimize import lsq_linear

        jacobian, residual = jacobians.mean(axis=0), residuals.mean(axis=0)
        norms = np.linalg.norm(jacobian, axis=0)
        units = np.where(norms > 0, norms, 1)
        # The damping keeps rounding from sending the step along a direction that moves nothing.
        damped = np.vstack([jacobian / units, _POLICY.singular * np.eye(len(units))])
        wanted = np.append(-residual, 0 * units)
        found = lsq_linear(damped, wanted, room * units, method="bvls")
        step, is_free = found.x / units, found.active_mask == 0
        free = jacobian / units * is_free
        inverse = np.linalg.pinv(free, _POLICY.singular)
        influence = inverse / units[:, None]
        left = residual + jacobian @ step
        pulls = ((jacobians - jacobian) / units * is_free).swapaxes(1, 2) @ left
        moves = (residuals - residual) @ influence.T + pulls @ inverse @ influence.T
        rank = np.linalg.matrix_rank(free, rtol=_POLICY.singular) + np.sum(~is_free)
        error = moves.std(axis=0, ddof=1) / GROUPS**0.5
        return cls(step, _size(jacobian @ step), error, influence, norms == 0, int(rank))


class Found(NamedTuple):
    """The end of a fit."""

    params: np.ndarray
    std_error: np.ndarray
    bias: np.ndarray
    values: Result  # the model's, at those parameters
    verdict: Verdict


class _Settled(Exception):
    """Raised through SciPy's loop, which knows nothing of noise."""


class Fit:
    """One fit, which `solve` carries out.

    Args:
        tol: the error allowed in each value, or None to choose it.
        batches: on each level, if the user has fixed them.
        steps: the most that may be taken.
    """

    def __init__(
        self,
        model: FixedNoise,
        goal: Goal,
        start: np.ndarray,
        bounds: Bounds,
        options: Options,
        tol: np.ndarray | None,
        batches: Batches | None,
        steps: int,
    ) -> None:
        self.model, self.bounds, self.options, self.steps = model, bounds, options, steps
        self.targets = np.ravel(goal.targets)
        self.weights = np.sqrt(np.ravel(goal.weights + 0 * goal.targets))  # of the residuals
        self.params, self.given_tol, self.batches = start, tol, batches or ()
        self.differences = Differences(model, self.weights, bounds, start)
        self.is_planned, self.losses = batches is None, list[float]()

    def _run(self, params: np.ndarray) -> Run:
        return self.model.run(params, self.batches)

    def _residuals(self, params: np.ndarray) -> np.ndarray:
        """The weighted residuals of each group. They are infinite where the model fails."""
        if (values := self.model.values(params, self.batches)) is None:
            return np.full((1, len(self.targets)), np.inf)
        return self.weights * (values - self.targets)

    def _spread(self, params: np.ndarray) -> float:
        return _size(self.weights * np.sqrt(self._run(params).table().fine_variance[-1]))

    def _tol(self) -> np.ndarray:
        """The error that each value may have: little beside the targets, or beside the misfit."""
        if self.given_tol is not None:
            return self.given_tol
        size = _size(self.weights * self.targets) or self._spread(self.params) or 1.0
        misfit = _size(self._residuals(self.params).mean(axis=0))
        allowed = max(_POLICY.precision * size, _POLICY.misfit_share * misfit)
        return allowed / np.maximum(self.weights, _POLICY.least_weight * self.weights.max())

    def _planned(self, tol: np.ndarray, *, is_last: bool) -> Result:
        """A run to this tolerance at the present parameters. Later ones take as many batches."""
        earlier = self._run(self.params) if self.batches else None
        if earlier is not None and not self.model.traits.replicates:
            earlier = earlier.copy()
            earlier.levels = [x._replace(replicates=x.replicates[:0]) for x in earlier.levels]
        options = self.options._replace(
            earlier=earlier,
            batch_size=self.model.size,
            safeguards=is_last,
        )
        # Every later stage keeps these levels, even those that only noise has called for.
        if earlier is not None and not is_last:
            options = options._replace(max_level=len(self.batches) - 1 + _POLICY.early_levels)
        options.deadline.restart()
        sampler, tolerance = self.model.sampler(self.params), Tolerance(tol, 0 * tol)
        with Progress(False) as quiet:
            result = Driver(sampler, self.model.key, tolerance, options).solve(quiet)
        self.model.cost += result.cost - (earlier.cost if earlier else 0)
        self.model.keep(self.params, result._run)
        self.batches = tuple(level.batches for level in result._run.levels)
        return result

    def _jacobians(self, params: np.ndarray, *, is_last: bool) -> np.ndarray:
        """Before the last stage, one-sided differences will do, for half of the runs."""
        fewer = tuple(-(-count // _POLICY.jacobian_share) for count in self.batches)
        values = self._run(params).table().mean.sum(axis=0)
        noiseless = _POLICY.noiseless_spread * _size(self.weights * values)
        move = _POLICY.move * (max(self._spread(params), noiseless) or 1.0)
        return self.differences(params, fewer, move, central=is_last)

    def _is_close(self, found: Linearised, share: float) -> bool:
        """Whether the next step is within a share of the noise, or would gain next to nothing."""
        is_within = bool(np.all(np.abs(found.step) <= share * found.std_error))
        return is_within or found.gain <= share * _POLICY.futile * _size(self.weights * self._tol())

    def _descend(self, *, is_last: bool) -> Linearised:
        """Minimise on the present samples, until the step is lost in their noise."""
        from scipy.optimize import least_squares

        share = _POLICY.last_share if is_last else 1
        # SciPy's first radius is the length of its start. In these units that is a cautious step.
        start, origin = self.params, np.full(len(self.params), len(self.params) ** -0.5)
        units = _POLICY.first_radius * self.differences.sizes(start)
        at = lambda moves: np.clip(start + units * (moves - origin), *self.bounds)
        found: list[Linearised] = []

        def jacobian(moves: np.ndarray) -> np.ndarray:
            """SciPy asks for it at each point that it accepts."""
            params = at(moves)
            jacobians, residuals = self._jacobians(params, is_last=is_last), self._residuals(params)
            found.append(Linearised.of(jacobians, residuals, np.subtract(self.bounds, params)))
            if not self.losses or np.any(params != self.params):
                self.losses.append(_size(residuals.mean(axis=0)) ** 2)
            self.params = params
            if self._is_close(found[-1], share) or len(self.losses) > self.steps:
                raise _Settled
            return jacobians.mean(axis=0) * units

        room = origin + np.subtract(self.bounds, start) / units
        mean = lambda moves: self._residuals(at(moves)).mean(axis=0)
        with contextlib.suppress(_Settled):
            least_squares(mean, origin, jacobian, room, **_SCIPY)
        return found[-1]

    def _settle(self) -> tuple[Linearised, Result]:
        """Go through the stages. The last one ends when its samples suffice where it has got to."""
        if not self.is_planned:
            self._run(self.params)  # so that a bad start raises its own error
            found = self._descend(is_last=True)
            run = self._run(self.params).copy()
            reached = run.result()  # nothing was asked of it, so its tolerance is what it has met
            run.tol = np.hypot(*map(books.joined, (reached.std_error, reached.bias))).ravel()
            run.verdict = CONVERGED
            return found, run.result()
        self._planned(np.full(len(self.targets), _ANY), is_last=False)
        found = self._descend(is_last=False)
        for slack in _POLICY.slacks:
            self._planned(slack * self._tol(), is_last=False)
            found = self._descend(is_last=False)
        for _ in range(_POLICY.last_stages):
            values, before = self._planned(self._tol(), is_last=True), self.params
            found = self._descend(is_last=True)
            if np.array_equal(before, self.params) or not values.converged:
                break
        if not np.array_equal(before, self.params):
            batches, values = self.batches, self._planned(self._tol(), is_last=True)
            self.batches = batches
        return found, values

    def solve(self) -> Found:
        found, values = self._settle()
        run = values._run
        # The bias of a value has the sign of its last correction.
        signs = np.where(run.levels[-1].mean[0] < 0, -1, 1) if len(run.levels) > 1 else 1
        bias = self.weights * signs * books.joined(values.bias).ravel()
        with np.errstate(invalid="ignore"):
            bias = np.nan_to_num(np.abs(found.influence @ bias), nan=np.inf) + np.abs(found.step)
        return Found(self.params, found.std_error, bias, values, self._verdict(found, values))

    def _verdict(self, found: Linearised, values: Result) -> Verdict:
        if not values.converged:
            return Verdict(values.status, values.message)
        if found.is_idle.any():
            name = self.model.layout.entry_names()[int(found.is_idle.argmax())]
            message = f"No value depends on {name} here. Leave it out, or start it elsewhere."
            return Verdict(Status.UNSETTLED, message)
        if not self._is_close(found, _POLICY.stalled_share):
            cause = (
                f"within steps = {self.steps}. Raise that, or pass resume=."
                if len(self.losses) > self.steps
                else "since no step towards it helps. The model may fail or jump on the way there, "
                "so give bounds or another start."
            )
            return Verdict(Status.UNSETTLED, f"The fit has not reached a minimum {cause}")
        if found.rank < len(self.params):
            return CONVERGED.adding(
                f"The targets fix only {found.rank} combination(s) of the {len(self.params)} "
                "parameters, so others fit as well."
            )
        return CONVERGED
