"""Lévy areas, which Milstein's step needs where the noise does not commute.

Over a step of length 1, the areas are taken as the antisymmetric matrix

    A = (H ^ W + R) / sqrt(12),    where (H ^ W)_jk = H_j W_k - H_k W_j,

for the increment W and further standard normals H and R. They have the true covariance given W:
Davie, *KMT theory applied to approximations of SDE*. Chen's relation gives the area over two steps
the same form, with an H that is again standard normal. Its R is normal only given the path's
midpoint, so it is scaled to be standard given that. A coarse step then has exactly the law of a
fine one. With two Brownian motions, that scaling leaves 3% of the error that the areas remove.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend import mark_shared
from jaxmlmc._support.roots import safe_sqrt
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import PyTree, Scalar, Shape
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc.equations.correlation import product
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.milstein import Milstein
from jaxmlmc.schemes.protocol import Noise, Scheme, TracedScheme, Traits
from jaxmlmc.schemes.quadratic import Heston
from jaxmlmc.schemes.tamed import Tamed

MAX_MOTIONS = 32  # a step draws half their square, and differentiates the diffusion along each
_TINY = 1e-20  # a variance that only keeps 0 / 0 away


def _wedge(first: Array, second: Array) -> Array:
    """The entries of first ^ second above the diagonal."""
    rows = [first[j] * second[j + 1 :] - first[j + 1 :] * second[j] for j in range(len(first) - 1)]
    return jnp.concatenate(rows)


def _antisymmetric(entries: Array, size: int) -> Array:
    rows = jnp.split(entries, np.cumsum(np.arange(size - 1, 0, -1)))
    upper = jnp.stack([jnp.append(jnp.zeros(size - len(row)), row) for row in rows])
    return upper - upper.T


def _joined(first: Array, second: Array, middle: Array) -> Array:
    """H and R over two steps. `middle` is the standard normal behind the path's midpoint."""
    size = len(middle)
    total, gap = first + second, (first - second)[:size]
    height = total[:size] / 8**0.5 + 0.75**0.5 * middle
    rest = (total[size:] + _wedge(gap, middle) / 2**0.5) / 2
    # Given the midpoint, the variance of that is 1/2, and more in the plane of any wedge with it.
    square = jnp.sum(middle * middle)
    root = jnp.sqrt(1 + square / 2)
    if size > 2:
        along = _wedge(product(_antisymmetric(rest, size), middle), middle)
        return jnp.append(height, 2**0.5 * (rest - along / (2 * root * (1 + root))))
    return jnp.append(height, 2**0.5 * rest / root)  # which is all in that plane


class Areas(Noise):
    """The noise of a scheme that needs Lévy areas. `matrix` turns it into them.

    The levels add up exactly, with any payoff. The refinement must be a power of 2.

    Example:
        `noise` returns `Areas()`, and `step` calls `Areas.matrix(sde, h, dw, noise)`.
    """

    def reads_the_bridge(self) -> bool:
        return True

    def normals(self, sde: SDE) -> Shape:
        if not 2 <= sde.motions <= MAX_MOTIONS:
            raise ValueError(
                f"Lévy areas need 2 to {MAX_MOTIONS} Brownian motions, got {sde.motions}"
            )
        return (math.comb(sde.motions + 1, 2),)

    def coarsen(self, brownian: Array, fine: Array) -> Array:
        if len(fine).bit_count() > 1:
            raise ValueError(f"Lévy areas need a refinement that is a power of 2, not {len(fine)}")
        if len(fine) == 1:
            return fine[0]
        halves = list(zip(jnp.split(brownian, 2), jnp.split(fine, 2)))
        first, second = (Noise.coarsen(self, own, own) for own, _ in halves)
        return _joined(*(self.coarsen(*half) for half in halves), (first - second) / 2**0.5)  # type: ignore[call-arg]

    @staticmethod
    def matrix(sde: SDE, h: Scalar, dw: Array, noise: Array) -> Array:
        """The areas of one step.

        Args:
            sde, h, dw, noise: as `Scheme.step` gets them.

        Returns:
            The (k, k) matrix of `(I_jk - I_kj) / 2`, where `I_jk` is the integral of `W_j dW_k`
            over the step, for the correlated Brownian motions.
        """
        size, mix = len(dw), sde.correlation.mix
        rest = _antisymmetric(noise[size:], size)
        for _ in range(2):
            rest = jnp.stack([mix(column) for column in rest.T])
        wedge = _antisymmetric(_wedge(mix(noise[:size]), dw), size)
        return (jnp.sqrt(h) * wedge + h * rest) / 12**0.5


