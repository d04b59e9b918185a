"""The path loop for payoffs that end at an exit, so that finished paths stop costing.

Exit times have a long tail: the last of a thousand paths runs about seven times as long as the
mean. So a batch stops with its last path, and in a long run its last few paths go on by themselves.
They keep their own noise, so no sample changes.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmlmc._backend import map_over_paths, on_some_paths
from jaxmlmc._support.loops import anywhere, repeat_while
from jaxmlmc._support.types import Function, Index, PyTree
from jaxmlmc.paths.coupling import Pair
from jaxmlmc.paths.steps import Path
from jaxmlmc.policy import POLICY

Carry = tuple[PyTree, PyTree]  # the states of the source of noise, and of the paths


def _running(path: Path, size: int, state: Pair) -> Array:
    """For each pair, whether any of its paths has yet to exit."""
    of_a_pair = lambda pair: jnp.any(jnp.array(pair.mapped(path.running).all))
    return map_over_paths(size, of_a_pair, state)


def until_all_exit(
    path: Path, pair_in: Function, size: int, count: Index, step: Function, carry: Carry
) -> Carry:
    """`repeat(count, step, carry)`, without the steps that no path needs.

    `pair_in` finds the `Pair` in a state of the coupling, and `step(i, carry, size, places)` must
    take only the paths at those places in the batch.
    """
    if path.paths.gathers and path.paths.sde.jumps is None:
        return _with_stragglers_apart(path, size, count, step, carry)
    is_busy = lambda carry: anywhere(_running(path, size, pair_in(carry[1])))
    return repeat_while(is_busy, count, step, carry)


def _with_stragglers_apart(
    path: Path, size: int, count: Index, step: Function, carry: Carry
) -> Carry:
    def until(left: int, size: int, start: Index, carry: Carry, places: Array | None) -> PyTree:
        """Step until only so many pairs are running. It returns the next step and the carry."""
        goes_on = lambda now: (now[0] < count) & (_running(path, size, now[1][1]).sum() > left)
        advance = lambda now: (now[0] + 1, step(*now, size, places))
        return lax.while_loop(goes_on, advance, (start, carry))

    few = max(1, size // POLICY.batches.stragglers)
    reached, (drawn, state) = until(few, size, 0 * jnp.asarray(count), carry, None)

    def finish(size: int, state: Pair, places: Array) -> Pair:
        return until(0, size, reached, (drawn, state), places)[1][1]

    stragglers = _running(path, size, state) & (reached < count)
    return drawn, on_some_paths(stragglers, finish, (state, jnp.arange(size)), state, few)
