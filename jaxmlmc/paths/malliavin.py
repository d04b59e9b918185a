"""Malliavin weights: samples that are smooth in the parameters, whatever the payoff.

Split the noise into its end W(t1) and a bridge. When a parameter moves, W(t1) can move so that the
final state y stays put. The sample is then f(y) times the ratio of y's densities given the bridge,

    w = phi(W(t1)) / det(dy / dW(t1)),    over its value at the present parameters.

So the samples' values are unchanged, and autodiff of w is right at any kink or jump of f. That is
integration by parts, as in Fournié, Lasry, Lebuchoux, Lions and Touzi, *Applications of Malliavin
calculus to Monte Carlo methods in finance*. Under Milstein, beta is about 2 for a kink and 1 for a
jump. The SDE's own jumps are simply held fixed, like the bridge.

Each component must have its own Brownian motion, so that dy / dW is diagonal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmlmc._backend import map_over_paths
from jaxmlmc._support.types import PyTree, Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.sources import Draws, Source, Wrapper
from jaxmlmc.paths import loop
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.span import Span
from jaxmlmc.paths.steps import Path, PathState
from jaxmlmc.schemes.protocol import Noise, Scheme, TracedScheme


def weighted(value: Array, usual: Array, log_density: Array) -> Array:
    """`value`, with the derivatives of a likelihood ratio.

    A constant needs none of them, so taking off a `usual` value lowers the variance.
    """
    usual = lax.stop_gradient(jnp.where(jnp.isfinite(usual), usual, 0))
    return usual + (value - usual) * jnp.exp(log_density - lax.stop_gradient(log_density))


def _log_density(sde: SDE, dw: Array, h: Scalar, slope: Array) -> Array:
    """The log-density of a state whose `slope` in the increment `dw` is given, up to a constant."""
    total, pulled = -jnp.sum(jnp.log(jnp.abs(slope) * jnp.sqrt(h))), dw
    if not sde.correlation.is_identity:
        matrix = sde.correlation.matrix_of(dw.size)
        pulled = jnp.sum(jnp.linalg.inv(matrix) * dw, axis=1)
        total -= jnp.linalg.slogdet(matrix)[1] / 2
    return total - jnp.sum(dw * pulled) / (2 * h)


def _newton(states: Callable[[Array], PyTree], shift: Array) -> tuple[Array, Array, PyTree]:
    """One turn towards the shift of the noise that keeps the states where they are.

    That shift is zero, but each turn makes one more order of its derivatives right.

    Returns:
        The next shift, the slope of the states in it, and the second result of `states`.
    """
    y, slope, rest = jax.jvp(states, (shift,), (jnp.ones_like(shift),), has_aux=True)
    return shift - (y - lax.stop_gradient(y)) / slope, slope, rest


def value_at_the_start(paths: Paths) -> Array:
    """The value of a path that never moves."""
    return Path(paths).value(Path(paths).start({}))


# Holding the final state. A barrier's weight is continuous as it is.


@dataclass(frozen=True)
class _WithShifts(Wrapper):
    """A source that also gives the fine and the coarse path each a shift of its W(t1)."""

    shifts: Array  # (fine or coarse, *state, paths)

    def start(self) -> tuple[PyTree, Draws]:
        state, once = self.source.start()
        return state, once | {"shifts": self.shifts}


class _Shifted(Path):
    """A path whose Brownian motions drift so as to end at W(t1) + shift. It carries both."""

    def start(self, once: Draws, is_coarse: bool = False) -> PathState:
        shift = once["shifts"][-1 if is_coarse else 0]
        return super().start(once)._replace(extra=(shift, jnp.zeros(shift.shape)))

    def advance(self, state: PathState, span: Span) -> PathState:
        (shift, walked), sde = state.extra, self.paths.sde
        span = span._replace(drift=shift / sde.t1)
        return super().advance(state._replace(extra=(shift, walked + span.dw(sde))), span)


def holding_the_final_state(
    paths: Paths, source: Source, batch: loop.Batch, order: int
) -> loop.Ends:
    """A valued batch, whose derivatives up to `order` are right."""
    sde, path, usual = paths.sde, _Shifted(paths), value_at_the_start(paths)

    def final_states(shifts: Array) -> tuple[Array, tuple[Array, loop.Ends]]:
        ends = loop.walk(path, _WithShifts(source, shifts), batch)
        states, walked = zip(*((state.x, state.extra[1]) for state in ends.pair.all))
        return jnp.stack(states), (jnp.stack(walked), loop.valued(path, ends, batch.size))

    def value(plain: Array, slope: Array, walked: Array) -> Array:
        return weighted(plain, usual, _log_density(sde, walked, sde.t1, slope))

    zeros = jnp.zeros((min(batch.refinement, 2), *sde.x0.shape, batch.size))
    turn = jax.jit(lambda shifts: _newton(final_states, shifts))  # traced only once
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(turn, zeros))
    _, slopes, (walked, ends) = lax.fori_loop(0, order + 1, lambda _, last: turn(last[0]), blank)
    each = lambda *arrays: map_over_paths(batch.size, value, *arrays)
    return ends._replace(pair=ends.pair.mapped(each, tuple(slopes), tuple(walked)))


# Holding every state, which suits exact steps between dates.


class Held(TracedScheme):
    """Another scheme, whose result has no derivatives."""

    inner: Scheme

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: PyTree) -> Array:
        return lax.stop_gradient(self.inner.step(sde, t, x, h, dw, noise))

    def noise(self, sde: SDE) -> Noise | None:
        return self.inner.noise(sde)


@dataclass(frozen=True)
class HoldingEveryState(Path):
    """A path that carries the log-density of all its states."""

    order: int

    def start(self, once: Draws, is_coarse: bool = False) -> PathState:
        return super().start(once)._replace(extra=jnp.zeros(()))

    def advance(self, state: PathState, span: Span) -> PathState:
        sde, scheme, shift = self.paths.sde, self.paths.scheme, jnp.zeros(state.x.shape)
        dw = span.dw(sde)
        step = lambda shift: scheme.step(sde, span.t, state.x, span.duration, dw + shift, None)
        for _ in range(self.order + 1):
            shift, slope, moved = _newton(lambda shift: (step(shift), dw + shift), shift)
        total = state.extra + _log_density(sde, moved, span.duration, slope)
        held = Path(self.paths.replace(scheme=Held(scheme)))
        return held.advance(state._replace(extra=total), span)

    def value(self, state: PathState) -> Array:
        return weighted(super().value(state), value_at_the_start(self.paths), state.extra)
