"""Hessians as version 1 took them: central differences of pathwise gradients."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support.tree import Node
from jaxmlmc._support.types import Index, Numbers
from jaxmlmc.samplers.protocol import Traits

METHOD = "window of gradients"
WIDEST = 0.1  # difference, as a share of its parameter


def pilot_batch_size(traits: Traits) -> int | None:
    """The batch size of the pilot that fitted the widths, or None if it is still the default."""
    size = max(64, 16384 >> (max(traits.batching.width, 4) - 1).bit_length())
    return None if traits.static_level or traits.replicates else size


class GradientDifference(Node):
    """The whole Hessian. It stands where a new run has a `FiniteDifference`."""

    widths: Numbers
    shrink: float

    def evaluations(self) -> int:
        return 4 * len(self.widths)

    def __call__(
        self, forward: Callable[[Array], Array], params: Array, level: Index
    ) -> tuple[Array, Array]:
        count = len(params)
        widths = self.widths * self.shrink ** jnp.maximum(level - np.arange(2), 0)[:, None]
        shifts = widths[:, :, None, None] * np.array([1, -1])[:, None] * np.eye(count)[:, None]
        found = jax.lax.map(
            forward, params + jnp.vstack([jnp.zeros(count), shifts.reshape(-1, count)])
        )
        size = found.shape[-1]
        bumped = found[1:, :, :, 1:].reshape(2, count, 2, 2, -1, count, size)
        own = jnp.stack([bumped[0, :, :, 0], bumped[1, :, :, 1]])
        second = (own[:, :, 0] - own[:, :, 1]) / (2 * widths[:, :, None, None, None])
        second = jnp.moveaxis(second, 1, 2)
        return found[0], ((second + jnp.swapaxes(second, 2, 3)) / 2).reshape(2, -1, count**2, size)
