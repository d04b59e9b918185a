"""The derivatives of a pure estimate.

The loops of the estimate itself have traced lengths, which reverse mode cannot follow. So it has a
rule of its own. Where few numbers move, or there is one entry, one pass over the samples adds up
the whole Jacobian, which serves forward and reverse mode alike. Otherwise JAX differentiates loops
that are padded to a fixed length.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmlmc._support import shards
from jaxmlmc._support.jaxprs import replaced
from jaxmlmc._support.loops import bounded, forward_only
from jaxmlmc._support.types import Function, Index, PyTree, Words
from jaxmlmc.policy import POLICY
from jaxmlmc.pure import guard, sums
from jaxmlmc.pure.mapping import in_groups
from jaxmlmc.pure.schedule import Kernels, Schedule


def differentiable(
    estimate: Function, kernels: Kernels, key: Words, schedule: Schedule, checks: guard.Checks
) -> tuple[Array, ...]:
    """`estimate(kernels, key, schedule)`, whose first result is the mean.

    That gets the derivatives of `sums.mean`, by a method that suits the payoff. The other results
    count as constants.
    """

    @jax.custom_jvp
    def found(kernels: Kernels, key: Words) -> tuple[Array, ...]:
        return in_groups(lambda *given: estimate(*given, schedule), schedule)(kernels, key)

    def rule(primals: tuple[Kernels, Words], tangents: tuple[Kernels, PyTree]) -> PyTree:
        results = found(*primals)
        slope = _slope(*primals, schedule, tangents[0], checks)
        return results, (slope, *map(jnp.zeros_like, results[1:]))

    found.defjvp(rule, symbolic_zeros=True)
    return shards.on_each_shard(found, kernels, key)


class _Point(NamedTuple):
    """Where derivatives are taken: the kernels' leaves, with those that move set apart."""

    moving: dict[int, Array]  # by their places among the leaves
    kernels: Kernels
    key: Words

    def at(self, moving: dict[int, Array]) -> Kernels:
        leaves, tree = jax.tree.flatten(self.kernels)
        return jax.tree.unflatten(tree, replaced(leaves, moving, moving.values()))


def _slope(
    kernels: Kernels, key: Words, schedule: Schedule, tangents: Kernels, checks: guard.Checks
) -> Array:
    """The derivative of the mean along the tangents."""
    leaves, tree = jax.tree.flatten(kernels)
    moves = lambda x: not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
    directions = {n: x for n, x in enumerate(jax.tree.leaves(tangents)) if moves(x)}
    marked = jax.tree.unflatten(tree, [n in directions for n in range(len(leaves))])
    method = guard.method_for(kernels, marked, schedule, checks)
    moving = method.second_order({n: leaves[n] for n in directions})
    point = _Point(moving, jax.lax.stop_gradient(kernels), key)

    numbers, entries = sum(map(jnp.size, moving.values())), math.prod(kernels[0].shape)

    def slope(method: guard.Method) -> Array:
        is_forward = numbers <= POLICY.greeks.forward_parameters and not method.is_reverse_only
        if not is_forward and (entries > 1 or method.is_forward_only):
            return jax.jvp(functools.partial(_mean, method, point), (moving,), (directions,))[1]
        jacobian = _jacobian(method, is_forward, point)
        along = lambda n, x: jnp.tensordot(jacobian[n], x, x.ndim, precision="highest")
        return sum(map(along, directions, directions.values()), jnp.zeros(entries))

    return method.applied(slope, point.kernels)


def _mean(method: guard.Method, point: _Point, moving: dict[int, Array]) -> Array:
    """The mean, in a form that JAX can differentiate in any mode and to any order."""
    with bounded(method.schedule.deepest_cost()):
        return sums.mean(method.kernels(point.at(moving)), point.key, method.schedule)


def _gradient_as_a_row(function: Function) -> Function:
    """`jax.jacrev` for one entry. Its own `vmap` would make XLA's code three times slower."""
    gradient = jax.grad(lambda *arguments: function(*arguments)[0])
    return lambda *arguments: jax.tree.map(lambda x: x[None], gradient(*arguments))


def _jacobian(method: guard.Method, is_forward: bool, point: _Point) -> dict[int, Array]:
    """The derivatives of the mean in each moving leaf, with the entries on the first axis."""
    schedule, mode = method.schedule, jax.jacfwd if is_forward else _gradient_as_a_row

    def turn_by_turn(point: _Point) -> dict[int, Array]:
        def share(moving: dict[int, Array], level: Index, turn: Index) -> Array:
            kernels = method.kernels(point.at(moving))
            return sums.share_of_the_mean(kernels, point.key, schedule, level, turn)

        entries = math.prod(point.kernels[0].shape)
        zero = {n: jnp.zeros((entries, *jnp.shape(x))) for n, x in point.moving.items()}
        term = functools.partial(mode(share), point.moving)
        # Malliavin weights take a forward derivative of their own.
        backward = bounded(schedule.deepest_cost(), reverse_only=not method.has_weights)
        with forward_only() if is_forward else backward:
            return sums.over_all_turns(term, zero, point.key, schedule)

    def all_at_once(point: _Point) -> dict[int, Array]:
        return mode(functools.partial(_mean, method, point))(point.moving)

    jacobian = jax.custom_jvp(lambda point: in_groups(turn_by_turn, schedule)(point))
    # Second derivatives need the form that JAX can follow.
    jacobian.defjvp(functools.partial(jax.jvp, all_at_once))
    return jacobian(point)
