"""One path's step, and the coupling of a fine path with a coarse one.

Every sampler of SDE paths steps through here, so the coupling is written once.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc import bridge
from jaxmlmc.mesh import Clock, Mesh
from jaxmlmc.noise.sources import Draws, Noise, Source
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.protocol import Point, Segment, Step
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.scheme import Scheme
from jaxmlmc.sde import SDE
from jaxmlmc.support.compiling import unseen
from jaxmlmc.support.lanes import across
from jaxmlmc.support.loops import repeat, unrolled
from jaxmlmc.support.tree import Node


class Walker(NamedTuple):
    x: Array
    fold: Any


class Pair(NamedTuple):
    """Coupled walkers. The antithetic estimator has two fine ones, and two coarse if need be."""

    fine: tuple[Walker, ...]
    coarse: tuple[Walker, ...]


class Paths(Node):
    """A payoff on discretised paths of an SDE. Every function in it has been traced."""

    sde: SDE
    payoff: Fold
    scheme: Scheme
    mesh: Mesh
    antithetic: bool

    def draws(self) -> Draws:
        return {**self.sde.draws(), **self.payoff.draws(self.sde), **self.scheme.draws()}

    # One path.

    def start(self, once: Noise) -> Walker:
        return Walker(jnp.asarray(self.sde.x0), self.payoff.init(self.sde, once.get("payoff")))

    def step(
        self, t: Any, x: Array, h: Any, dw: Array, noise: Noise, until: Any = None
    ) -> tuple[Step, Array]:
        """A step of the scheme, and the monitored scalar's exposure to each Brownian motion.

        `until` is t + h as the mesh gives it.
        """
        sde, monitor = self.sde, self.payoff.monitor
        after, b = self.scheme.step(sde, t, x, h, dw, noise), sde.b(t, x)
        exposure = sde.exposure(b, self.payoff.monitor_gradient(x))
        pull = sde.correlation.times(exposure)
        variance = jnp.maximum(jnp.sum(exposure * pull), 0)
        start = Point(t, x, monitor(x))
        end = Point(t + h if until is None else until, after, monitor(after))
        return Step(start, end, b, variance, sde.apply(b, pull)), exposure

    def advance(self, walker: Walker, t: Any, h: Any, noise: Noise, until: Any = None) -> Walker:
        """One step over all the fine steps of `noise`, each of length h.

        The payoff gets the step cut at the fine times by Brownian interpolation, equation (12)
        of Giles, Debrabant and Rößler. The volatility stays frozen, and the monitored scalar is
        itself interpolated, so the cut path has the law of the uncut one.
        """
        pieces = len(noise["brownian"])
        increment = lambda j: jnp.sqrt(h) * self.sde.correlation.mix(noise["brownian"][j])
        still = jnp.zeros(self.sde.noise_shape)
        dw = unrolled(pieces, lambda j, total: total + increment(j), still)
        step, exposure = self.step(t, walker.x, pieces * h, dw, noise, until)

        def cut(j: Any, walked: Array) -> Point:
            if isinstance(j, int) and j in (0, pieces):
                return step.end if j else step.start
            fraction = j / pieces
            gap = walked - fraction * dw
            deviations = 0.0, self.sde.apply(step.b, gap), jnp.sum(exposure * gap)
            ends = zip(step.start, step.end, deviations)
            return Point(*(bridge.interpolate(a, b, fraction, d) for a, b, d in ends))

        def visit(j: Any, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            fold, walked = carry
            further = walked + increment(j)
            segment = Segment(
                cut(j, walked),
                cut(j + 1, further),
                h,
                step.variance * h,
                step,
                (jnp.asarray(j / pieces, float), jnp.asarray((j + 1) / pieces, float)),
                walked,
                *(noise[name][j] if name in noise else None for name in ("normal", "uniform")),
            )
            return self.payoff.update(fold, segment), further

        return Walker(step.end.x, unrolled(pieces, visit, (walker.fold, still))[0])

    def value(self, walker: Walker) -> Array:
        value = jnp.asarray(self.payoff.finish(self.sde, walker.fold, walker.x), float)
        # An indicator would hide a path that has become NaN.
        broken = ~jnp.isfinite(jnp.sum(walker.x)) & self.payoff.running(walker.fold)
        return jnp.where(broken, jnp.nan, value)

    # One coupled pair.

    def start_pair(self, once: Noise) -> Pair:
        walker, twins = self.start(once), 1 + self.antithetic
        return Pair((walker,) * twins, (walker,) * (twins if self.payoff.follows_path() else 1))

    def advance_pair(self, pair: Pair, times: Clock, h: Any, noise: Noise) -> Pair:
        """One coarse step. An antithetic twin takes the same fine increments in reverse order."""
        orders, pieces = (noise, jax.tree.map(lambda x: x[::-1], noise)), len(noise["brownian"])
        advance = jax.jit(lambda *arguments: self.advance(*arguments))  # to trace it only once

        def refine(walker: Walker, noise: Noise) -> Walker:
            one = lambda j: jax.tree.map(lambda draws: draws[j][None], noise)
            body = lambda j, walker: advance(walker, times(j), h, one(j), times(j + 1))
            return unrolled(pieces, body, walker)

        stride = lambda walker, noise: self.advance(walker, times(0), h, noise, times(pieces))
        return Pair(tuple(map(refine, pair.fine, orders)), tuple(map(stride, pair.coarse, orders)))

    def pair_values(self, pair: Pair) -> tuple[Array, Array]:
        mean = lambda walkers: sum(map(self.value, walkers), jnp.zeros(())) / len(walkers)
        return mean(pair.fine), mean(pair.coarse)

    # A batch.

    def walk(
        self, source: Source, lanes: int, split: Any = 1, refinement: int = 1
    ) -> tuple[Array, Array]:
        """(fine, coarse) values, with `split` coarse steps in each step of level 0.

        At refinement 1 there is no coarse path.
        """
        coupled, fine_split = refinement > 1, split * refinement
        length = self.mesh.lengths(fine_split)

        def body(i: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, noise = source.draw(carry[0], i, refinement)
            times = lambda j: self.mesh.time(i * refinement + j, fine_split)
            h = length(i * refinement)
            pair = lambda pair, noise: self.advance_pair(pair, times, h, noise)
            single = lambda walker, noise: self.advance(walker, times(0), h, noise, times(1))
            return state, across(lanes, pair if coupled else single, carry[1], noise)

        state, once = source.start()
        walkers = across(lanes, self.start_pair if coupled else self.start, once)
        _, walkers = repeat(self.mesh.steps * split, body, (state, walkers))
        if coupled:
            return across(lanes, self.pair_values, walkers)
        fine = across(lanes, self.value, walkers)
        return fine, jnp.zeros_like(fine)

    # On the host.

    def shape(self) -> tuple[int, ...]:
        """Of one path's value."""
        once = {name: draw.shape for name, draw in self.draws().items() if draw.once}
        blank = lambda paths: paths.value(paths.start({n: jnp.zeros(s) for n, s in once.items()}))
        return jax.eval_shape(blank, unseen(self)).shape

    def batching(self, shape: tuple[int, ...]) -> Batching:
        drawn = (math.prod(draw.shape) for draw in self.draws().values())
        return Batching.of(max(self.sde.x0.size, *drawn), math.prod(shape))
