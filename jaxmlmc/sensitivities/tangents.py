"""A kernel whose samples carry their derivatives. It asks nothing of the kernel inside."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support.loops import STORED, bounded, forward_only
from jaxmlmc._support.types import ArrayLike, Function, Index, Words
from jaxmlmc.noise.keys import fold
from jaxmlmc.runtime.compat.gradient_differences import GradientDifference
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.samplers.protocol import Sums
from jaxmlmc.sensitivities.finite_differences import FiniteDifference, Pairs
from jaxmlmc.sensitivities.tables import KernelAt, curvature

GROUPS = 32  # in a batch, under reverse mode


class Batch(NamedTuple):
    """The arguments of `Kernel.sample`."""

    key: Words
    level: Index
    number: Index
    size: int
    replicates: int | None = None


class Tangents(Kernel):
    """One level of `Derivatives`. Its arrays are (fine or coarse, entries, columns, samples)."""

    at: KernelAt
    params: ArrayLike  # (P,)
    reverse: bool
    exact: bool  # whether the paths of level 0 serve every level
    is_fixed: bool  # whether the level must be a Python int
    pairs: Pairs  # of the second derivatives
    twice: KernelAt | None  # whose kernel may be differentiated twice
    difference: FiniteDifference | GradientDifference | None
    tiers: tuple[int, ...] = ()  # of reverse mode's loops, for each level
    shares_paths: bool = False  # whether the pairs are cheap enough to take all at once
    coarse_weight: ArrayLike = None  # in reverse mode's corrections: 1, or 0 for the fine values

    def is_static(self) -> bool:
        return self.is_fixed or (self.exact and self.difference is None)

    def with_fine_values(self) -> "Tangents | None":
        return self.replace(coarse_weight=np.zeros(())) if self.reverse else None

    def run(self, key: Words, level: int, batches: range, size: int) -> Sums:
        own = self.replace(tiers=self.tiers[level : level + 1])
        return Kernel.run(own, key, level, batches, size)

    def sample(
        self, key: Words, level: Index, batch: Index, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        if self.reverse:
            one = lambda group: self._columns(
                Batch(fold(key, group), level, batch, size // GROUPS, 1)
            )
            both = jnp.moveaxis(jax.lax.map(one, jnp.arange(GROUPS))[..., 0], 0, -1)
        else:
            both = self._columns(Batch(key, level, batch, size))
        fine, coarse = both.reshape(2, -1, both.shape[-1])
        return fine, coarse

    def _values(self, at: KernelAt, batch: Batch, params: Array) -> Array:
        kernel = at(params).replace(inflation=self.inflation, rounds=self.rounds)
        if self.exact:
            fine = kernel.sample(*batch._replace(level=0))[0]
            pair = fine, jnp.where(batch.level > 0, fine, 0)
        else:
            pair = kernel.sample(*batch)
        return jnp.stack(pair).reshape(2, -1, batch.size)

    def _columns(self, batch: Batch) -> Array:
        values, difference = functools.partial(self._values, self.at, batch), self.difference
        if isinstance(difference, GradientDifference):
            return jnp.concatenate(
                difference(functools.partial(_forward, values), self.params, batch.level), 2
            )
        first, second = difference(values, self.params, batch.level) if difference else (None, None)
        if self.twice is not None:
            second = self._second(batch)
        if self.reverse:
            with bounded(STORED ** self.tiers[-1] if self.tiers else 0, reverse_only=True):
                first = _reverse(values, self.params, self.coarse_weight)
            second = None if second is None else second.mean(axis=-1, keepdims=True)
        elif not (difference and difference.slopes):
            first = _forward(values, self.params)
        assert first is not None
        return first if second is None else jnp.concatenate([first, second], axis=2)

    def _second(self, batch: Batch) -> Array:
        assert self.twice is not None
        values = functools.partial(self._values, self.twice, batch)
        distinct, places = np.unique(np.sort(self.pairs), axis=0, return_inverse=True)
        entry = functools.partial(curvature, values, self.params)
        found = jax.vmap(entry)(distinct) if self.shares_paths else jax.lax.map(entry, distinct)
        return jnp.moveaxis(found[places.ravel()], 0, 2)


def _forward(values: Function, params: Array) -> Array:
    """The value and the gradient of every sample."""
    along = lambda direction: jax.jvp(values, (params,), (direction,))
    with forward_only():
        value, slopes = jax.vmap(along, out_axes=(None, 2))(jnp.eye(len(params)))
    return jnp.concatenate([value[:, :, None], slopes], axis=2)


def _reverse(values: Function, params: Array, coarse_weight: Array) -> Array:
    """The value and the gradient of the samples' mean. One for each sample would be too large.

    Only the correction is differentiated, so the derivatives of fine and coarse are it and zero.
    """

    def means(params: Array) -> tuple[Array, Array]:
        both = values(params)
        return (both[0] - coarse_weight * both[1]).mean(axis=-1), both.mean(axis=-1)

    slopes, both = jax.jacrev(means, has_aux=True)(params)
    slopes = jnp.stack([slopes, jnp.zeros_like(slopes)])
    return jnp.concatenate([both[..., None], slopes], axis=-1)[..., None]
