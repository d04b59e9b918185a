"""A step for a diffusion that jumps as the state crosses some level.

Euler's step keeps the diffusion that it started with, so each crossing makes an error and the weak
order is 1/2. Here a step takes the harmonic mean of the variance over the states that it may visit,
which makes its mean duration right. That is the idea of Ankirchner, Kruse and Urusov, *A functional
limit theorem for coin tossing Markov chains*, with normal steps in place of coins. On layers much
thinner than a step it gives the homogenised diffusion.

Each component's diffusion must depend on that component alone.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import fresh_views
from jaxmlmc._support.types import Scalar, Shape
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.protocol import NamedScheme, Noise, Traits

_POINTS = 4, 16  # of the quadrature: for a first guess at the step's reach, and for the step
_COVERED = 0.98  # of the time that a path spends anywhere. The rest is too far out to matter.


def suits(sde: SDE) -> bool:
    """Whether the scheme can step this SDE."""
    return sde.structure == "elementwise" and sde.jumps is None and sde.has_free_steps


class _Uniform(Noise):
    """One uniform for each step. A coarse step takes that of its first fine one."""

    def normals(self, sde: SDE) -> Shape:
        return ()

    def sample(self, brownian: Array, normals: Array | None) -> Array:
        assert normals is not None
        return jax.lax.erfc(normals / 2**0.5) / 2

    def coarsen(self, brownian: Array, fine: Array) -> Array:
        return fine[0]


class Harmonic(NamedScheme):
    """The quadrature takes a random point in each range, so that no period can alias with it."""

    name = "harmonic"

    def init(self, sde: SDE) -> "Harmonic":
        if not suits(sde):
            raise ValueError(
                'scheme="harmonic" needs each diffusion to depend on its own component, '
                "and no jumps"
            )
        return self

    def noise(self, sde: SDE) -> Noise:
        return _Uniform()

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: Array) -> Array:
        b = sde.b(t, x)
        for count in _POINTS:
            b = _averaged(sde, t, x, b, jnp.sqrt(h), noise, count)
        return x + (sde.a(t, x) * h + sde.apply(b, dw))

    def traits(self, sde: SDE) -> Traits:
        return Traits(diffusion_evaluations=2 + sum(_POINTS))


@functools.cache
def _strata(count: int) -> np.ndarray:
    """Equally likely ranges of a Brownian path over unit time, whose density is 2 E[(Z - |u|)+].

    Each row is a pair of neighbours: their starts, their widths, and two distinct odd numbers.
    """
    u = np.linspace(0, 3, 3001)
    density = np.exp(-u * u / 2) * (2 / np.pi) ** 0.5 - u * np.vectorize(math.erfc)(u / 2**0.5)
    half = np.interp(np.linspace(0, _COVERED, count // 2 + 1), density.cumsum() / density.sum(), u)
    edges = np.append(-half[:0:-1], half)
    rows = np.stack([edges[:-1], np.diff(edges), 1.0 + 2 * np.arange(count)])
    return rows.reshape(3, -1, 2).swapaxes(0, 1)


def _averaged(
    sde: SDE, t: Scalar, x: Array, b: Array, root: Array, uniform: Array, count: int
) -> Array:
    """The root of the harmonic mean of the variance, over the reach of the diffusion `b`."""

    def slowness(start: Array, width: Array, multiple: Array) -> Array:
        share = uniform * multiple
        there = sde.b(t, x + b * root * (start + width * (share - jnp.floor(share))))
        is_usable = jnp.abs(there) > 0  # a place where the path stops or cannot be is left out
        return jnp.where(is_usable & (b != 0), b / jnp.where(is_usable, there, 1), 1) ** 2

    def add(sums: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        return (sums[0] + slowness(*pair[:, 0]), sums[1] + slowness(*pair[:, 1])), None

    even, odd = jax.lax.scan(add, (jnp.zeros(x.shape),) * 2, fresh_views(_strata(count)))[0]
    mean = (even + odd) / count
    # One over a noisy mean is too large, by about as much as the two halves disagree.
    agreement = 4 * even * odd / (even + odd) ** 2
    return b * jnp.sqrt(agreement / mean)
