"""Pilot paths: single uncoupled paths that show which states an SDE visits."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support.types import Numbers, PyTree, Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.keys import to_key
from jaxmlmc.paths import contacts
from jaxmlmc.schemes.protocol import Scheme


def pilot_paths(
    sde: SDE,
    scheme: Scheme,
    times: Numbers,
    normals: Numbers,
    lengths: Scalar | None = None,
    drift: Scalar = 0.0,
) -> Array:
    """The states of some paths at the start of each step, and at the end of the last.

    A step has at most one jump, at its end, and only its ends touch walls and levels. Jumps and
    random starts are the same on every call. Reactions are left out.

    Args:
        scheme: one that needs no noise of its own.
        times: (steps,), at which each step reads the coefficients.
        normals: (paths, steps, ...), behind the Brownian increments.
        lengths: of the steps. By default they share [0, t1] equally.
        drift: per unit time, that is added to the Brownian motions.

    Returns:
        An array of shape (paths, steps + 1, ...).
    """
    lengths = jnp.broadcast_to(sde.t1 / len(times) if lengths is None else lengths, len(times))
    ends = jnp.cumsum(lengths) if sde.events_on_dates else lengths

    def advance(carry: tuple[Array, contacts.Sides], step: PyTree) -> tuple[PyTree, Array]:
        (x, sides), (t, h, end, z, key) = carry, step
        dw = jnp.sqrt(h) * sde.correlation.mix(z) + h * drift
        after = scheme.step(sde, t, x, h, dw, None)
        if sde.extremes:
            free = contacts.FreeStep(t, h, dw, x, after)
            after, sides, _ = contacts.in_contact(sde, free, sides, jnp.ones(sde.extremes))
        after = contacts.on_its_dates(sde, jnp.where(end > h, end - h, -jnp.inf), end, after)[0]
        if (jumps := sde.jumps) is not None:
            first, second = jax.random.split(key)
            rate = jumps.rate(sde.time(t), x) if jumps.is_thinned else jumps.rate
            size = jumps.size(jax.random.key_data(first), sde.time(t), after)
            after += jnp.where(jax.random.uniform(second) < rate * h, size, 0)
        return (after, sides), x

    def path(normals: Numbers, key: Array) -> Array:
        keys = None if sde.jumps is None else jax.random.split(key, len(times) + 1)[1:]
        x0 = sde.one_start(key)
        first = x0, tuple(contacts.side_of(sde, event, 0.0, x0) for event in sde.events_at_levels)
        (end, _), states = jax.lax.scan(advance, first, (times, lengths, ends, normals, keys))
        return jnp.concatenate([states, end[None]])

    return jax.vmap(path)(normals, to_key(pilot_words(len(normals))))


def pilot_words(count: int) -> np.ndarray:
    """Fixed keys, as an array of shape (count, 2)."""
    return np.random.default_rng(2).integers(2**32, size=(count, 2), dtype=np.uint32)
