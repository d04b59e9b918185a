"""A state that the user sees as a pytree, and the core as one vector."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.types import ArrayLike, Numbers, PyTree

Shape = tuple[int, ...]


def is_array(node: PyTree) -> bool:
    """Lists and plain tuples of numbers count, as they do for NumPy."""
    if type(node) in (list, tuple):
        return all(type(x) in (list, tuple) or getattr(x, "ndim", 0) == 0 for x in node) and all(
            map(is_array, node)
        )
    return node is not None and jax.tree_util.all_leaves([node])


def is_tree(state: PyTree) -> bool:
    return state is not None and type(state) not in (list, tuple) and not is_array(state)


def _named(tree: PyTree) -> dict[str, PyTree]:
    found = jax.tree.leaves_with_path(tree, is_leaf=is_array)
    return {jax.tree_util.keystr(path): leaf for path, leaf in found}


def checked_state(name: str, state: PyTree) -> PyTree:
    """The user's state, once checked, with float arrays for leaves."""
    if not is_tree(state):
        return checks.floats(name, state, 1)
    if not (leaves := [checks.floats(name + key, x) for key, x in _named(state).items()]):
        raise ValueError(f"{name} must not be empty")
    return jax.tree.unflatten(jax.tree.structure(state, is_leaf=is_array), leaves)


@dataclass(frozen=True)
class StateTree:
    """The vector holds the leaves end to end, in JAX's order."""

    structure: PyTree
    shapes: dict[str, Shape]  # by the leaves' paths

    @classmethod
    def of(cls, state: PyTree) -> "StateTree":
        return cls(jax.tree.structure(state), {k: x.shape for k, x in _named(state).items()})

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def unflatten(self, x: Numbers) -> PyTree:
        """Any axes before the last go in front of each leaf's own."""
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        return self.structure.unflatten(
            x[..., start:end].reshape(x.shape[:-1] + shape)
            for start, end, shape in zip(ends, ends[1:], self.shapes.values())
        )

    def leaves_of(self, name: str, value: PyTree) -> list[ArrayLike]:
        """The leaves of what the user's `name` returned: a tree like the state, or one number."""
        if is_array(value) and not jnp.asarray(value).shape:
            return [jnp.asarray(value, float)] * len(self.shapes)
        found = _named(value)
        faults = [f"lacks {key}" for key in self.shapes if key not in found]
        faults += [f"has {key or 'one array'}" for key in found if key not in self.shapes]
        if faults:
            raise Mismatch(
                f"{name} must return the structure of x0, but it {' and '.join(faults[:6])}"
            )
        return [jnp.asarray(found[key], float) for key in self.shapes]

    def flatten(self, name: str, leaves: list[PyTree], *, columns: bool = False) -> ArrayLike:
        """Join leaves into a vector. Each has its shape in the state, or is a scalar.

        With `columns`, they may instead all have one more axis, and the result is a matrix.
        """
        pairs = list(zip(leaves, self.shapes.values()))
        extra = next((x.shape[-1:] for x, shape in pairs if columns and x.ndim > len(shape)), ())
        for key, (x, shape) in zip(self.shapes, pairs):
            if x.shape not in ((), shape + extra):
                raise Mismatch(f"{name}{key} must have shape {shape + extra}, got {x.shape}")
        rows = [jnp.broadcast_to(x, shape + extra) for x, shape in pairs]
        if not any(self.shapes.values()):  # `map_over_paths` keeps a short stack's entries apart
            return jnp.stack(rows)
        return jnp.concatenate([row.reshape(-1, *extra) for row in rows])


class Mismatch(ValueError):
    """A result that is not shaped like the state. Its message needs no more explanation."""


@dataclass(frozen=True)
class States:
    """An argument of a user's function: states of a tree, along the axes in `front`."""

    tree: StateTree
    front: Shape = ()

    @property
    def shape(self) -> Shape:
        return (*self.front, self.tree.size)

    def __str__(self) -> str:
        return str(self.tree.structure.unflatten(self.front + s for s in self.tree.shapes.values()))