class WithAreas(TracedScheme):
    """A step that agrees with Milstein's, plus its missing term: sum_jk A_jk (b_j . grad) b_k."""

    inner: Scheme

    def noise(self, sde: SDE) -> Noise:
        return Areas()

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: PyTree) -> Array:
        size, b = len(dw), sde.b(t, x)
        areas = mark_shared(Areas.matrix(sde, h, dw, noise))
        units = jnp.eye(size)
        terms = (sde.apply(sde.slope(t, x, sde.apply(b, units[j])), areas[j]) for j in range(size))
        return self.inner.step(sde, t, x, h, dw, None) + sum(terms)

    def traits(self, sde: SDE) -> Traits:
        own = self.inner.traits(sde)
        return dataclasses.replace(
            own,
            componentwise=False,
            is_smooth=False,
            reads_slope=True,
            diffusion_evaluations=own.diffusion_evaluations + sde.motions,
            operations=own.operations + 8 * sde.motions**2,
        )

    def spec(self) -> Spec:
        return {"kind": "with areas", "inner": self.inner}


class _AfterTheNormals(Noise):
    """The normals behind `dw`, and then the noise of the areas."""

    def reads_the_bridge(self) -> bool:
        return True

    def normals(self, sde: SDE) -> Shape:
        return Areas().normals(sde)

    def sample(self, brownian: Array, normals: Array | None) -> Array:
        return jnp.append(brownian, normals)  # type: ignore[arg-type]

    def coarsen(self, brownian: Array, fine: Array) -> Array:
        areas = Areas().coarsen(brownian, fine[:, brownian.shape[1] :])
        return jnp.append(super().coarsen(brownian, brownian), areas)


class HestonWithAreas(Heston):
    """Heston's step has the price's true variance already, and an added term would spoil that.

    So the area goes into the price's own normal, which is then scaled back to a variance of 1.
    """

    name = "heston with areas"

    def noise(self, sde: SDE) -> Noise:
        return _AfterTheNormals()

    def own_noise(
        self, axes: tuple[Array, Array], noise: Array, reach: Scalar, variance: Array
    ) -> tuple[Array, Scalar]:
        """It is sqrt(v) dW + xi A / 2 over its deviation, and is normal given the variance's H."""
        (z, own), (z_height, own_height) = (
            [jnp.sum(axis * pair) for axis in axes] for pair in (noise[:2], noise[2:4])
        )
        rest = _wedge(*axes)[0] * noise[4] - own_height * z
        volatility = safe_sqrt(48 * variance)  # A has the factor 1 / sqrt(12)
        total = jnp.maximum(volatility**2 + reach**2 * (2 + z * z), _TINY)
        scale = volatility + reach * z_height
        return mark_shared(
            (
                (scale * own + reach * rest) * lax.rsqrt(total),
                (scale**2 + reach**2 * (1 + z * z)) / total,
            )
        )


def commutes(sde: SDE) -> bool:
    """True proves that Milstein's step needs no Lévy areas."""
    additive = not structure_of(sde.diffusion).reads(1)
    return additive or sde.structure == "elementwise" or sde.motions == 1


def obstacle(scheme: Scheme, sde: SDE) -> str | None:
    """What areas need that this scheme and SDE lack, if anything."""
    if not isinstance(scheme, Milstein | Tamed | Heston):
        return 'Milstein, "tamed", "log" or "quadratic" steps. Your own can ask for schemes.Areas'
    if sde.jumps or not sde.has_free_steps:
        return "an SDE with no jumps, reactions, walls or events at levels"
    return f"at most {MAX_MOTIONS} Brownian motions" if sde.motions > MAX_MOTIONS else None


def with_areas(scheme: TracedScheme, sde: SDE, refinement: int) -> TracedScheme:
    """The scheme with Lévy areas, unless they would change nothing."""
    if commutes(sde):
        return scheme
    if lack := obstacle(scheme, sde) or (
        refinement.bit_count() > 1 and "a refinement of 2, 4, 8..."
    ):
        raise ValueError(f"areas=True needs {lack}.")
    return HestonWithAreas() if isinstance(scheme, Heston) else WithAreas(scheme)
