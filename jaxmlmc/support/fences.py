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


def apart(function: Any, operands: Any, anything: Array) -> Any:
    """`function(operands)`, fused with nothing that comes before or after it.

    XLA does not fuse across a conditional, and cannot tell that this one, which reads
    `anything`, is always taken.
    """
    if jax.default_backend() != "cpu":
        return function(operands)
    first = lax.stop_gradient(anything).ravel()[0].astype(np.float32)
    always = lax.population_count(lax.bitcast_convert_type(first, np.uint32)) <= 32
    idle = lambda x: jax.tree.map(jnp.zeros_like, function(x))
    return lax.cond(always, function, idle, operands)


@jax.custom_jvp
def fenced(array: Array) -> Array:
    return array


@fenced.defjvp
def _fenced_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], apart(lambda x: x, tangents[0], primals[0])
