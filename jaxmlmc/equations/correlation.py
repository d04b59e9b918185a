"""The correlation C of the Brownian motions, and a square root of it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.roots import safe_sqrt
from jaxmlmc._support.tree import Node, Spec
from jaxmlmc._support.types import ArrayLike, Numbers, Scalar

_ROUNDING = 1e-6  # what a matrix computed in float32 may be off by
_SHORT = 8  # components, beyond which a library's product is the faster


def product(matrix: Numbers, vector: Array) -> Array:
    """`matrix @ vector`. Short products fuse with their neighbours when written as sums."""
    if vector.size <= _SHORT:
        return jnp.sum(matrix * vector, axis=-1)
    return jnp.matmul(matrix, vector, precision="highest")


class Correlation(Node):
    """Independent Brownian motions; the subclasses correlate them."""

    @property
    def is_identity(self) -> bool:
        return type(self) is Correlation

    def mix(self, normals: Array) -> Array:
        """L z, where L L^T = C."""
        return normals

    def times(self, vector: Array) -> Array:
        """C v."""
        return vector

    def matrix_of(self, size: int) -> Array:
        """C itself, for so many Brownian motions."""
        return jax.vmap(self.times)(jnp.eye(size))

    def spec(self) -> Spec:
        return {}


class Equal(Correlation):
    """One correlation for all pairs. Its symmetric root costs O(k) to apply, not O(k^2)."""

    rho: Scalar

    def mix(self, normals: Array) -> Array:
        k = normals.size
        own = jnp.sqrt(1 - self.rho)
        common = (jnp.sqrt(jnp.maximum(1 + (k - 1) * self.rho, 0)) - own) / k
        return own * normals + common * jnp.sum(normals)

    def times(self, vector: Array) -> Array:
        return (1 - self.rho) * vector + self.rho * jnp.sum(vector)

    def spec(self) -> Spec:
        return {"rho": self.rho}


class Dense(Correlation):
    """Any correlation matrix, with its Cholesky factor."""

    matrix: Numbers
    root: Numbers

    def mix(self, normals: Array) -> Array:
        return product(self.root, normals)

    def times(self, vector: Array) -> Array:
        return product(self.matrix, vector)

    def spec(self) -> Spec:
        return {"matrix": self.matrix}


class Aligned(Correlation):
    """The same C, with a root whose first normal explains all of one combination of the noise."""

    inner: Correlation
    mirror: Array  # the unit normal of a Householder reflection

    @property
    def is_identity(self) -> bool:
        return self.inner.is_identity

    @classmethod
    def along(cls, inner: Correlation, exposure: Array) -> "Aligned":
        (loading,) = jax.linear_transpose(inner.mix, exposure)(exposure)
        length = safe_sqrt(jnp.sum(loading**2))
        unit = loading / jnp.where(length > 0, jnp.where(loading[0] < 0, -length, length), 1)
        mirror = unit + (np.arange(unit.size) == 0)
        return cls(inner, mirror / jnp.sqrt(jnp.sum(mirror**2)))

    def mix(self, normals: Array) -> Array:
        mix = self.inner.mix
        return mix(normals) - 2 * mix(self.mirror) * jnp.sum(self.mirror * normals)

    def times(self, vector: Array) -> Array:
        return self.inner.times(vector)


def cholesky(matrix: Numbers) -> Numbers:
    """The Cholesky factor, of a matrix nudged towards the identity so that it may be singular."""
    xp = checks.namespace(matrix)
    nudge = 4 * len(matrix) * float(np.finfo(matrix.dtype).eps)
    if xp is np:
        nudge += 2 * max(0.0, -np.linalg.eigvalsh(matrix)[0])
    return xp.linalg.cholesky((1 - nudge) * matrix + nudge * xp.eye(len(matrix)))


def correlation_of(
    value: ArrayLike, shape: tuple[int, ...], driven: ArrayLike = None
) -> Correlation:
    """Check the user's `correlation` against Brownian increments of this shape.

    If only those marked `driven` are drawn, a matrix may leave the others out.
    """
    if value is None:
        return Correlation()
    value, k = checks.floats("correlation", value), int(np.prod(shape))
    if driven is not None:
        value = value[np.ix_(driven, driven)] if value.shape == (k, k) else value
        k = int(driven.sum())
    if value.shape not in ((), (k, k)):
        raise ValueError(
            f"correlation must be one number or a ({k}, {k}) matrix, since the SDE has {k} "
            f"Brownian motion(s); got shape {value.shape}"
        )
    if not checks.is_traced(value):
        _check_values(value, k)
    if k == 1:
        return Correlation()
    if value.ndim == 0:
        return Equal(value)
    symmetric = (value + value.T) / 2
    return Dense(symmetric, cholesky(symmetric))


def _check_values(value: np.ndarray, k: int) -> None:
    if value.ndim == 0:
        lowest = -1 / max(k - 1, 1)
        if not lowest - _ROUNDING <= value <= 1:
            raise ValueError(
                f"correlation must lie in [{lowest:.4g}, 1] for {k} Brownian motion(s) to be "
                f"positive semi-definite, got {value}"
            )
    elif np.abs(value - value.T).max() > _ROUNDING:
        raise ValueError("correlation must be a symmetric matrix")
    elif np.abs(np.diag(value) - 1).max() > _ROUNDING:
        raise ValueError(f"correlation must have ones on its diagonal, got {np.diag(value)}")
    elif (smallest := np.linalg.eigvalsh(value)[0]) < -_ROUNDING * k:
        raise ValueError(
            f"correlation must be positive semi-definite; its smallest eigenvalue is {smallest:.3g}"
        )
