"""Integration by parts: samples that are smooth in the parameters, whatever the payoff.

Split the noise into its end W(t1) and a bridge. When a parameter moves, W(t1) can move so that the
final state y stays put. The sample is then f(y) times the ratio of y's densities given the bridge,

    w = phi(W(t1)) / det(dy / dW(t1)),    over its value at the present parameters.

So the samples' values are unchanged, and autodiff of w is right at any kink or jump of f. It is
the idea of Fournié, Lasry, Lebuchoux, Lions and Touzi, *Applications of Malliavin calculus to Monte
Carlo methods in finance*. Under Milstein, beta is about 2 for a kink and 1 for a jump.

Each component must have its own Brownian motion, so that dy / dW is diagonal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmlmc.correlation import Correlation
from jaxmlmc.noise.sources import Noise, Source
from jaxmlmc.payoffs.protocol import Step
from jaxmlmc.samplers.stepping import Pair, Paths, Walker
from jaxmlmc.sde import SDE
from jaxmlmc.support.lanes import across


def weighted(value: Array, usual: Array, log_density: Array) -> Array:
    """`value`, with the derivatives of a likelihood ratio. A constant needs none of them."""
    usual = lax.stop_gradient(jnp.where(jnp.isfinite(usual), usual, 0))
    return usual + (value - usual) * jnp.exp(log_density - lax.stop_gradient(log_density))


def _log_density(sde: SDE, dw: Array, h: Any, slope: Array) -> Array:
    """Of a state whose `slope` in a Brownian increment is given, up to a constant."""
    total, pulled = -jnp.sum(jnp.log(jnp.abs(slope) * jnp.sqrt(h))), dw
    if not sde.correlation.is_identity:
        matrix = jax.vmap(sde.correlation.times)(jnp.eye(dw.size))
        pulled = jnp.sum(jnp.linalg.inv(matrix) * dw, axis=1)
        total -= jnp.linalg.slogdet(matrix)[1] / 2
    return total - jnp.sum(dw * pulled) / (2 * h)


def _newton(ends: Callable[[Array], Any], shift: Array) -> tuple[Array, Array, Any]:
    """The shift stays zero, but each turn makes one more order of its derivatives right."""
    y, slope, rest = jax.jvp(ends, (shift,), (jnp.ones_like(shift),), has_aux=True)
    return shift - (y - lax.stop_gradient(y)) / slope, slope, rest


class _Drifting(Correlation):
    inner: Correlation
    drift: Array

    @property
    def is_identity(self) -> bool:
        return self.inner.is_identity

    def mix(self, normals: Array) -> Array:
        return self.inner.mix(normals) + self.drift

    def times(self, vector: Array) -> Array:
        return self.inner.times(vector)


class _WithShifts(NamedTuple):
    """A noise source that also gives each walker a shift of its W(t1)."""

    source: Source
    shifts: Array  # (fine or coarse, *state, lanes)

    def start(self) -> tuple[Any, Noise]:
        state, once = self.source.start()
        return state, once | {"shifts": self.shifts}

    def draw(self, state: Any, index: Any, steps: int) -> tuple[Any, Noise]:
        return self.source.draw(state, index, steps)


class _Shifted(Paths):
    """A walker's last two folds are its shift and W. Its value is y, W(t1) and the payoff."""

    def start(self, once: Noise, which: int = 0) -> Walker:
        x, folds = super().start(once)
        return Walker(x, (*folds, once["shifts"][which], jnp.zeros(x.shape)))

    def start_pair(self, once: Noise, coupled: bool = True) -> Pair:
        return Pair((self.start(once),), (self.start(once, 1),) if coupled else ())

    def advance(self, walker: Walker, t: Any, h: Any, noise: Noise, until: Any = None) -> Walker:
        *folds, shift, walked = walker.folds
        drifting = _Drifting(self.sde.correlation, shift * jnp.sqrt(h) / self.sde.t1)
        paths = self.replace(sde=self.sde.replace(correlation=drifting))
        x, after = Paths.advance(paths, Walker(walker.x, tuple(folds)), t, h, noise, until)
        walked += jnp.sqrt(h) * sum(map(drifting.mix, noise["brownian"]))
        return Walker(x, (*after, shift, walked))

    def value(self, walker: Walker) -> Array:
        return jnp.concatenate(
            [x.ravel() for x in (walker.x, walker.folds[-1], super().value(walker))]
        )


class Held(Paths):
    """The final state stays put. A barrier's weight is continuous as it is."""

    order: int  # of the derivatives that must be right

    def walk(
        self, source: Source, lanes: int, split: Any = 1, refinement: int = 1
    ) -> tuple[Array, Array]:
        paths = _Shifted(self.sde, self.payoff, self.scheme, self.mesh, False)
        walkers, size = min(refinement, 2), self.sde.x0.size
        zeros, usual = jnp.zeros((walkers, *self.sde.x0.shape, lanes)), self.value(self.start({}))

        def ends(shifts: Array) -> tuple[Array, Any]:
            found = jnp.stack(
                paths.walk(_WithShifts(source, shifts), lanes, split, refinement)[:walkers]
            )
            y, end, value = jnp.split(found, [size, 2 * size], axis=1)
            return y.reshape(zeros.shape), (end.reshape(zeros.shape), value.reshape(blank.shape))

        def value(slope: Array, end: Array, value: Array) -> Array:
            return weighted(value, usual, _log_density(self.sde, end, self.sde.t1, slope))

        blank = jnp.zeros((walkers, *usual.shape, lanes))
        turn = lambda _, carry: _newton(ends, carry[0])
        _, slopes, rest = lax.fori_loop(0, self.order + 1, turn, (zeros, zeros, (zeros, blank)))
        fine, *coarse = (across(lanes, value, *one) for one in zip(slopes, *rest))
        return fine, coarse[0] if coarse else jnp.zeros_like(fine)


class HeldThroughout(Paths):
    """Every state stays put, which suits exact steps. A walker's last fold is its log-density."""

    order: int

    def start(self, once: Noise) -> Walker:
        x, folds = super().start(once)
        return Walker(x, (*folds, jnp.zeros(())))

    def steps(
        self, t: Any, x: Array, h: Any, dw: Array, noise: Noise, until: Any = None
    ) -> list[Step]:
        found = super().steps(t, x, h, dw, noise, until)
        return [
            step._replace(end=step.end._replace(x=lax.stop_gradient(step.end.x))) for step in found
        ]

    def advance(self, walker: Walker, t: Any, h: Any, noise: Noise, until: Any = None) -> Walker:
        span, shift = len(noise["brownian"]) * h, jnp.zeros(walker.x.shape)
        dw = jnp.sqrt(h) * self.sde.correlation.mix(noise["brownian"].sum(axis=0))
        ends = lambda shift: (
            self.scheme.step(self.sde, t, walker.x, span, dw + shift, {}),
            dw + shift,
        )
        for _ in range(self.order + 1):
            shift, slope, moved = _newton(ends, shift)
        x, folds = super().advance(walker._replace(folds=walker.folds[:-1]), t, h, noise, until)
        return Walker(x, (*folds, walker.folds[-1] + _log_density(self.sde, moved, span, slope)))

    def value(self, walker: Walker) -> Array:
        return weighted(super().value(walker), super().value(self.start({})), walker.folds[-1])
