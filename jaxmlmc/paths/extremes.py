"""How far a step reaches between its ends, towards each wall and each level of an event.

One uniform decides that for each such scalar: it gives the minimum of its Brownian bridge. A fine
step draws its uniforms. A coarse step finds the minimum of its pieces, and takes the uniform that
would have given it. So a coarse step is the same function of the same kind of noise as a fine one,
and the levels telescope whatever that function does.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend import mark_shared
from jaxmlmc._support.loops import unrolled
from jaxmlmc._support.types import Index
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge
from jaxmlmc.paths.span import Span

_NEAR = 1e-9  # a chance of touching. A smaller one is below what our uniforms resolve.


class Watched(NamedTuple):
    """The distances from the nearer wall of each component, and then from the level of each event.

    The arrays are vectors with an entry for each of those.
    """

    start: Array
    end: Array  # if nothing is touched
    rise: Array  # from the one to the other, which is finite even if they are not
    variance: Array  # per unit time
    change: Callable[[Array], Array]  # that a small move of the state makes


def _watched(sde: SDE, b: Array, x: Array, free: Array, sides: tuple[Array, ...]) -> Watched:
    rows: list[tuple[Array, ...]] = []
    changes: list[Callable[..., Array]] = []
    if (walls := sde.walls) is not None:
        middle = (x + free) / 2
        is_lower = middle - walls.lower <= walls.upper - middle
        sign, wall = jnp.where(is_lower, 1.0, -1.0), jnp.where(is_lower, walls.lower, walls.upper)
        rows.append((sign * (x - wall), sign * (free - wall), sign * (free - x), sde.variances(b)))
        changes.append(lambda move: sign * move)
    for event, side in zip(sde.events_at_levels, sides):
        start, end, normal = side * event.height(x), side * event.height(free), event.normal(x)
        rows.append((start, end, end - start, jnp.sum(normal * sde.covary(b, normal))))
        changes.append(lambda move, inward=side * normal: jnp.sum(inward * move))
    joined = lambda parts: jnp.concatenate([jnp.ravel(part) for part in parts])
    start, end, rise, variance = map(joined, zip(*rows))
    return Watched(start, end, rise, variance, lambda move: joined(f(move) for f in changes))


def uniforms_of(
    sde: SDE, span: Span, x: Array, free: Array, sides: tuple[Array, ...]
) -> tuple[Array, Span]:
    """A step's uniforms, and the span from which a payoff is to take its own bridges.

    The uniforms must be independent of each other, and of those bridges. But all that is read from
    the pieces of a step depends on the same points between them. So where several things would read
    those points and it matters, only the first does.

    Args:
        x, free: the step's start, and its end if nothing is touched.
        sides: for each event at a level, 1 if the path is above it and -1 if below.
    """
    drawn = span.draws["extremes"]
    if span.pieces == 1:
        return drawn[0], span
    b = sde.b(span.t, x)
    watched = _watched(sde, b, x, free, sides)
    uniforms = _coarsened(sde, span, b, watched)
    is_near = bridge.crossing(*watched[:2], watched.variance * span.duration) > _NEAR
    if not _are_independent(sde, len(uniforms)):
        comes_second = _follows_a_correlated_one(sde, b, watched, is_near)
        uniforms = jnp.where(comes_second, drawn[0], uniforms)
    if "spare" in span.draws:
        own = span.draws["brownian"]
        span = span.driven_by(jnp.where(jnp.any(is_near), span.spare_bridge(), own))
    return mark_shared(lax.stop_gradient(uniforms)), span


def _coarsened(sde: SDE, span: Span, b: Array, watched: Watched) -> Array:
    dw, drawn = span.dw(sde), span.draws["extremes"]

    def visit(j: Index, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lowest, start, walked = carry
        walked, fraction = walked + span.increment(sde, j), span.fraction(j + 1)
        deviation = watched.change(sde.apply(b, walked - fraction * dw))
        end = bridge.interpolate(0.0, watched.rise, fraction, deviation)
        own = bridge.minimum(start, end, watched.variance * span.length(j), drawn[j])
        return jnp.minimum(lowest, own), end, walked

    zeros = jnp.zeros(watched.rise.shape)
    lowest = unrolled(span.pieces, visit, (zeros, zeros, jnp.zeros(sde.noise_shape)))[0]
    chance = bridge.crossing(-lowest, watched.rise - lowest, watched.variance * span.duration)
    return jnp.where(chance > 0, chance, drawn[0])  # which it is, unless there is no noise


def _are_independent(sde: SDE, count: int) -> bool:
    has_own_motions = sde.structure != "matrix" and sde.correlation.is_identity
    return count == 1 or (has_own_motions and not sde.events_at_levels)


def _follows_a_correlated_one(sde: SDE, b: Array, watched: Watched, is_near: Array) -> Array:
    """For each scalar, whether an earlier one that shares noise with it may touch too."""
    response = lambda normals: watched.change(sde.apply(b, sde.correlation.mix(normals)))
    loadings = jax.vmap(response)(jnp.eye(sde.motions).reshape(-1, *sde.noise_shape))
    covariance = jnp.sum(loadings[:, :, None] * loadings[:, None], axis=0)
    return jnp.any((covariance != 0) & is_near & np.tri(len(is_near), k=-1, dtype=bool), axis=1)
