"""Cuts in the chain of tangents, which cost nothing when there are none.

XLA fuses cheap operations without limit, and tangents are all cheap. It then computes them again
for every result, and gives up vectorising.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

MARK = "jaxmlmc fence"


def marked(tree: Any) -> Any:
    """For one path's values that many others depend on. `lanes.across` fences them."""
    return jax.tree.map(lambda x: checkpoint_name(x, MARK), tree)


@jax.custom_jvp
def fenced(array: Array) -> Array:
    return array


@fenced.defjvp
def _fenced_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """XLA does not fuse across a conditional, and cannot tell that this one is always taken."""
    bits = lax.bitcast_convert_type(
        lax.stop_gradient(primals[0]).ravel()[0].astype(np.float32), np.uint32
    )
    cut = lambda x: lax.cond(lax.population_count(bits) <= 32, lambda x: x, jnp.zeros_like, x)
    return primals[0], cut(tangents[0]) if jax.default_backend() == "cpu" else tangents[0]
