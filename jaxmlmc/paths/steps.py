"""One path: its start, its step, and its value.

A step spans one fine step on the fine path, and several on the coarse one. The payoff gets it cut
at the fine times by Brownian interpolation, equation (12) of Giles, Debrabant and Rößler. The
volatility stays frozen, and the monitored scalar is itself interpolated, so the cut path has the
law of the uncut one. That is what makes the sum over levels telescope.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import fresh_views
from jaxmlmc._support import books
from jaxmlmc._support.loops import unrolled
from jaxmlmc._support.types import ArrayLike, Index, PyTree, Scalar, Shape
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge
from jaxmlmc.noise.sources import Draws
from jaxmlmc.paths.problem import Paths, name_for_part
from jaxmlmc.payoffs.protocol import Point, Segment, Step
from jaxmlmc.payoffs.traced import TracedPayoff

MAX_ENTRIES = 250_000


class PathState(NamedTuple):
    """One path between two steps."""

    x: Array
    folds: tuple[PyTree, ...]  # the state of each part of the payoff
    extra: PyTree = ()  # whatever a wrapper of the path carries


class Span(NamedTuple):
    """The time and the noise of one step, which covers one or more fine steps."""

    t: Scalar  # its start
    h: Scalar  # the length of a fine step
    draws: Draws  # of each fine step. If a jump cuts one short, "share" says how much is left.
    until: Scalar | None = None  # its end as the mesh gives it, if rounding could matter
    drift: Array | None = None  # per unit time, that is added to the Brownian motions

    @property
    def pieces(self) -> int:
        return len(self.draws["brownian"])

    def length(self, j: Index) -> Scalar:
        """The length of piece j."""
        return self.h * self.draws["share"][j] if "share" in self.draws else self.h

    def before(self, j: Index) -> ArrayLike:
        """The time before piece j, in fine steps."""
        if "share" not in self.draws:
            return j
        return jnp.sum(self.draws["share"] * (np.arange(self.pieces) < j))

    @property
    def duration(self) -> Scalar:
        return self.before(self.pieces) * self.h

    def increment(self, sde: SDE, j: Index) -> Array:
        """The increment of the correlated Brownian motions over piece j."""
        dw = jnp.sqrt(self.length(j)) * sde.correlation.mix(self.draws["brownian"][j])
        return dw if self.drift is None else dw + self.length(j) * self.drift

    def dw(self, sde: SDE) -> Array:
        """Their increment over the whole step. A coarse step's is the sum of its fine ones'."""
        add = lambda j, total: total + self.increment(sde, j)
        return unrolled(self.pieces, add, jnp.zeros(sde.noise_shape))


@dataclass(frozen=True)
class Path:
    """The functions of one path. A wrapper has the same `paths`, `start`, `advance` and `value`."""

    paths: Paths

    def start(self, once: Draws, is_coarse: bool = False) -> PathState:
        """The state at time 0, from what the path draws once."""
        sde = self.paths.sde.replace(x0=once.get("x0", self.paths.sde.x0))
        parts = enumerate(self.paths.payoff.parts())
        folds = (part.init(sde, once.get(name_for_part(n, "payoff"))) for n, part in parts)
        return PathState(jnp.asarray(sde.x0), tuple(folds))

    def advance(self, state: PathState, span: Span) -> PathState:
        """Take one step of the scheme, and give the payoff each of its segments."""
        sde, dw = self.paths.sde, span.dw(self.paths.sde)
        steps = self.steps(span.t, state.x, span.duration, dw, self._noise(span), span.until)

        def point(step: Step, j: Index, walked: Array) -> Point:
            """The start of piece j, where W has moved by `walked`. It is equation (12)."""
            if isinstance(j, int) and j in (0, span.pieces):
                return step.end if j else step.start
            fraction = span.before(j) / span.before(span.pieces)
            gap = walked - fraction * dw
            deviations = 0.0, sde.apply(step.b, gap), jnp.sum(step.exposure * gap)
            ends = zip(step.start, step.end, deviations)
            return Point(*(bridge.interpolate(a, b, fraction, d) for a, b, d in ends))

        def visit(j: Index, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            folds, walked = carry
            further = walked + span.increment(sde, j)
            share = lambda i: jnp.asarray(span.before(i) / span.before(span.pieces), float)
            fractions, length = (share(j), share(j + 1)), span.length(j)
            own = [span.draws[x][j] if x in span.draws else None for x in ("normal", "uniform")]

            def update(part: TracedPayoff, fold: PyTree, step: Step) -> PyTree:
                if not part.reads_steps:
                    return fold
                start, end = point(step, j, walked), point(step, j + 1, further)
                variance = step.variance * length
                segment = Segment(start, end, length, variance, step, fractions, walked, *own)
                return part.update(fold, segment)

            return tuple(map(update, self.paths.payoff.parts(), folds, steps)), further

        folds, _ = unrolled(span.pieces, visit, (state.folds, jnp.zeros(sde.noise_shape)))
        return state._replace(x=steps[0].end.x, folds=folds)

    def _noise(self, span: Span) -> Array | None:
        """What the scheme gets besides dw."""
        if (noise := self.paths.scheme.noise(self.paths.sde)) is None:
            return None
        brownian = span.draws["brownian"]
        if (shares := span.draws.get("share")) is not None:  # so that the pieces count equally
            brownian = (brownian.T * jnp.sqrt(span.pieces * shares / shares.sum())).T
        fine = jax.vmap(noise.sample)(brownian, span.draws.get("scheme"))
        return noise.coarsen(brownian, fine) if span.pieces > 1 else fine[0]

    def steps(
        self,
        t: Scalar,
        x: Array,
        h: Scalar,
        dw: Array,
        noise: Array | None = None,
        until: Scalar | None = None,
    ) -> list[Step]:
        """A step of the scheme, as each part of the payoff sees it."""
        sde = self.paths.sde
        after, b = self.paths.scheme.step(sde, t, x, h, dw, noise), sde.b(t, x)
        times: PyTree = t, t + h if until is None else until

        def seen_by(part: TracedPayoff) -> Step:
            exposure = sde.exposure(b, part.monitor_gradient(x))
            pull = sde.correlation.times(exposure)
            variance = jnp.maximum(jnp.sum(exposure * pull), 0)
            start, end = (Point(t, x, part.monitor(x)) for t, x in zip(times, (x, after)))
            return Step(start, end, b, variance, sde.apply(b, pull), exposure)

        # The parts that ignore their steps may as well get the first one's.
        first, *others = self.paths.payoff.parts()
        seen = seen_by(first)
        return [seen, *(seen_by(part) if part.reads_steps else seen for part in others)]

    def running(self, state: PathState) -> Array:
        """Whether the rest of the path matters to any part of the payoff."""
        parts = zip(self.paths.payoff.parts(), state.folds)
        return jnp.any(jnp.array([part.running(fold) for part, fold in parts]))

    def values(self, state: PathState) -> PyTree:
        """The payoff of a finished path: an array, or a book's dict of them."""

        def finish(part: TracedPayoff, fold: PyTree) -> Array:
            # An indicator would hide a path that has become NaN.
            broken = ~jnp.isfinite(jnp.sum(state.x)) & part.running(fold)
            value = jnp.asarray(part.finish(self.paths.sde, fold, state.x), float)
            return jnp.where(broken, jnp.nan, value)

        return self.paths.payoff.combine(map(finish, *self.paths.payoff.finished(state.folds)))

    def value(self, state: PathState) -> Array:
        """The same as one array, with the parts of a book end to end."""
        values = self.values(state)
        if not isinstance(values, dict):
            return values
        return jnp.concatenate([value.ravel() for _, value in books.flattened(values)])


def outline(paths: Paths) -> tuple[Shape, books.Contents]:
    """The shape of one path's value, and its parts if it is a book."""
    once = {name: request.shape for name, request in paths.requests().items() if request.once}

    def blank(paths: Paths) -> PyTree:
        return Path(paths).values(Path(paths).start({n: jnp.zeros(s) for n, s in once.items()}))

    values = jax.eval_shape(blank, fresh_views(paths))
    found = tuple((keys, x.shape) for keys, x in books.flattened(values))
    if (entries := sum(math.prod(shape) for _, shape in found)) > MAX_ENTRIES:
        raise ValueError(f"a payoff may have at most {MAX_ENTRIES:,} entries, got {entries:,}")
    return ((entries,), found) if found[0][0] else (found[0][1], ())
