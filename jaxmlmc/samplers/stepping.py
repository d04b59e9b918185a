"""One path's step, and the coupling of a fine path with a coarse one.

Every sampler of SDE paths steps through here, so the coupling is written once.
"""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc import bridge, schemes
from jaxmlmc.noise.sources import Noise, Source
from jaxmlmc.payoffs.boundaries import Bounded
from jaxmlmc.payoffs.protocol import Payoff, Point, Segment, Step
from jaxmlmc.samplers.protocol import Missed, Sampler, Scanner
from jaxmlmc.samplers.scan.grid import Mesh
from jaxmlmc.samplers.scan.problem import Scan
from jaxmlmc.samplers.signature import signature
from jaxmlmc.sde import SDE
from jaxmlmc.support.checks import Call, Function
from jaxmlmc.support.compiling import unseen, x64_enabled
from jaxmlmc.support.lanes import across
from jaxmlmc.support.loops import repeat, unrolled

# Beyond this, float32 cannot tell the times of consecutive steps apart.
MAX_STEPS = 2**24

Clock = Callable[[Any], Any]  # the time after so many fine steps

_scanned: weakref.WeakKeyDictionary[Sampler, dict[Any, Missed]] = weakref.WeakKeyDictionary()


class Walker(NamedTuple):
    x: Array
    fold: Any


class Pair(NamedTuple):
    """Coupled walkers. The antithetic estimator has two fine ones, and two coarse if need be."""

    fine: tuple[Walker, ...]
    coarse: tuple[Walker, ...]


