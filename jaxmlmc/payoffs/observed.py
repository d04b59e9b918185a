"""A function of the state at given dates. Its time and memory are linear in dates plus steps."""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend import Shared
from jaxmlmc._support import checks
from jaxmlmc._support.roots import safe_sqrt
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import ArrayLike, Function, Numbers, PyTree
from jaxmlmc._tracing.calls import Call, call_safely
from jaxmlmc.equations.mesh import is_repeated
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge
from jaxmlmc.payoffs.protocol import Needs, Payoff, Segment, Traits
from jaxmlmc.payoffs.traced import DIGITAL_OR_BRANCHING, TracedPayoff

MAX_DATES = 100_000
_BLOCK = 64  # dates that are counted together, when there are too many to count one by one

Kind = TypeVar("Kind", bound="Observed")


class Bracket(NamedTuple):
    """The known points on both sides of a date, and the diffusion between them."""

    ends: Shared  # their two times
    x0: Array
    x1: Array
    b: Array


class Observed(TracedPayoff):
    """A path keeps the bridge around each date, and samples the states from them at its end."""

    f: Function
    times: Numbers
    # Once traced: the times in order, and where each of `times` is among them unless that is plain.
    ordered: PyTree = None
    places: PyTree = None
    holds_a_policy: bool = dataclasses.field(default=False, kw_only=True)

    monitors = False

    def traits(self) -> Traits:
        return Traits(
            "dates",
            dates=self.times,
            interpolates=True,
            gains_from_twin=True,
            pays="f",
            states_kept=4 * np.size(self.times),  # a `Bracket`, and the normals
            jump_remedy=None if self.holds_a_policy else DIGITAL_OR_BRANCHING,
            holds_a_policy=self.holds_a_policy,
        )

    def spec(self) -> Spec:
        interpolates = self.traits().interpolates
        return {"kind": "observed", "f": self.f, "times": self.times, "interpolates": interpolates}

    def needs(self, sde: SDE) -> Needs:
        return Needs(per_path=(len(self.times), *sde.noise_shape))

    def _before(self, t: Array) -> Array:
        """The number of dates before t. Two short counts compile to less than a bisection does."""
        if len(self.times) <= 8 * _BLOCK:
            return jnp.sum(self.ordered < t)
        whole = jnp.sum(self.ordered[_BLOCK - 1 :: _BLOCK] < t)
        start = jnp.minimum(whole * _BLOCK, len(self.times) - _BLOCK)
        return start + jnp.sum(lax.dynamic_slice_in_dim(self.ordered, start, _BLOCK) < t)

    def _slots(self, blank: PyTree) -> PyTree:
        """An array with a slot for each date, and one for what comes after the last."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(self.times) + 1, *x.shape)), blank)

    def _filed(self, slots: PyTree, t: Array, entry: PyTree) -> PyTree:
        """File an entry under the next date.

        So the last to write there is the one that holds it.
        """
        slot = self._before(t)
        return jax.tree.map(
            lambda a, x: lax.dynamic_update_index_in_dim(a, x, slot, 0), slots, entry
        )

    def _as_given(self, xs: Array) -> Array:
        """The states in the order of the user's dates."""
        return xs if self.places is None else xs[self.places.astype(int)]

    def init(self, sde: SDE, normals: Array) -> tuple[Bracket, Array]:
        blank = Bracket(Shared(jnp.zeros(2)), sde.x0, sde.x0, sde.b(jnp.zeros(()), sde.x0))
        return self._slots(blank), normals

    def update(self, state: tuple[Bracket, Array], segment: Segment) -> tuple[Bracket, Array]:
        start, end = segment.start, segment.end
        bracket = Bracket(Shared(jnp.stack([start.t, end.t])), start.x, end.x, segment.step.b)
        return self._filed(state[0], start.t, bracket), state[1]

    def finish(self, sde: SDE, state: tuple[Bracket, Array], x: Array) -> Array:
        (filed, normals), dates = state, np.arange(len(self.times))
        # An empty slot means that the date shares its segment with the one before, and so is drawn
        # from the bridge that starts there.
        ends = filed.ends.value[:-1]
        is_first = ends[:, 1] > 0
        slots = lax.cummax(jnp.where(is_first, dates, 0))
        start = jnp.where(is_first, ends[:, 0], jnp.roll(self.ordered, 1))
        span = jnp.maximum(ends[slots, 1] - start, 0)
        fractions = jnp.clip((self.ordered - start) / jnp.where(span > 0, span, 1), 0, 1)
        spreads = safe_sqrt(fractions * (1 - fractions) * span)

        def observe(earlier: Array, inputs: PyTree) -> tuple[Array, Array]:
            first, slot, fraction, spread, normal = inputs
            x0, x1, b = (lax.dynamic_index_in_dim(a, slot, keepdims=False) for a in filed[1:])
            deviation = sde.apply(b, spread * sde.correlation.mix(normal))
            x = bridge.interpolate(jnp.where(first, x0, earlier), x1, fraction, deviation)
            return x, x

        xs = lax.scan(observe, x, (is_first, slots, fractions, spreads, normals))[1]
        return call_safely(self.f, self._as_given(xs))

    def calls(self, sde: SDE) -> list[Call]:
        return [Call("f", self.f, (sde.state(len(self.times)),), "f(xs)")]

    def traced(self, sde: SDE) -> "Observed":
        if self.ordered is not None:
            return self
        times = sde.elapsed("times", self.times)
        if times.size * sde.x0.size > (most := 8 * MAX_DATES):
            raise ValueError(
                f"dates x components may be at most {most:,}, got {times.size:,} x {sde.x0.size}"
            )
        xp = checks.namespace(times, sde.t1)
        order = checks.namespace(times).argsort(times, stable=True)
        ordered, counted = times[order], np.arange(len(order))
        # Of equal dates, only the first has its slot filled.
        is_new = ~is_repeated(ordered, sde.t1, most=1 / 4)
        places = xp.maximum.accumulate(xp.where(is_new, counted, 0))[xp.argsort(order)]
        plain = xp is np and np.array_equal(places, counted)
        places = None if plain else places + 0.0
        return super().traced(sde).replace(times=times, ordered=ordered, places=places)

    def on_mesh_points(self) -> "Pinned":
        return self.as_a(Pinned)

    def as_a(self, kind: type[Kind]) -> Kind:
        """The same function of the same dates, in another fold."""
        fields = self.f, self.times, self.ordered, self.places
        return kind(*fields, holds_a_policy=self.holds_a_policy)


