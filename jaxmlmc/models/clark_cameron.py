"""The simplest SDE whose noise does not commute."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike
from jaxmlmc.equations.sde import SDE
from jaxmlmc.models.parameters import (
    constant,
)


def _clark_cameron_diffusion(t: Array, x: Array) -> Array:
    return jnp.stack([1.0, x[0]])


@entry_point
def clark_cameron(x0: ArrayLike = (0.0, 0.0), t1: ArrayLike = 1.0) -> SDE:
    """The SDE of Clark and Cameron, dX_1 = dW_1 and dX_2 = X_1 dW_2.

    It is the simplest whose noise does not commute, and is equation (20) of Giles and Haji-Ali.

    Args:
        x0: the start, with two entries.
        t1: the final time.

    Returns:
        An `SDE`.

    Raises:
        ValueError: if `x0` has another shape.
    """
    if checks.floats("x0", x0).shape != (2,):
        raise ValueError(f"x0 must have two entries, got {x0!r}")
    return SDE(Partial(constant, 0.0), _clark_cameron_diffusion, x0, t1)
