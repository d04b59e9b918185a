"""The stochastic differential equation, as the user gives it and as samplers hold it."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Node, Spec, fields_of
from jaxmlmc._support.types import ArrayLike, Function, Numbers, PyTree, Scalar
from jaxmlmc._tracing.calls import call_safely, of_floats, structure_of
from jaxmlmc._tracing.program import true_derivatives
from jaxmlmc._tracing.states import Shape, States, StateTree, checked_state
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations import clock, coefficients
from jaxmlmc.equations.clock import Clock
from jaxmlmc.equations.correlation import Correlation, correlation_of
from jaxmlmc.equations.events import Event, checked_events
from jaxmlmc.equations.jumps import MAX_JUMPS, Jumps
from jaxmlmc.equations.mesh import checked_times
from jaxmlmc.equations.products import NoiseProducts
from jaxmlmc.equations.reactions import Reactions
from jaxmlmc.equations.walls import Walls
from jaxmlmc.noise.sources import Request, Requests

_ROUNDING = 4  # units in the last place, by which a user's test of t may differ from a break


class SDE(Node, NoiseProducts):
    """The equation dX = drift(t, X) dt + diffusion(t, X) dW + jumps on [t0, t1], with X(t0) = x0.

    Args:
        drift: returns an array shaped like `x0`, or a scalar for every component.
        diffusion: returns a (d,) vector, for which Brownian motion i drives component i; a
            scalar, which stands for d equal entries; or a (d, k) matrix. For any other state, each
            leaf has its shape in the state, or they all have a last axis of k more. The Brownian
            motions are real, so both parts of a complex entry share one.
        x0: a real or complex array of any shape; a dict, NamedTuple or module of arrays; or a
            function of a key that returns one of those. Every function then sees that structure.
        t1: the final time. It may be infinite for `payoffs.stopped`, `stationary` and `simulate`.
        correlation: of the Brownian motions; one number for all pairs, or a matrix.
        t0: the first time.
        breaks: times at which a coefficient jumps. Every mesh holds them, and a step that starts
            at one uses the coefficients from just after it.
        calculus: "ito" or "stratonovich".
        jumps: a `Jumps`, or the `Reactions` of a network.
        reflect: walls `(lower, upper)` that push each component back, just enough to keep it
            between them. Each is a number or is like the state, and is infinite for no wall.
        events: a list, in which each is an `Event`.
        scheme: the scheme that suits this equation best, which `auto` and `simulate` then take. It
            is whatever `samplers.uniform` accepts.

    Raises:
        ValueError: if a function cannot be traced on the state or returns the wrong shape, or if
            the times, the correlation or the walls are impossible.

    Example:
        `jm.SDE(lambda t, x: x - x**3, lambda t, x: 0.5, x0=1.0, t1=10.0)` is a double well.

    The functions may be any callables, such as Equinox and Flax modules. A sampler traces them
    when it is made, and new values of their numbers compile nothing.
    """

    drift: Function
    diffusion: Function
    x0: ArrayLike
    t1: ArrayLike
    correlation: Correlation
    breaks: ArrayLike  # a vector, or None
    noise_shape: Shape  # of one Brownian increment: () or (k,)
    structure: str  # of the diffusion: "elementwise" (entry i sees only x[i]), "diagonal", "matrix"
    # The rest are set only where they differ from these defaults.
    t0: ArrayLike = 0.0
    calculus: str = "ito"
    jumps: Jumps | None = None
    reactions: Reactions | None = None
    walls: Walls | None = None
    events: tuple[Event, ...] = ()
    driven: coefficients.Runs | None = None  # the components that have a Brownian motion
    scheme: PyTree = None  # the one that it prefers. A sampler makes a `Scheme` of it.
    # What `traced` has taken out of the fields above.
    clock: Clock | None = None
    start: Traced | None = None  # a key's words -> x0
    tree: StateTree | None = None

    host_only = ("tree",)

    @entry_point
    def __init__(
        self,
        drift: Function,
        diffusion: Function,
        x0: ArrayLike,
        t1: ArrayLike,
        *,
        correlation: ArrayLike = None,
        t0: ArrayLike = 0.0,
        breaks: ArrayLike = (),
        calculus: str = "ito",
        jumps: Jumps | Reactions | None = None,
        reflect: PyTree = None,
        events: Sequence[Event] = (),
        scheme: PyTree = None,
    ) -> None:
        self.scheme = scheme
        self.drift = checks.function("drift", drift)
        self.diffusion = checks.function("diffusion", diffusion)
        self.x0 = checks.function("x0", x0) if callable(x0) else checked_state("x0", x0)
        if listed := checked_events(events):
            self.events = listed
        t1 = checks.floats("t1", t1, 0, allow_infinite=True)
        self._set_times(checks.floats("t0", t0, 0), t1, breaks)
        if checks.choice("calculus", calculus, ("ito", "stratonovich")) != "ito":
            self.calculus = calculus
        if isinstance(jumps, Reactions):
            self.reactions = jumps
        elif jumps is not None:
            checks.instance("jumps", jumps, Jumps, "jaxmlmc.Jumps or jaxmlmc.Reactions")
            self.jumps = jumps
            self._check_jumps()
        flat, driven = self._flat()
        self._set_noise(flat, driven, correlation)
        if reflect is not None:
            self.walls = Walls.of(reflect, flat.state())
            self.walls.check_starts(coefficients.some_starts(flat.start) if flat.start else flat.x0)

    def _set_times(self, t0: ArrayLike, t1: ArrayLike, breaks: ArrayLike) -> None:
        self.t1 = t1
        if checks.is_traced(t0) or t0:
            self.t0 = t0
        if not checks.is_traced(t0, t1) and t1 <= t0:
            wanted = "later than" if t0 else "positive, so as to be later than"
            raise ValueError(f"t1 must be {wanted} t0 = {t0:g}, got {t1:g}")
        empty = breaks is None or not sum(map(np.size, jax.tree.leaves(breaks)))
        # To a mesh, the date of an event is one more break.
        given = [("breaks", breaks)] * (not empty)
        given += [("the times of an Event", event.times) for event in self.events_on_dates]
        times = [checked_times(name, times, self.t0, t1) for name, times in given]
        self.breaks = checks.namespace(times).concatenate(times) if times else None

    def _check_jumps(self) -> None:
        if (count := self.candidates()) > MAX_JUMPS:
            raise ValueError(
                f"rate or max_rate gives each path about {count:.3g} jumps, and the most is "
                f"{MAX_JUMPS:,}. For jumps of fixed sizes, jaxmlmc.Reactions has no such limit."
            )

    def _set_noise(self, flat: "SDE", driven: np.ndarray | None, correlation: ArrayLike) -> None:
        self.noise_shape, self.structure = flat.noise_shape, flat.structure
        self.correlation = correlation_of(correlation, flat.noise_shape, driven)
        if driven is not None:
            self.noise_shape, self.driven = (int(driven.sum()),), coefficients.runs_of(driven)

    def _flat(self) -> tuple["SDE", np.ndarray | None]:
        """The SDE with a vector state and traced functions.

        Also its noisy components, unless all are.
        """
        start = coefficients.flat_start(self.x0)
        sde = self.replace(x0=start.x0, tree=start.tree)
        sde = sde if start.draw is None else sde.replace(start=start.draw)
        sde = sde if self.jumps is None else sde.replace(jumps=self.jumps.traced(sde.state()))
        if self.reactions is not None:
            sde = sde.replace(reactions=self.reactions.traced(sde.state()))
        if self.events:
            sde = sde.replace(events=tuple(event.traced(sde) for event in self.events))
        drift = coefficients.coefficient("drift", self.drift, sde.state())
        diffusion = coefficients.coefficient("diffusion", self.diffusion, sde.state())
        shape, structure = coefficients.noise_of(sde.x0.shape, drift, diffusion)
        driven = np.ones(1, bool)
        # A plain vector keeps every motion, since a user's scheme may count on the shape of dw.
        if structure != "matrix" and (start.tree or start.draw):
            driven = coefficients.driven_components(diffusion, shape)
            if start.tree and coefficients.leaves_are_apart(self.diffusion, start.tree, driven):
                structure = "elementwise"
        sde = sde.replace(drift=drift, diffusion=diffusion, noise_shape=shape, structure=structure)
        return sde, None if driven.all() else driven

    def traced(self) -> "SDE":
        """The SDE as samplers hold it: an Itô equation of a vector, from time 0, and traced.

        A random start is in `start`, and `x0` is then just one draw of it.
        """
        if isinstance(self.drift, Traced):
            return self
        sde, driven = self._flat()
        if self.driven is not None and driven is not None:
            same = coefficients.runs_of(driven) == self.driven
        else:
            same = self.driven is None and sde.noise_shape == self.noise_shape
        if not same and not checks.is_traced(sde.diffusion):
            raise ValueError("diffusion has changed its shape or its zeros since the SDE was made")
        sde = sde.replace(noise_shape=self.noise_shape)
        if self.calculus != "ito":
            drift = partial(SDE.a, sde.replace(breaks=None))
            sde = sde.replace(
                drift=coefficients.coefficient("drift", drift, sde.x0.shape), calculus="ito"
            )
        sde = sde._from_zero() if "t0" in vars(self) else sde
        return sde.replace(reactions=sde.reactions.with_a_floor(sde)) if sde.reactions else sde

    def _from_zero(self) -> "SDE":
        span = self.t1 - self.t0
        sde = self.replace(t0=0.0, t1=span, clock=Clock(self.t0, self.t1, span))
        return (
            sde if self.breaks is None else sde.replace(breaks=sde.elapsed("breaks", self.breaks))
        )

    def on_its_clock(self) -> "SDE":
        """A traced SDE with the user's times again, for the user's own scheme or payoff."""
        if self.clock is None:
            return self
        breaks = None if self.breaks is None else self.clock.t0 + self.breaks
        return self.replace(t0=self.clock.t0, t1=self.clock.t1, breaks=breaks, clock=None)

    def elapsed(self, name: str, times: ArrayLike) -> Numbers:
        """The user's times, checked, as a traced SDE counts them."""
        given = self.on_its_clock()
        times = checked_times(name, times, given.t0, given.t1)
        if self.clock is None:
            return times
        if checks.is_traced(times, self.clock):
            return times - given.t0
        return np.clip(times - given.t0, 0, self.t1)

    def spec(self) -> Spec:
        names = "x0", "start", "t1", "drift", "diffusion", "correlation", "breaks", "jumps"
        found = {name: getattr(self, name) for name in (*names, "reactions", "walls")}
        return found | {"t0": self.clock and self.clock.t0, "events": list(self.events)}

    @property
    def is_endless(self) -> bool:
        """Whether t1 is infinite."""
        return not checks.is_traced(self.t1) and bool(self.t1 == math.inf)

    @property
    def events_on_dates(self) -> list[Event]:
        return [event for event in self.events if event.level is None]

    @property
    def events_at_levels(self) -> list[Event]:
        return [event for event in self.events if event.level is not None]

    @property
    def may_jump(self) -> bool:
        """Whether a path may be discontinuous, for any reason."""
        return bool(self.jumps or self.reactions or self.events or self.jump_order)

    @property
    def jump_order(self) -> float | None:
        """That trait of its own scheme, if it has been traced."""
        return self.scheme.traits(self).jump_order if hasattr(self.scheme, "traits") else None

    @property
    def is_its_scheme(self) -> bool:
        """Whether its own scheme is the model, which the coefficients only describe."""
        has_traits = hasattr(self.scheme, "traits")
        return has_traits and bool(self.scheme.traits(self).is_the_model or self.jump_order)

    @property
    def extremes(self) -> int:
        """How many scalars a step watches, to see whether they touch a wall or a level."""
        return (0 if self.walls is None else np.size(self.walls.lower)) + len(self.events_at_levels)

    @property
    def has_free_steps(self) -> bool:
        """Whether nothing that a scheme does not know of can happen inside a step."""
        return not (self.extremes or self.reactions)

    def confined(self, x: Array) -> Array:
        """The state, or the nearest one between the walls."""
        return x if self.walls is None else self.walls.clip(x)

    def functions(self) -> dict[str, Function | None]:
        """The user's functions, by the name of their argument."""
        found = {"drift": self.drift, "diffusion": self.diffusion, "x0": self.start}
        for part in filter(None, (self.jumps, self.reactions)):
            found |= fields_of(part)
        for n, event in enumerate(self.events):
            found |= {f"change of event {n}": event.change, f"level of event {n}": event.underlying}
        return found

    def in_the_mean(self) -> "SDE":
        """A traced SDE whose drift holds the mean effect of its reactions, in their place."""
        if self.reactions is None:
            return self
        drift = of_floats(Partial(_with_reactions, self.drift, self.reactions), (), self.x0.shape)
        return self.replace(drift=drift, reactions=None)

    @property
    def motions(self) -> int:
        """The number of Brownian motions."""
        return math.prod(self.noise_shape)

    @property
    def is_autonomous(self) -> bool:
        """True proves that the drift and the diffusion of a traced SDE ignore the time."""
        return not any(structure_of(f).reads(0) for f in (self.drift, self.diffusion))

    @property
    def has_a_linear_drift(self) -> bool:
        """True proves that a traced SDE's drift has the same Jacobian in every state."""
        return structure_of(self.drift).is_affine(1)

    def state(self, *front: int) -> Shape | States:
        """How a user's function takes the state, or so many of them."""
        return (*front, *self.x0.shape) if self.tree is None else States(self.tree, front)

    def one_start(self, key: Array) -> Array:
        """The start of one pilot path."""
        return jnp.asarray(self.x0) if self.start is None else self.start(jax.random.key_data(key))

    def candidates(self) -> float:
        """The mean number of times at which a path may jump, or 0 if that is not yet known."""
        if self.jumps is None or self.is_endless:
            return 0.0
        count = self.jumps.candidates * (self.t1 - self.t0)
        return 0.0 if checks.is_traced(count) else float(count)

    def requests(self) -> Requests:
        """The random numbers that a path needs. The fine and the coarse path share the keys."""
        keys = {"start": self.start, "jumps": self.jumps}
        key = Request((2,), once=True, bits=True)
        found = {"brownian": Request(self.noise_shape)}
        found |= {f"{name} key": key for name, user in keys.items() if user is not None}
        if self.extremes:
            found["extremes"] = Request((self.extremes,), uniform=True)
        if self.reactions is not None:
            kinds = len(self.reactions.changes)
            found |= {
                "reactions": Request((2, kinds)),
                "midpoints": Request((kinds,), uniform=True),
            }
        return found

    def nudged(self, t: Scalar, times: int = 1) -> ArrayLike:
        """A slightly later time. Then `t < break` and `t <= break` give the same step after it."""
        if self.breaks is None:
            return t
        size = jnp.abs(t) + jnp.abs((self.clock or self).t0)
        return t + size * (times * _ROUNDING * jnp.finfo(jnp.result_type(float)).eps)

    def time(self, t: Scalar) -> ArrayLike:
        """The time as the user's functions get it."""
        return clock.on(self.clock, self.nudged(t))

    def a(self, t: Scalar, x: Array) -> Array:
        """Itô's drift, shaped like x and safe to differentiate."""
        drift = jnp.broadcast_to(call_safely(self.drift, self.time(t), x), x.shape)
        if self.calculus == "ito":
            return drift
        with true_derivatives():
            return drift + self.self_variation(t, x) / 2

    def b(self, t: Scalar, x: Array) -> Array:
        """The diffusion, shaped like x or (d, k), and safe to differentiate."""
        b = call_safely(self.diffusion, self.time(t), x)
        return b if self.structure == "matrix" else jnp.broadcast_to(b, x.shape)

    def drift_slope(self, t: Scalar, x: Array, direction: Array) -> Array:
        """The derivative of the drift along a move of the state."""
        return jax.jvp(lambda x: self.a(t, x), (x,), (direction,))[1]

    def slope(self, t: Scalar, x: Array, direction: Array) -> Array:
        """The derivative of the diffusion along a move of the state."""
        return jax.jvp(lambda x: self.b(t, x), (x,), (direction,))[1]

    def self_variation(self, t: Scalar, x: Array) -> Array:
        """sum_jk C_jk (b_j . grad) b_k: the covariation of the diffusion with its own noise."""
        b = self.b(t, x)
        if self.structure == "elementwise":
            return self.slope(t, x, b)
        term = lambda e: self.apply(self.slope(t, x, self.apply(b, self.correlation.times(e))), e)
        units = jnp.eye(self.noise_shape[0])
        return (
            reduce(jnp.add, map(term, units)) if len(units) <= 3 else jax.vmap(term)(units).sum(0)
        )


def _with_reactions(drift: Function, reactions: Reactions, t: Array, x: Array) -> Array:
    return drift(t, x) + reactions.move(reactions.at(t, x))
