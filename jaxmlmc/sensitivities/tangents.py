"""A kernel whose samples carry their derivatives. It asks nothing of the kernel inside."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.noise.threefry import fold
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.tracing.traced import Traced

GROUPS = 32  # in a batch, under reverse mode


class Tangents(Kernel):
    at: Traced  # parameters -> kernel
    settings: str  # of that kernel, by which checkpoints know it
    refinement: int
    params: Any  # (P,)
    reverse: bool
    exact: bool  # so that only level 0 is likely to be compiled
    bumps: Any  # (P,), or None

    def is_static(self) -> bool:
        return self.reverse or self.exact

    def sample(
        self, key: Array, level: Any, batch: Any, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        if self.reverse:
            both = self._reverse(key, level, batch, size)
        elif self.bumps is None:
            both = self._forward(self.params, key, level, batch, size)
        else:
            both = self._with_hessian(key, level, batch, size)
        fine, coarse = both.reshape(2, -1, both.shape[-1])
        return fine, coarse

    def _forward(self, params: Array, key: Array, level: Any, batch: Any, size: int) -> Array:
        """Pathwise derivatives of every sample: (2, entries, 1 + P, size)."""

        def values(params: Array) -> Array:
            return jnp.stack(self.at(params).sample(key, level, batch, size)).reshape(2, -1, size)

        along = lambda direction: jax.jvp(values, (params,), (direction,))
        value, slopes = jax.vmap(along, out_axes=(None, 2))(jnp.eye(len(params)))
        return jnp.concatenate([value[:, :, None], slopes], axis=2)

    def _reverse(self, key: Array, level: int, batch: Any, size: int) -> Array:
        """Pathwise derivatives of the means of independent groups: (2, entries, 1 + P, groups).

        A gradient for each sample would cost a copy of the parameters for each. Only the
        correction is differentiated, so the derivatives of fine and coarse are it and zero.
        """

        def means(params: Array, group: Array) -> tuple[Array, Array]:
            fine, coarse = self.at(params).sample(fold(key, group), level, batch, size // GROUPS, 1)
            both = jnp.stack([fine.mean(axis=-1).ravel(), coarse.mean(axis=-1).ravel()])
            return (fine - coarse).mean(axis=-1).ravel(), both

        def one(group: Array) -> Array:
            slopes, both = jax.jacrev(means, has_aux=True)(self.params, group)
            return jnp.concatenate(
                [both[..., None], jnp.stack([slopes, jnp.zeros_like(slopes)])], -1
            )

        return jnp.moveaxis(jax.lax.map(one, jnp.arange(GROUPS)), 0, -1)

    def _with_hessian(self, key: Array, level: Any, batch: Any, size: int) -> Array:
        """Second derivatives as central differences of pathwise gradients on the same noise.

        A difference averages the second derivative over its window, kinks included. The window
        shrinks like sqrt(h), and the coarse value uses that of the level below. So its error is
        one more bias of order h, which the sum telescopes and the driver controls.
        """
        count, shrink = len(self.params), self.refinement**-0.5
        widths = self.bumps * shrink ** (level - np.arange(2))[:, None]  # fine, coarse
        widths = jnp.minimum(widths, self.bumps)  # level 0 has no coarse window
        shifts = widths[:, :, None, None] * np.array([1, -1])[:, None] * np.eye(count)[:, None]
        points = self.params + jnp.vstack([jnp.zeros(count), shifts.reshape(-1, count)])
        found = jax.lax.map(lambda params: self._forward(params, key, level, batch, size), points)
        bumped = found[1:, :, :, 1:].reshape(2, count, 2, 2, -1, count, size)
        own = jnp.stack([bumped[0, :, :, 0], bumped[1, :, :, 1]])  # each path at its own window
        second = (own[:, :, 0] - own[:, :, 1]) / (2 * widths[:, :, None, None, None])
        second = jnp.moveaxis(second, 1, 2)
        second = (second + jnp.swapaxes(second, 2, 3)) / 2
        return jnp.concatenate([found[0], second.reshape(2, -1, count**2, size)], axis=2)
