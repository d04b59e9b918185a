"""One path's step, and the coupling of a fine path with a coarse one.

Every sampler of SDE paths steps through here, so the coupling is written once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc import bridge
from jaxmlmc.mesh import Mesh, Times
from jaxmlmc.noise.sources import Draws, Noise, Source
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.protocol import Point, Segment, Step
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.scheme import Scheme
from jaxmlmc.sde import SDE
from jaxmlmc.support import books
from jaxmlmc.support.compiling import unseen
from jaxmlmc.support.lanes import across
from jaxmlmc.support.loops import repeat, unrolled
from jaxmlmc.support.tree import Node, fields_of
from jaxmlmc.tracing.calls import structure_of
from jaxmlmc.tracing.structure import Structure
from jaxmlmc.tracing.traced import Traced

MAX_ENTRIES = 250_000


class Walker(NamedTuple):
    x: Array
    folds: tuple[Any, ...]  # the state of each part of the payoff


class Pair(NamedTuple):
    """Coupled walkers. The antithetic estimator has two fine ones, and two coarse if need be."""

    fine: tuple[Walker, ...]
    coarse: tuple[Walker, ...]  # none on level 0

    def mapped(self, change: Callable[[Walker], Walker]) -> "Pair":
        return Pair(tuple(map(change, self.fine)), tuple(map(change, self.coarse)))


class Paths(Node):
    """A payoff on discretised paths of an SDE. Every function in it has been traced."""

    sde: SDE
    payoff: Fold
    scheme: Scheme
    mesh: Mesh
    antithetic: bool

    def draws(self) -> Draws:
        """Parts of the payoff share the noise of a segment, but not what is drawn once."""
        found = {**self.sde.draws(), **self.scheme.draws()}
        for n, part in enumerate(self.payoff.parts()):
            own = part.draws(self.sde).items()
            found |= {_name_for(n, name) if draw.once else name: draw for name, draw in own}
        return found

    # One path.

    def start(self, once: Noise) -> Walker:
        sde, parts = self.sde.replace(x0=once.get("x0", self.sde.x0)), self.payoff.parts()
        folds = (part.init(sde, once.get(_name_for(n, "payoff"))) for n, part in enumerate(parts))
        return Walker(jnp.asarray(sde.x0), tuple(folds))

    def steps(
        self, t: Any, x: Array, h: Any, dw: Array, noise: Noise, until: Any = None
    ) -> list[Step]:
        """A step of the scheme, as each part of the payoff sees it.

        `until` is t + h as the mesh gives it.
        """
        sde, until = self.sde, t + h if until is None else until
        after, b = self.scheme.step(sde, t, x, h, dw, noise), sde.b(t, x)

        def seen(part: Fold) -> Step:
            exposure = sde.exposure(b, part.monitor_gradient(x))
            pull = sde.correlation.times(exposure)
            variance = jnp.maximum(jnp.sum(exposure * pull), 0)
            ends = Point(t, x, part.monitor(x)), Point(until, after, part.monitor(after))
            return Step(*ends, b, variance, sde.apply(b, pull), exposure)

        return list(map(seen, self.payoff.parts()))

    def advance(self, walker: Walker, t: Any, h: Any, noise: Noise, until: Any = None) -> Walker:
        """One step over all the fine steps of `noise`, each of length h.

        Between jumps, `noise["share"]` says how much of each of them the step takes.
        The payoff gets the step cut at the fine times by Brownian interpolation, equation (12)
        of Giles, Debrabant and Rößler. The volatility stays frozen, and the monitored scalar is
        itself interpolated, so the cut path has the law of the uncut one.
        """
        pieces, shares = len(noise["brownian"]), noise.get("share")
        length = lambda j: h if shares is None else h * shares[j]
        before = lambda j: j if shares is None else jnp.sum(shares * (np.arange(pieces) < j))
        increment = lambda j: jnp.sqrt(length(j)) * self.sde.correlation.mix(noise["brownian"][j])
        still = jnp.zeros(self.sde.noise_shape)
        dw = unrolled(pieces, lambda j, total: total + increment(j), still)
        steps = self.steps(t, walker.x, before(pieces) * h, dw, noise, until)

        def cut(step: Step, j: Any, walked: Array) -> Point:
            if isinstance(j, int) and j in (0, pieces):
                return step.end if j else step.start
            fraction = before(j) / before(pieces)
            gap = walked - fraction * dw
            deviations = 0.0, self.sde.apply(step.b, gap), jnp.sum(step.exposure * gap)
            ends = zip(step.start, step.end, deviations)
            return Point(*(bridge.interpolate(a, b, fraction, d) for a, b, d in ends))

        def visit(j: Any, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            folds, walked = carry
            further = walked + increment(j)
            fractions: Any = tuple(
                jnp.asarray(before(i) / before(pieces), float) for i in (j, j + 1)
            )
            own = [noise[name][j] if name in noise else None for name in ("normal", "uniform")]

            def update(part: Fold, fold: Any, step: Step) -> Any:
                ends = cut(step, j, walked), cut(step, j + 1, further)
                sizes = length(j), step.variance * length(j)
                return part.update(fold, Segment(*ends, *sizes, step, fractions, walked, *own))

            return tuple(map(update, self.payoff.parts(), folds, steps)), further

        return Walker(steps[0].end.x, unrolled(pieces, visit, (walker.folds, still))[0])

    def values(self, walker: Walker) -> Any:
        """An array, or a book's dict of them."""

        def finish(part: Fold, fold: Any) -> Array:
            # An indicator would hide a path that has become NaN.
            broken = ~jnp.isfinite(jnp.sum(walker.x)) & part.running(fold)
            return jnp.where(
                broken, jnp.nan, jnp.asarray(part.finish(self.sde, fold, walker.x), float)
            )

        return self.payoff.combine(map(finish, self.payoff.parts(), walker.folds))

    def value(self, walker: Walker) -> Array:
        values = self.values(walker)
        if not isinstance(values, dict):
            return values
        return jnp.concatenate([value.ravel() for _, value in books.flattened(values)])

    # One coupled pair.

    def start_pair(self, once: Noise, coupled: bool = True) -> Pair:
        walker, twins = self.start(once), 1 + self.antithetic
        if not coupled:
            return Pair((walker,), ())
        return Pair((walker,) * twins, (walker,) * (twins if self.payoff.follows_path() else 1))

    def twin(self, noise: Noise) -> Noise:
        """An antithetic twin takes the same fine increments in reverse order."""
        return jax.tree.map(lambda x: x[::-1], noise)

    def advance_pair(self, pair: Pair, times: Times, h: Any, noise: Noise) -> Pair:
        """One coarse step."""
        orders, pieces = (noise, self.twin(noise)), len(noise["brownian"])
        advance = jax.jit(lambda *arguments: self.advance(*arguments))  # to trace it only once

        def refine(walker: Walker, noise: Noise) -> Walker:
            one = lambda j: jax.tree.map(lambda draws: draws[j][None], noise)
            body = lambda j, walker: advance(walker, times(j), h, one(j), times(j + 1))
            return unrolled(pieces, body, walker)

        stride = lambda walker, noise: self.advance(walker, times(0), h, noise, times(pieces))
        return Pair(tuple(map(refine, pair.fine, orders)), tuple(map(stride, pair.coarse, orders)))

    def arrived(self, pair: Pair, times: Times) -> Pair:
        """At the end of a coarse step."""
        parts, t = self.payoff.parts(), (times(0) + times(1)) / 2

        def arrive(walker: Walker) -> Walker:
            folds = (part.arrive(fold, t, walker.x) for part, fold in zip(parts, walker.folds))
            return Walker(walker.x, (*folds, *walker.folds[len(parts) :]))

        return pair.mapped(arrive)

    def pair_values(self, pair: Pair) -> tuple[Array, Array]:
        mean = lambda walkers: sum(map(self.value, walkers), jnp.zeros(())) / len(walkers)
        fine = mean(pair.fine)
        return fine, mean(pair.coarse) if pair.coarse else jnp.zeros_like(fine)

    # A batch. Its state is a `Pair`, unless a subclass adds to it.

    def begin(self, lanes: int, once: Noise, refinement: int) -> Any:
        """At refinement 1 there is no coarse path."""
        if self.sde.start is not None:
            once = once | {"x0": jax.vmap(self.sde.start, -1, -1)(once["start key"])}
        return across(lanes, lambda once: self.start_pair(once, refinement > 1), once)

    def stride(self, lanes: int, state: Any, times: Times, h: Any, noise: Noise) -> Any:
        move = lambda pair, noise: self.arrived(self.advance_pair(pair, times, h, noise), times)
        return across(lanes, move, state, noise)

    def end(self, lanes: int, state: Any) -> tuple[Array, Array]:
        return across(lanes, self.pair_values, state)

    def first_fold(self, state: Any) -> Any:
        """Of the fine path."""
        return state.fine[0].folds[0]

    def walked(self, source: Source, lanes: int, split: Any = 1, refinement: int = 1) -> Any:
        """The source's state and the paths', after `split` coarse steps in each of level 0."""
        fine_split = split * refinement
        length = self.mesh.lengths(fine_split)

        def body(i: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            drawn, noise = source.draw(carry[0], i, refinement)
            times = lambda j: self.mesh.time(i * refinement + j, fine_split)
            return drawn, self.stride(lanes, carry[1], times, length(i * refinement), noise)

        drawn, once = source.start()
        return repeat(self.mesh.steps * split, body, (drawn, self.begin(lanes, once, refinement)))

    def walk(
        self, source: Source, lanes: int, split: Any = 1, refinement: int = 1
    ) -> tuple[Array, Array]:
        """(fine, coarse) values."""
        return self.end(lanes, self.walked(source, lanes, split, refinement)[1])

    # On the host.

    def outline(self) -> tuple[tuple[int, ...], books.Contents]:
        """The shape of one path's value, and its parts if it is a book."""
        once = {name: draw.shape for name, draw in self.draws().items() if draw.once}
        blank = lambda paths: paths.values(paths.start({n: jnp.zeros(s) for n, s in once.items()}))
        found = tuple(
            (keys, x.shape) for keys, x in books.flattened(jax.eval_shape(blank, unseen(self)))
        )
        if (entries := sum(math.prod(shape) for _, shape in found)) > MAX_ENTRIES:
            raise ValueError(f"a payoff may have at most {MAX_ENTRIES:,} entries, got {entries:,}")
        return ((entries,), found) if found[0][0] else (found[0][1], ())

    def batching(self, shape: tuple[int, ...]) -> Batching:
        drawn = {
            False: [self.sde.x0.size],
            True: [part.stored(self.sde) for part in self.payoff.parts()],
        }
        for draw in self.draws().values():
            drawn[draw.once].append(math.prod(draw.shape))
        batching = Batching.of(max(drawn[False]), math.prod(shape), sum(drawn[True]))
        return batching.slowed(self._operations())

    def _operations(self) -> float:
        """Roughly how many arithmetic operations the user's functions take in one step."""
        drift, diffusion = (structure_of(f).work for f in (self.sde.drift, self.sde.diffusion))
        own = sum(structure.work for structure in self.scheme.functions().values())
        drifts, diffusions = (
            self.scheme.drift_evaluations(self.sde),
            self.scheme.diffusion_evaluations(),
        )
        return own or drifts * drift + diffusions * diffusion

    def functions(self) -> dict[str, Structure]:
        """The user's, by argument name."""
        sde = self.sde
        given = {"drift": sde.drift, "diffusion": sde.diffusion, "x0": sde.start}
        given |= fields_of(sde.jumps) if sde.jumps else {}
        own = {name: f.structure for name, f in given.items() if isinstance(f, Traced)}
        return own | self.scheme.functions() | self.payoff.functions()

    def is_settled(self) -> bool:
        """Whether the start alone decides the value."""
        sde, payoff = unseen((self.sde, self.payoff))
        return payoff.settled(sde)

    def blame(self, fails: Callable[["Paths"], bool]) -> None:
        """Raise if the cause of NaN samples can be found. `fails` repeats them on other paths."""

    def weak_order(self) -> float:
        """It is infinite if no level has any bias."""
        law = self.scheme.exact_law(self.sde)
        return (
            math.inf
            if law and self.payoff.is_exact(law == "brownian")
            else self.payoff.weak_order()
        )


def _name_for(part: int, draw: str) -> str:
    return f"{draw} {part}" if part else draw
