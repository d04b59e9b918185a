"""A test that a user's `coarsen` gives a coarse step the law of a fine one.

If it does not, the sum over levels has a bias that no correction shows. The test compares the two
joint characteristic functions of the Brownian increment and the noise, at some random points.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import cached_jit, in_background
from jaxmlmc._support import checks
from jaxmlmc._support.digests import digest
from jaxmlmc._support.types import PyTree, Shape
from jaxmlmc.noise.draws import normals
from jaxmlmc.policy import POLICY
from jaxmlmc.schemes.protocol import Noise

_POLICY = POLICY.own_noise
_MOST_FLOATS = 2**23  # that are drawn
_passed: set[tuple[PyTree, str]] = set()


def _scores(noise: PyTree, shape: Shape, refinement: int, count: int) -> Array:
    """The gaps between the two characteristic functions, in standard errors."""

    def both(brownian: Array, further: Array | None) -> Array:
        fine = jax.vmap(noise.sample)(brownian, further)
        whole = Noise().coarsen(brownian, brownian)
        single = noise.sample(whole, None if further is None else further[0])
        steps = single, noise.coarsen(brownian, fine)
        return jnp.stack([jnp.append(whole, own) for own in steps])

    draw = lambda n, shape: normals(np.zeros(2, np.uint32), n, (count, refinement, *shape))
    found = jax.vmap(both)(draw(0, shape), None if noise.shape is None else draw(1, noise.shape))
    spread = found[:, 0].std(axis=0)
    found = (found - found[:, 0].mean(axis=0)) / jnp.where(spread > 0, spread, 1)
    # Each wave mixes a few entries, since many at once would look normal whatever they are.
    rng, waves = np.random.default_rng(0), np.zeros((len(spread), _POLICY.waves))
    for column, entries in zip(waves.T, 1 + np.arange(_POLICY.waves) % 3):
        own = rng.choice(np.arange(np.prod(shape, dtype=int), len(spread)))
        others = rng.choice(len(spread), entries - 1)
        np.add.at(column, [own, *others], rng.uniform(0.5, 1.8) * rng.choice([-1, 1], entries))
    values = jnp.cos(found @ waves + rng.uniform(0, 2 * np.pi, _POLICY.waves))
    gaps = values[:, 1] - values[:, 0]
    return jnp.abs(gaps.mean(axis=0)) / (gaps.std(axis=0) / count**0.5 + 1e-5)


def check_the_law(noise: PyTree, shape: Shape, refinement: int) -> None:
    """Raise if a traced noise fails. One that holds parameters being differentiated is believed."""
    if checks.is_traced(noise):
        return
    numbers, layout = jax.tree.flatten(noise)
    if (name := (layout, digest("", numbers))) in _passed:
        return
    floats = refinement * (np.empty(shape).size + np.empty(noise.shape or ()).size)
    count = min(_POLICY.samples, _MOST_FLOATS // floats)
    scores = cached_jit(_scores, "shape", "refinement", "count")
    worst = in_background(lambda: float(scores(noise, shape, refinement, count).max())).result()
    if worst > _POLICY.errors:
        raise ValueError(
            "coarsen does not give the law that sample gives, jointly with the Brownian increment, "
            "so the levels would not add up to the true mean. The two differ by "
            f"{worst:.0f} standard errors in {count:,} draws. For Lévy areas, use schemes.Areas."
        )
    _passed.add(name)
