"""Reaction networks: jumps of several kinds, each with a fixed change and a rate of its own."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import cached_jit
from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Node, Spec
from jaxmlmc._support.types import Function, Numbers, PyTree, Scalar, Shape
from jaxmlmc._tracing.calls import Call
from jaxmlmc._tracing.states import States
from jaxmlmc.equations.correlation import product

if TYPE_CHECKING:
    from jaxmlmc.equations.sde import SDE


class Reactions(Node):
    """A reaction network, for `SDE(..., jumps=)`. Its rates need no bound.

    The paths take leaps over many reactions at once, coupled as in Anderson and Higham, *Multilevel
    Monte Carlo for continuous time Markov chains, with applications in biochemical kinetics*. So
    the cost hardly grows with the number of reactions. Alpha and beta are at least 1.

    Args:
        rates: `rates(t, x)` is a vector with the rate of each reaction. A negative one counts as 0.
        changes: a list with the change of the state in each reaction. For a pytree state, each is
            a pytree that may leave out what does not change.

    Raises:
        ValueError: if there is not one rate for each change, or a change is not like the state.

    Example:
        `jm.Reactions(lambda t, n: jnp.array([10.0, 0.1 * n]), [1, -1])` makes ten molecules in a
        unit of time, and each of them decays at a rate of 0.1.
    """

    rates: Function
    changes: PyTree  # once it is traced: (reactions, *state)
    floor: PyTree = None  # likewise: 0 for each component that is a count, and otherwise -inf
    # A path on which a reaction lacks what it consumes becomes NaN, unless this is 0. It is a
    # number so that finding the cause of a NaN compiles nothing.
    checked: float = 1.0

    @entry_point
    def __init__(self, rates: Function, changes: PyTree) -> None:
        self.rates, self.checked = checks.function("rates", rates), 1.0
        if not (type(changes) in (list, tuple) or np.ndim(changes)) or not len(changes):
            raise TypeError(f"changes must be a list with one for each reaction, got {changes!r}")
        self.changes = list(changes) if type(changes) is tuple else changes

    def spec(self) -> Spec:
        return {"rates": self.rates, "changes": self.changes}

    def traced(self, state: Shape | States) -> "Reactions":
        """The network on the flat state."""
        rates = Call("rates", self.rates, ((), state), "rates(t, x)").traced()
        changes = _flat(self.changes, state)
        if rates.shape != (len(changes),):
            raise ValueError(
                f"rates must return a vector with a rate for each of the {len(changes)} changes, "
                f"got shape {rates.shape}"
            )
        return self.replace(rates=rates, changes=changes)

    def with_a_floor(self, sde: "SDE") -> "Reactions":
        """The network, once it knows which components of a traced SDE are counts."""
        floor, rates = cached_jit(_at_the_start)(sde)
        if checks.is_traced(floor):
            return self.replace(floor=floor)
        if not np.all(np.asarray(rates) >= 0):
            raise ValueError(
                f"rates must not be negative or NaN, but at the start they are {rates}"
            )
        return self.replace(floor=np.asarray(floor, float))

    def at(self, t: Scalar, x: Array) -> Array:
        """The rates at the user's time t."""
        return jnp.maximum(self.rates(t, x), 0)

    def move(self, firings: Array) -> Array:
        """The change of the state when each reaction fires so many times."""
        return product(jnp.asarray(self.changes).T, firings)

    def lacks_reactants(self, x: Array) -> Array:
        """For each reaction, whether it would take a count below zero."""
        below = jnp.asarray(self.changes) + x - self.floor <= -1
        return jnp.any(below.reshape(len(below), -1), axis=1)


def _flat(changes: PyTree, state: Shape | States) -> Numbers:
    if not isinstance(state, States):
        array = checks.floats("changes", changes)
        if array.shape[1:] != state:
            raise ValueError(
                f"each of changes must have the shape of x0, {state}; got shape {array.shape[1:]}"
            )
        return array
    tree = state.tree

    def row(change: PyTree) -> Numbers:
        given = tree.some_leaves_of("each of changes", change)
        leaves = (checks.floats("changes", given.get(key, 0)) for key in tree.shapes)
        return tree.joined([x + np.zeros(shape) for x, shape in zip(leaves, tree.shapes.values())])

    return checks.namespace(changes).stack([*map(row, changes)])


def _at_the_start(sde: "SDE") -> tuple[Array, Array]:
    """The floor of each component, and the first rates.

    A count is a component that only reactions move, by whole numbers, and that none of them lowers
    from zero. That is tried in one state here, and checked along every path.
    """
    assert sde.reactions is not None
    network, t, x0 = sde.reactions, jnp.zeros(()), jnp.asarray(sde.x0)
    changes = jnp.asarray(network.changes).reshape(-1, x0.size).T
    plenty = jnp.abs(x0) + 2
    without = lambda unit: network.at(sde.time(t), plenty * (1 - unit.reshape(x0.shape)))
    is_lowered = (changes < 0) & (jax.vmap(without)(jnp.eye(x0.size)) > 0)
    is_whole = changes == jnp.round(changes)
    is_still = (sde.a(t, plenty) == 0) & (sde.variances(sde.b(t, plenty)) == 0)
    is_a_count = jnp.all(is_whole & ~is_lowered, axis=1).reshape(x0.shape) & is_still & (x0 >= 0)
    return jnp.where(is_a_count, 0.0, -jnp.inf), network.rates(sde.time(t), x0)