class Paths(Sampler):
    """A sampler of a payoff on discretised paths of an SDE."""

    sde: SDE
    payoff: Payoff
    scheme: Function
    steps: int
    antithetic: bool
    shape: tuple[int, ...]

    # One path.

    def start(self, normals: Any) -> Walker:
        return Walker(jnp.asarray(self.sde.x0), self.payoff.init(self.sde, normals))

    def clock(self, steps: Any) -> Clock:
        """The times of a mesh of so many steps.

        An instant must be the same float on every level. Otherwise rounding could put a jump of
        a coefficient before it on one and after it on the next, and the sum would not telescope.
        """
        # The barrier keeps XLA from multiplying by a constant's rounded reciprocal.
        exact = lambda count: jax.lax.optimization_barrier(jnp.asarray(count, float))
        split, first = exact(steps // self.steps), self.sde.t1 / exact(self.steps)
        return lambda n: n / split * first

    def step(self, t: Any, x: Array, h: Any, dw: Array, until: Any = None) -> tuple[Step, Array]:
        """A step of the scheme, and the monitored scalar's exposure to each Brownian motion.

        `until` is t + h as the clock gives it.
        """
        sde, monitor = self.sde, self.payoff.monitor
        after, b = self.scheme(sde, t, x, h, dw), sde.b(t, x)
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
        pieces = len(noise.brownian)
        increment = lambda j: jnp.sqrt(h) * self.sde.correlation.mix(noise.brownian[j])
        still = jnp.zeros(self.sde.noise_shape)
        dw = unrolled(pieces, lambda j, total: total + increment(j), still)
        step, exposure = self.step(t, walker.x, pieces * h, dw, until)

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
                *(None if draws is None else draws[j] for draws in noise[1:]),
            )
            return self.payoff.update(fold, segment), further

        return Walker(step.end.x, unrolled(pieces, visit, (walker.fold, still))[0])

    def value(self, walker: Walker) -> Array:
        value = jnp.asarray(self.payoff.finish(self.sde, walker.fold, walker.x), float)
        # An indicator would hide a path that has become NaN.
        broken = ~jnp.isfinite(jnp.sum(walker.x)) & self.payoff.running(walker.fold)
        return jnp.where(broken, jnp.nan, value)

    # One coupled pair.

    def start_pair(self, normals: Any) -> Pair:
        walker, twins = self.start(normals), 1 + self.antithetic
        follows_path = type(self.payoff).update is not Payoff.update
        return Pair((walker,) * twins, (walker,) * (twins if follows_path else 1))

    def advance_pair(self, pair: Pair, times: Clock, h: Any, noise: Noise) -> Pair:
        """One coarse step. An antithetic twin takes the same fine increments in reverse order."""
        orders = noise, jax.tree.map(lambda draws: draws[::-1], noise)
        advance = jax.jit(lambda *arguments: self.advance(*arguments))  # to trace it only once

        def refine(walker: Walker, noise: Noise) -> Walker:
            one = lambda j: jax.tree.map(lambda draws: draws[j][None], noise)
            body = lambda j, walker: advance(walker, times(j), h, one(j), times(j + 1))
            return unrolled(len(noise.brownian), body, walker)

        stride = lambda walker, noise: self.advance(
            walker, times(0), h, noise, times(len(noise.brownian))
        )
        return Pair(tuple(map(refine, pair.fine, orders)), tuple(map(stride, pair.coarse, orders)))

    def pair_values(self, pair: Pair) -> tuple[Array, Array]:
        mean = lambda walkers: sum(map(self.value, walkers), jnp.zeros(())) / len(walkers)
        return mean(pair.fine), mean(pair.coarse)

    # A batch.

    def walk(
        self, source: Source, lanes: int, steps: Any, refinement: int = 1
    ) -> tuple[Array, Array]:
        """(fine, coarse) values after `steps` coarse steps; at refinement 1 there is no coarse."""
        coupled = refinement > 1
        start = self.start_pair if coupled else self.start
        h, clock = self.sde.t1 / (steps * refinement), self.clock(steps * refinement)

        def body(i: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, noise = source.draw(carry[0], i, refinement)
            times = lambda j: clock(i * refinement + j)
            pair = lambda pair, noise: self.advance_pair(pair, times, h, noise)
            single = lambda walker, noise: self.advance(walker, times(0), h, noise, times(1))
            return state, across(lanes, pair if coupled else single, carry[1], noise)

        state, normals = source.start()
        _, walkers = repeat(steps, body, (state, across(lanes, start, normals)))
        if coupled:
            return across(lanes, self.pair_values, walkers)
        fine = across(lanes, self.value, walkers)
        return fine, jnp.zeros_like(fine)

    # On the host.

    @property
    def entries(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        per_path = self.payoff.needs(self.sde).per_path or ()
        return max(self.sde.x0.size, math.prod(self.sde.noise_shape), math.prod(per_path))

    def calls(self) -> list[Call]:
        sde, payoff = self.sde, self.payoff
        calls = [*sde.calls(), *payoff.calls(sde)]
        if payoff.underlying is not None:
            calls.append(Call("underlying", payoff.underlying, (sde.x0.shape,)))
        return calls + self.extension_calls()

    def extension_calls(self) -> list[Call]:
        """A scheme or a payoff class of the user's own."""
        calls, sde = [], self.sde
        if self.scheme not in (schemes.euler, schemes.milstein):
            shapes = ((), sde.x0.shape, (), sde.noise_shape)
            usage = "scheme(sde, t, x, h, dw)"
            calls.append(Call("scheme", functools.partial(self.scheme, sde), shapes, usage))
        if not type(self.payoff).__module__.startswith("jaxmlmc."):
            noise = Noise(np.zeros((1, *sde.noise_shape)), np.zeros(1), np.ones(1))  # type: ignore[arg-type]
            one_step = lambda t: self.value(self.advance(self.blank_walker(), t, sde.t1, noise))
            calls.append(Call("payoff", one_step, ((),)))
        return calls

    def blank_walker(self) -> Walker:
        shape = self.payoff.needs(self.sde).per_path
        return self.start(None if shape is None else jnp.zeros(shape))

    def mesh(self, level: int) -> Mesh:
        """The steps of a level's fine paths, with the very floats that `clock` gives."""
        real = jnp.result_type(float).type
        split, first = real(self.traits().refinement ** level), real(self.sde.t1) / real(self.steps)

        def around(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            n = np.floor(t / float(first) * float(split)).astype(real)
            return (n / split * first).astype(float), ((n + 1) / split * first).astype(float)

        return around

    def scan(self) -> Scan:
        return Scan(self.sde, self.payoff, self.steps, signature(self))

    def scanner(self) -> Scanner:
        """Its findings are kept, since one sampler often serves many keys and tolerances."""
        found, scan = _scanned.setdefault(self, {}), functools.cache(self.scan)

        def missed(level: int) -> Missed:
            if (key := (level, x64_enabled())) not in found:
                found[key] = scan().missed(self.mesh(level))
            return found[key]

        return missed

    def remark(self) -> str:
        sde, payoff = unseen((self.sde, self.payoff))
        return payoff.remark_on_start(sde) if isinstance(payoff, Bounded) else ""

    def is_certain(self) -> bool:
        sde, payoff = unseen((self.sde, self.payoff))
        if payoff.settled(sde):
            return True
        if np.any(sde.b(jnp.zeros(()), jnp.asarray(sde.x0))):
            return False
        h = sde.t1 / 256

        def drift(x: Array, t: Array) -> tuple[Array, Array]:
            return x + sde.a(t, x) * h, jnp.any(sde.b(t, x) != 0)

        return not jax.lax.scan(drift, jnp.asarray(sde.x0), np.arange(257) * h)[1].any()
