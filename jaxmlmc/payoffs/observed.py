"""A function of the state at given dates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc import bridge
from jaxmlmc.mesh import checked_times
from jaxmlmc.payoffs.fold import DIGITAL_OR_BRANCHING, Fold
from jaxmlmc.payoffs.protocol import Needs, Payoff, Segment
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Function
from jaxmlmc.support.roots import safe_sqrt
from jaxmlmc.support.settings import lenient
from jaxmlmc.tracing.calls import Call, call_safely


class Bracket(NamedTuple):
    """The known points on both sides of a date, and the diffusion between them."""

    t0: Array
    t1: Array
    x0: Array
    x1: Array
    b: Array


class Observed(Fold):
    f: Function
    times: Any

    monitors = False
    jump_remedy = DIGITAL_OR_BRANCHING

    def needs(self, sde: SDE) -> Needs:
        return Needs(per_path=(len(self.times), *sde.noise_shape))

    def init(self, sde: SDE, normals: Array) -> tuple[Bracket, Array]:
        zero = jnp.zeros(())
        empty = Bracket(zero, zero, sde.x0, sde.x0, sde.b(zero, sde.x0))
        spare = len(self.times) + 1  # one slot takes the segments after the last date
        return jax.tree.map(lambda x: jnp.zeros((spare, *x.shape)), empty), normals

    def update(self, state: tuple[Bracket, Array], segment: Segment) -> tuple[Bracket, Array]:
        # Every segment files itself under the next date, so the one that holds it writes last.
        start, end = segment.start, segment.end
        slot = jnp.sum(self.times < start.t)
        write = lambda slots, x: jax.lax.dynamic_update_index_in_dim(slots, x, slot, 0)
        bracket = Bracket(start.t, end.t, start.x, end.x, segment.step.b)
        return jax.tree.map(write, state[0], bracket), state[1]

    def finish(self, sde: SDE, state: tuple[Bracket, Array], x: Array) -> Array:
        def observe(
            earlier: Bracket, inputs: tuple[Bracket, Array, Array]
        ) -> tuple[Bracket, Array]:
            filed, t, normal = inputs
            # An empty slot means that the date shares its segment with the one before.
            known = jax.tree.map(lambda a, b: jnp.where(filed.t1 > 0, a, b), filed, earlier)
            span = known.t1 - known.t0
            fraction = jnp.clip((t - known.t0) / jnp.where(span > 0, span, 1), 0, 1)
            spread = safe_sqrt(fraction * (1 - fraction) * jnp.maximum(span, 0))
            deviation = sde.apply(known.b, spread * sde.correlation.mix(normal))
            x = bridge.interpolate(known.x0, known.x1, fraction, deviation)
            return known._replace(t0=t, x0=x), x

        slots = jax.tree.map(lambda x: x[:-1], state[0])
        order = jnp.argsort(self.times)
        first = jax.tree.map(lambda x: x[0], slots)
        _, xs = jax.lax.scan(observe, first, (slots, jnp.sort(self.times), state[1]))
        return call_safely(self.f, xs[jnp.argsort(order)])

    def calls(self, sde: SDE) -> list[Call]:
        return [Call("f", self.f, ((len(self.times), *sde.x0.shape),), "f(xs)")]

    def traced(self, sde: SDE) -> "Observed":
        checked_times("times", self.times, sde.t1)
        return super().traced(sde)


@lenient
def observed(f: Function, times: Any) -> Payoff:
    """`f(xs)`, where `xs[i]` is the whole state at `times[i]`, for any dates in [0, t1].

    Dates between mesh points are sampled from the Brownian interpolant, equation (12) of Giles,
    Debrabant and Rößler. For a Lipschitz f, beta is 2 under Milstein (their Theorem 3.13).
    """
    dates = checks.floats("times", times, 1)
    return Observed(checks.function("f", f), dates + np.zeros(1))
