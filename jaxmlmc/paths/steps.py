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
from jax import Array

from jaxmlmc._backend import mark_shared
from jaxmlmc._backend.compiling import fresh_views
from jaxmlmc._support import books
from jaxmlmc._support.loops import choose, unrolled
from jaxmlmc._support.types import Index, PyTree, Scalar, Shape
from jaxmlmc._tracing.states import as_inexact
from jaxmlmc.equations.mesh import Times
from jaxmlmc.noise import bridge
from jaxmlmc.noise.sources import Draws
from jaxmlmc.paths import bridge_sharing, contacts, extremes
from jaxmlmc.paths.problem import Paths, name_for_part
from jaxmlmc.paths.span import Span
from jaxmlmc.payoffs.protocol import Point, Segment, Step
from jaxmlmc.payoffs.traced import TracedPayoff

MAX_ENTRIES = 250_000


class PathState(NamedTuple):
    """One path between two steps."""

    x: Array
    folds: tuple[PyTree, ...]  # the state of each part of the payoff
    extra: PyTree = ()  # whatever a wrapper of the path carries
    sides: contacts.Sides = ()
    owed: PyTree = ()  # what leaps have taken from each count, beyond what it had


@dataclass(frozen=True)
class Path:
    """The functions of one path. A wrapper has the same `paths`, `start`, `advance` and `value`."""

    paths: Paths

    def start(self, once: Draws, is_coarse: bool = False) -> PathState:
        """The state at time 0, from what the path draws once."""
        sde = self.paths.sde.replace(x0=once.get("x0", self.paths.sde.x0))
        t, x = 0.0 if not sde.events else self.paths.mesh.time(0, 1), jnp.asarray(sde.x0)
        sides = tuple(contacts.side_of(sde, event, t, x) for event in sde.events_at_levels)
        if sde.events_on_dates:  # a path that starts later has had the events of that date
            x = contacts.on_its_dates(sde, jnp.where(t > 0, t, -jnp.inf), t, x)[0]
            sde = sde.replace(x0=x)
        parts = enumerate(self.paths.payoff.parts())
        folds = (part.init(sde, once.get(name_for_part(n, "payoff"))) for n, part in parts)
        return PathState(x, tuple(folds), (), sides, jnp.zeros(x.shape) if sde.reactions else ())

    def advance(self, state: PathState, span: Span) -> PathState:
        """Take one step of the scheme, with its walls and events, and show it to the payoff."""
        sde, dw = self.paths.sde, span.dw(self.paths.sde)
        if sde.jump_order:
            return self._jumping(state, span)
        driving = span
        if span.pieces > 1 and self.paths.shares_a_bridge():
            steps = self.steps((span.t, span.end), state.x, state.x)
            driving, span = bridge_sharing.divided(self.paths, span, steps, state.folds)
        end = self.paths.scheme.step(sde, span.t, state.x, span.duration, dw, self._noise(driving))
        if not sde.extremes:
            return self._folded(state, span, dw, end)
        end = mark_shared(end)
        uniforms, seen = extremes.uniforms_of(sde, span, state.x, end, state.sides)
        free = contacts.FreeStep(span.t, span.duration, dw, state.x, end)
        end, sides, has_fired = contacts.in_contact(sde, free, state.sides, uniforms)
        if not sides:
            return self._folded(state, seen, dw, end)
        # To the payoff, an event is a jump at the end of its step.
        shown = jnp.where(has_fired, sde.confined(free.end), end)
        state = self._folded(state._replace(sides=sides), seen, dw, shown)
        return choose(has_fired, self.jumped(state, span.end, end), state)

    def _jumping(self, state: PathState, span: Span) -> PathState:
        """A step of a pure jump process. To the payoff, it stands still and then jumps."""
        sde, step = self.paths.sde, self.paths.scheme.step

        def piece(j: Index, x: Array) -> Array:
            own = span.piece(j)
            return mark_shared(step(sde, own.t, x, own.duration, own.dw(sde), self._noise(own)))

        still = self._folded(state, span, span.dw(sde), state.x)
        return self.jumped(still, span.end, unrolled(span.pieces, piece, state.x))

    def jumped(self, state: PathState, t: Scalar, x: Array) -> PathState:
        """The path once it has jumped to x."""
        sde, parts = self.paths.sde, zip(self.paths.payoff.parts(), state.folds)
        t, x = jnp.asarray(t), sde.confined(x)
        return state._replace(x=x, folds=tuple(p.at_jump(fold, sde, t, x) for p, fold in parts))

    def arrived(self, state: PathState, times: Times, pieces: int) -> PathState:
        """The path at the end of a coarse step, after any events on that date."""
        if self.paths.sde.events_on_dates:
            x, has_fired = contacts.on_its_dates(self.paths.sde, times(0), times(pieces), state.x)
            jumped = self.jumped(state, times(pieces), x)
            state = jumped._replace(folds=choose(has_fired, jumped.folds, state.folds))
        parts, t = zip(self.paths.payoff.parts(), state.folds), (times(0) + times(1)) / 2
        return state._replace(folds=tuple(p.at_mesh_point(fold, t, state.x) for p, fold in parts))

    def _folded(self, state: PathState, span: Span, dw: Array, end: Array) -> PathState:
        """Move to the end of a step, and give the payoff each of its segments."""
        sde = self.paths.sde
        steps = self.steps((span.t, span.end), state.x, end)

        def point(step: Step, j: Index, walked: Array) -> Point:
            """The start of piece j, where W has moved by `walked`. It is equation (12)."""
            if isinstance(j, int) and j in (0, span.pieces):
                return step.end if j else step.start
            fraction = span.fraction(j)
            gap = walked - fraction * dw
            deviations = 0.0, sde.apply(step.b, gap), jnp.sum(step.exposure * gap)
            ends = zip(step.start, step.end, deviations)
            return Point(*(bridge.interpolate(a, b, fraction, d) for a, b, d in ends))

        def visit(j: Index, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            folds, walked = carry
            further = walked + span.increment(sde, j)
            share = lambda i: jnp.asarray(span.fraction(i), float)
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

    def steps(self, times: tuple[PyTree, PyTree], x: Array, after: Array) -> list[Step]:
        """A step between two times and two states, as each part of the payoff sees it."""
        sde = self.paths.sde
        b = sde.b(times[0], x)

        def seen_by(part: TracedPayoff) -> Step:
            exposure, pull, variance = sde.response(b, part.monitor_gradient(x))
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
        """The payoff of a finished path: a real array, or a book's dict of them."""

        def finish(part: TracedPayoff, fold: PyTree) -> Array:
            # An indicator would hide a path that has become NaN.
            broken = ~jnp.isfinite(jnp.sum(state.x)) & part.running(fold)
            value = as_inexact(part.finish(self.paths.sde, fold, state.x))
            return jnp.where(broken, jnp.nan, value)

        values = self.paths.payoff.combine(map(finish, *self.paths.payoff.finished(state.folds)))
        return books.in_real_parts(values)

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
