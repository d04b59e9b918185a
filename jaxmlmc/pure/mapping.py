"""The user's `vmap` over a pure estimator."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxmlmc._support.jaxprs import replaced
from jaxmlmc._support.settings import is_for_an_accelerator
from jaxmlmc._support.types import Function, PyTree
from jaxmlmc.policy import POLICY
from jaxmlmc.pure.schedule import Schedule


def in_groups(function: Function, schedule: Schedule) -> Function:
    """The same function. Under `vmap` it takes a few members at a time, and loops over the rest.

    All at once they would not fit in a CPU's cache, or in an accelerator's memory. And with random
    levels, each member would wait for the deepest that any has drawn.
    """
    is_wide = is_for_an_accelerator()
    most = 1 if schedule.is_random and not is_wide else POLICY.pure.mapped_paths[is_wide]
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(members: int, is_mapped: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        leaves, tree = jax.tree.flatten(arguments)
        places = [n for n, mapped in enumerate(jax.tree.leaves(is_mapped)) if mapped]
        groups = -(-members // max(1, most // schedule.paths))
        size = -(-members // groups)
        # The last group is filled up with copies of the last member.
        padded = jnp.minimum(jnp.arange(groups * size), members - 1)
        one = lambda own: function(*jax.tree.unflatten(tree, replaced(leaves, places, own)))
        rows = [leaves[n][padded] for n in places]
        found = lax.map(one, rows, batch_size=size if size > 1 else None)
        found = jax.tree.map(lambda x: x[:members], found)
        return found, jax.tree.map(lambda _: True, found)

    return wrapped
