"""How a run ended."""

import enum
from typing import NamedTuple


class Status(enum.StrEnum):
    """How a run ended. A result's `message` gives the details, and says what to change.

    Attributes:
        CONVERGED: the tolerance was met, and no safeguard objected.
        INTERRUPTED: the run was stopped from outside. It can be continued.
        MAX_COST, MAX_TIME, MAX_LEVEL: the argument of that name did not allow enough.
        MAX_STEPS: an adaptive mesh reached its limit.
        SLOW_CONVERGENCE: the corrections have all but stopped falling, so the bias has no bound.
        RARE_EVENT: too few samples have met the event on which the value or its error depends.
        HEAVY_TAIL: the mean gains from paths that are too rare to have been sampled.
        UNSTABLE: the steps of the coarse levels are too long for the SDE.
        ROUNDING: the paths' precision cannot resolve the tolerance.
        DISCONTINUOUS: the samples jump in a way that the derivatives miss.
        UNSETTLED: the stages of a quantile, a density or a calibration did not close in.
        POLICY: no policy of early exercise was found whose two bounds are close enough.
        HORIZON: with no t1, the paths do not settle or leave in any time that can be simulated.
        NONLINEAR: `combine` is far from linear within the errors of the means.
        CONTRADICTED: the samples contradict the given means of the controls.
    """

    CONVERGED = enum.auto()
    INTERRUPTED = enum.auto()
    MAX_COST = enum.auto()
    MAX_TIME = enum.auto()
    MAX_LEVEL = enum.auto()
    MAX_STEPS = enum.auto()
    SLOW_CONVERGENCE = enum.auto()
    RARE_EVENT = enum.auto()
    HEAVY_TAIL = enum.auto()
    UNSTABLE = enum.auto()
    ROUNDING = enum.auto()
    DISCONTINUOUS = enum.auto()
    UNSETTLED = enum.auto()
    POLICY = enum.auto()
    HORIZON = enum.auto()
    NONLINEAR = enum.auto()
    CONTRADICTED = enum.auto()


class Verdict(NamedTuple):
    """A status, with its explanation unless it is CONVERGED."""

    status: Status
    message: str = ""

    def adding(self, more: str) -> "Verdict":
        return self._replace(message=f"{self.message} {more}".strip())


CONVERGED = Verdict(Status.CONVERGED)
INTERRUPTED = Verdict(
    Status.INTERRUPTED,
    "The run was interrupted. Repeat the call with its checkpoint, or pass resume=.",
)
