"""Sharing the inside of a coarse step between a scheme and a payoff that both read it.

On a fine path, a step's Lévy area is independent of the bridge that the payoff assumes. On a coarse
path both would come from the same fine increments, and the levels would not add up. So a spare
bridge with the same ends is drawn, and in each direction of the noise one of the two gets that.
They are then independent, whichever gets which.

The payoff gets the true bridge of its scalar on the few steps that may decide its value. All else
goes to the scheme.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxmlmc._backend import mark_shared
from jaxmlmc._support.types import PyTree
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.span import Span
from jaxmlmc.payoffs.protocol import Step
from jaxmlmc.policy import POLICY


def divided(
    paths: Paths, span: Span, steps: list[Step], folds: tuple[PyTree, ...]
) -> tuple[Span, Span]:
    """The span as the scheme is to see it, and as the payoff is.

    Args:
        steps: for each part of the payoff, a step that has not yet left its start.
    """
    sde, dw = paths.sde, span.dw(paths.sde)
    exposure, most = jnp.zeros(sde.noise_shape), jnp.asarray(POLICY.own_noise.close)
    for part, fold, step in zip(paths.payoff.parts(), folds, steps):
        end = step.end._replace(y=step.start.y + jnp.sum(step.exposure * dw))
        chance = part.closeness(sde, fold, step._replace(end=end))
        exposure, most = jnp.where(chance > most, step.exposure, exposure), jnp.fmax(chance, most)
    (loading,) = jax.linear_transpose(sde.correlation.mix, exposure)(lax.stop_gradient(exposure))
    loading = mark_shared(lax.stop_gradient(loading))
    size = jnp.sum(loading * loading)
    true, spare = span.draws["brownian"], span.spare_bridge()
    along = lambda gap: loading * (jnp.sum(loading * gap) / jnp.where(size > 0, size, 1))
    swapped = jax.vmap(along)(spare - true)
    return span.driven_by(true + swapped), span.driven_by(spare - swapped)
