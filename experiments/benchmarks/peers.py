"""The same coupled Milstein paths in NumPy, plain JAX and diffrax.

Each returns the sum of fine - coarse over `paths` pairs of the Black-Scholes call.
"""

import functools
import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

DISCOUNT = math.exp(-0.05)


def milstein(s, h, dw):
    return s * (1 + 0.03 * h + dw * (0.2 + 0.02 * dw))


def with_numpy(seed: int, paths: int, steps: int) -> float:
    rng, h, total = np.random.Generator(np.random.SFC64(seed)), 1 / steps, 0.0
    for _ in range(paths // 16384):  # blocks that stay in cache
        fine = coarse = np.full(16384, 100, np.float32)
        for _ in range(steps // 2):
            first, second = math.sqrt(h) * rng.standard_normal((2, 16384), np.float32)
            fine = milstein(milstein(fine, h, first), h, second)
            coarse = milstein(coarse, 2 * h, first + second)
        total += float((np.maximum(fine, 100) - np.maximum(coarse, 100)).sum())
    return DISCOUNT * total


@functools.partial(jax.jit, static_argnums=(1, 2))
def with_vmap(seed: int, paths: int, steps: int) -> jax.Array:
    """The loop that one writes first: a key for each path, split in every step."""

    def step(_, carry):
        fine, coarse, key = carry
        key, draw = jax.random.split(key)
        first, second = jax.random.normal(draw, (2,)) / math.sqrt(steps)
        fine = milstein(milstein(fine, 1 / steps, first), 1 / steps, second)
        return fine, milstein(coarse, 2 / steps, first + second), key

    pair = lambda key: jax.lax.fori_loop(0, steps // 2, step, (100.0, 100.0, key))[:2]
    fine, coarse = jax.vmap(pair)(jax.random.split(jax.random.key(seed), paths))
    return DISCOUNT * (jnp.maximum(fine, 100) - jnp.maximum(coarse, 100)).sum()


@functools.partial(jax.jit, static_argnums=(1, 2))
def with_diffrax(seed: int, paths: int, steps: int) -> jax.Array:
    def pair(key):
        tree = diffrax.VirtualBrownianTree(0, 1, 0.5 / steps, (), key)
        drift = diffrax.ODETerm(lambda t, s, _: 0.05 * s)
        noise = diffrax.ControlTerm(lambda t, s, _: 0.2 * s, tree)
        solve = functools.partial(
            diffrax.diffeqsolve, diffrax.MultiTerm(drift, noise), diffrax.ItoMilstein(), 0, 1
        )
        fine, coarse = (solve(1 / n, 100.0, max_steps=n).ys[0] for n in (steps, steps // 2))
        return jnp.maximum(fine, 100) - jnp.maximum(coarse, 100)

    return DISCOUNT * jax.vmap(pair)(jax.random.split(jax.random.key(seed), paths)).sum()