class Pinned(Observed):
    """Every date is a mesh point, so nothing is interpolated."""

    is_idle: bool = False  # whether it will be given its states at the end

    reads_steps = False

    def needs(self, sde: SDE) -> Needs:
        return Needs()

    def init(self, sde: SDE, normals: PyTree) -> PyTree:
        return self._slots(jnp.asarray(sde.x0))

    def update(self, xs: PyTree, segment: Segment) -> PyTree:
        return xs

    def at_mesh_point(self, xs: PyTree, t: Array, x: Array) -> PyTree:
        return xs if self.is_idle else self._filed(xs, t, x)

    def with_states(self, state: PyTree, xs: Array) -> PyTree:
        """The state of the fold, with these in its slots."""
        return xs

    def states(self, xs: PyTree) -> Array:
        return self._as_given(xs[:-1])

    def finish(self, sde: SDE, xs: PyTree, x: Array) -> Array:
        return call_safely(self.f, self.states(xs))

    def traits(self) -> Traits:
        return dataclasses.replace(
            super().traits(), interpolates=False, states_kept=np.size(self.times)
        )


@entry_point
def observed(f: Function, times: ArrayLike) -> Payoff:
    """A function of the whole state at given dates.

    Dates between mesh points are sampled from the Brownian interpolant, equation (12) of Giles,
    Debrabant and Rößler. For a Lipschitz f, beta is 2 under Milstein (their Theorem 3.13).

    Args:
        f: `f(xs)`, where `xs[i]` is the state at `times[i]`.
        times: up to 100,000 dates in [t0, t1]. They may be in any order, and may repeat.

    Returns:
        A payoff whose value has the shape of `f`'s result.

    Raises:
        ValueError: if there are too many dates. A sampler checks that they lie in [t0, t1].
    """
    dates = checks.floats("times", times, 1) + np.zeros(1)
    if len(dates) > MAX_DATES:
        raise ValueError(f"times may hold at most {MAX_DATES:,} dates, got {len(dates):,}")
    return Observed(checks.function("f", f), dates)
