"""The fold that every payoff is, what it sees of the path, and what it tells of itself."""

import dataclasses
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc._support.tree import Node, Static
from jaxmlmc._support.types import ArrayLike, Function, PyTree, Scalar, Shape
from jaxmlmc._tracing.calls import call_safely, gradient
from jaxmlmc._tracing.states import is_tree
from jaxmlmc.equations.sde import SDE

Reads = Literal["final", "last step", "dates", "exit", "path"]


class Needs(NamedTuple):
    """The random numbers that a payoff wants besides the Brownian increments.

    Attributes:
        normal: one standard normal for each segment.
        uniform: one uniform in (0, 1] for each segment.
        per_path: the shape of the standard normals that `init` gets, once for each path.

    Example:
        A lookback needs `Needs(uniform=True)`, to sample the minimum of each segment.
    """

    normal: bool = False
    uniform: bool = False
    per_path: Shape | None = None


@dataclasses.dataclass(frozen=True)
class Traits(Static):
    """All that samplers, Greeks and safeguards know of a payoff besides its fold.

    The defaults claim nothing, and so are always safe.

    Attributes:
        reads: "final" if the value is a function of the final state; "last step" if it is such a
            function, smoothed over the last step, which `Payoff.unsmoothed` gives plainly; "dates"
            if it is a function of the states at `dates`; "exit" if it is `exit_value` at the first
            exit through a barrier, or at t1 if there is none; and otherwise "path".
        dates: the times at which it looks at the state. Every mesh holds them.
        interpolates: no mesh need hold the dates, because it samples the bridge between points.
        lower, upper: the barriers that it watches, as numbers or functions of t. Its state must be
            a continuous function of the path, as a probability of survival is.
        exit_value: `g(t, x)`, if that is what it pays on reaching a barrier.
        weak_order: the power of h like which its own bias falls.
        exact_on_bridges: it has no bias if the monitored scalar is exactly a Brownian bridge.
        gains_from_twin: the antithetic twin raises its beta where the noise does not commute.
        is_discontinuous: True if its samples jump in a way that its functions do not show, and None
            if they may.
        pays: the name of the field that holds the function whose value a path is paid. Quantiles
            and densities need it, since a sample may be a mean over what a bridge might have done.
        may_pay_nothing: a path may instead be paid zero, as when it is knocked out.
        states_kept: how many states a path stores for it, if they are many.
        jump_remedy: what to advise if its samples turn out to jump.
        holds_a_policy: it follows decisions that are best for the present parameters, so second
            derivatives that would change those are refused.

    Example:
        `Traits(lower=85.0, exact_on_bridges=True, pays="f", may_pay_nothing=True)` describes a
        down-and-out option that pays `self.f(x)`.
    """

    reads: Reads = "path"
    dates: ArrayLike = None
    interpolates: bool = False
    lower: Scalar | Function | None = None
    upper: Scalar | Function | None = None
    exit_value: Function | None = None
    weak_order: float = 1.0
    exact_on_bridges: bool = False
    gains_from_twin: bool = False
    is_discontinuous: bool | None = False
    pays: str | None = None
    may_pay_nothing: bool = False
    states_kept: int = 0
    jump_remedy: str | None = None
    holds_a_policy: bool = False


class Point(NamedTuple):
    """A point of a path."""

    t: Array
    x: Array  # the state
    y: Array  # the monitored scalar


class Step(NamedTuple):
    """One step of the scheme. Its volatility is frozen at its start."""

    start: Point
    end: Point
    b: Array  # the diffusion
    variance: Array  # of y, per unit time
    covariance: Array  # of x with y, per unit time
    exposure: Array  # of y to each Brownian motion


class Segment(NamedTuple):
    """A Brownian bridge between two points of a step, as long as one fine step.

    On the fine path it is the whole step. The coarse step is cut into as many segments as it
    has fine steps, and each shares its noise with its fine counterpart.
    """

    start: Point
    end: Point
    duration: Scalar
    variance: Array  # of y over the segment
    step: Step
    fractions: tuple[Array, Array]  # of the step, at the segment's start and end
    walked: Array  # the Brownian increment from the step's start to the segment's start
    normal: PyTree  # the segment's own noise, or None unless the payoff `needs` it
    uniform: PyTree


class Payoff(Node):
    """A functional of one path: `init`, then `update` on every segment, then `finish`.

    The telescoping sum holds if cutting a step into segments leaves the expectation unchanged, and
    `diagnose` tests that. Annotated fields become arguments of the constructor. Only `finish` must
    be defined. docs/extending.md has examples.

    Args:
        underlying: maps the state to the monitored scalar. A vector state needs one, unless the
            class sets `monitors = False`.
    """

    underlying: Function | None = dataclasses.field(default=None, kw_only=True)

    monitors: ClassVar[bool] = True

    def init(self, sde: SDE, normals: PyTree) -> PyTree:
        """The first state of the fold.

        Args:
            sde: the equation, whose `x0` is this path's start.
            normals: those that `needs(sde).per_path` asks for, or None.

        Returns:
            Any pytree of float arrays.
        """
        return ()

    def update(self, state: PyTree, segment: Segment) -> PyTree:
        """Take in one more segment of the path.

        Returns:
            The next state, shaped like `state`.
        """
        return state

    def finish(self, sde: SDE, state: PyTree, x: Array) -> Array:
        """The value of a path whose fold has ended in `state`, and whose final state is `x`.

        Returns:
            A number or an array.
        """
        raise NotImplementedError(f"{type(self).__name__} must define finish(sde, state, x)")

    def needs(self, sde: SDE) -> Needs:
        """The random numbers that the fold wants."""
        return Needs()

    def traits(self) -> Traits:
        """What the payoff is like. By default it reads the path if it has an `update`."""
        return Traits(
            "final" if type(self).update is Payoff.update else "path",
            weak_order=self.weak_order(),
            jump_remedy=getattr(self, "jump_remedy", None),
        )

    def weak_order(self) -> float:
        """The default for `traits().weak_order`."""
        return 1.0

    def at_jump(self, state: PyTree, sde: SDE, t: Array, x: Array) -> PyTree:
        """The state of the fold once the path has jumped to `x`, where the next segment starts."""
        return state

    def running(self, state: PyTree) -> bool | Array:
        """False once the rest of the path is irrelevant, and so may leave the SDE's domain.

        If the payoff reads the "exit", a batch stops once this is false on all its paths.
        """
        return True

    def settled(self, sde: SDE) -> bool:
        """Whether the start alone decides the value, so that equal samples hide no rare event."""
        return False

    def unsmoothed(self, sde: SDE) -> "Payoff":
        """The same contract as a function of the final state, if it reads the "last step"."""
        return self

    def monitor(self, x: Array) -> Array:
        """The monitored scalar y in the state `x`."""
        if self.underlying is None:
            return jnp.sum(jax.tree.leaves(x)[0] if is_tree(x) else x)
        return call_safely(self.underlying, x)

    def monitor_gradient(self, x: Array) -> Array:
        """The gradient of y in the state."""
        return gradient(self.monitor, x)
