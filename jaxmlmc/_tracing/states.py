"""A state that the user sees as a pytree, a matrix or complex, and the core as one real vector."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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


def is_a_vector(state: PyTree) -> bool:
    """Whether a checked state is already in the core's form: a real scalar or vector."""
    return not is_tree(state) and state.ndim < 2 and not jnp.iscomplexobj(state)


def checked_state(name: str, state: PyTree) -> PyTree:
    """The user's state, once checked, with real or complex arrays for leaves."""
    if not is_tree(state):
        return _checked_leaf(name, state)
    if not (leaves := [_checked_leaf(name + key, x) for key, x in _named(state).items()]):
        raise ValueError(f"{name} must not be empty")
    return jax.tree.unflatten(jax.tree.structure(state, is_leaf=is_array), leaves)


def _checked_leaf(name: str, leaf: ArrayLike) -> Numbers:
    if not any(map(np.iscomplexobj, jax.tree.leaves(leaf))):
        return checks.floats(name, leaf)
    xp = checks.namespace(leaf)
    array = xp.asarray(leaf)
    return xp.asarray(checks.floats(name, array.real) + 1j * checks.floats(name, array.imag))


@dataclass(frozen=True)
class StateTree:
    """The vector holds the leaves end to end, in JAX's order. A matrix is a tree of one leaf.

    A complex leaf has all its real parts there, and then its imaginary ones.
    """

    structure: PyTree
    shapes: dict[str, Shape]  # by the leaves' paths
    complex_leaves: frozenset[str] = frozenset()

    @classmethod
    def of(cls, state: PyTree) -> "StateTree":
        leaves = _named(state)
        shapes = {key: x.shape for key, x in leaves.items()}
        complex_leaves = frozenset(key for key, x in leaves.items() if jnp.iscomplexobj(x))
        return cls(jax.tree.structure(state), shapes, complex_leaves)

    @property
    def size(self) -> int:
        return len(self.entries())

    def entries(self) -> np.ndarray:
        """For each place in the vector, the number of the entry that it is a part of."""
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())])
        return np.concatenate(
            [
                np.tile(np.arange(start, end), 1 + (key in self.complex_leaves))
                for key, start, end in zip(self.shapes, ends, ends[1:])
            ]
        )

    def unflatten(self, x: Numbers) -> PyTree:
        """Any axes before the last go in front of each leaf's own."""
        leaves, start = [], 0
        for key, shape in self.shapes.items():
            parts = []
            for _ in range(1 + (key in self.complex_leaves)):
                end = start + math.prod(shape)
                parts.append(x[..., start:end].reshape(x.shape[:-1] + shape))
                start = end
            leaves.append(lax.complex(*parts) if len(parts) > 1 else parts[0])
        return self.structure.unflatten(leaves)

    def _real_parts(self, leaves: list[Numbers]) -> list[Numbers]:
        return [
            part
            for key, x in zip(self.shapes, leaves)
            for part in ((x.real, x.imag) if key in self.complex_leaves else (x,))
        ]

    def joined(self, leaves: list[Numbers]) -> Numbers:
        """The vector of leaves that have their shapes in the state. NumPy's stay on the host."""
        xp = checks.namespace(leaves)
        return xp.concatenate([xp.ravel(part) for part in self._real_parts(leaves)])

    def some_leaves_of(self, name: str, value: PyTree) -> dict[str, ArrayLike]:
        """The leaves, by their paths, of a tree that may leave some of the state's out."""
        if strangers := [key or "one array" for key in _named(value) if key not in self.shapes]:
            raise ValueError(
                f"{name} must have the structure of x0, but it has {' and '.join(strangers[:6])}"
            )
        return _named(value)

    def leaves_of(self, name: str, value: PyTree) -> list[ArrayLike]:
        """The leaves of what the user's `name` returned: a tree like the state, or one number."""
        is_a_number = is_array(value) and not jnp.asarray(value).shape
        found = dict.fromkeys(self.shapes, value) if is_a_number else _named(value)
        faults = [f"lacks {key}" for key in self.shapes if key not in found]
        faults += [f"has {key or 'one array'}" for key in found if key not in self.shapes]
        if faults:
            raise Mismatch(
                f"{name} must return the structure of x0, but it {' and '.join(faults[:6])}"
            )
        leaves = {key: as_inexact(found[key]) for key in self.shapes}
        for key, leaf in leaves.items():
            if jnp.iscomplexobj(leaf) and key not in self.complex_leaves:
                raise Mismatch(f"{name}{key} is complex, so x0{key} must be too: add 0j to it")
        return list(leaves.values())

    def flatten(self, name: str, leaves: list[PyTree], *, columns: bool = False) -> ArrayLike:
        """Join leaves into a vector. Each has its shape in the state, or is a scalar.

        With `columns`, they may instead all have one more axis, and the result is a matrix.
        """
        pairs = list(zip(leaves, self.shapes.values()))
        extra = next((x.shape[-1:] for x, shape in pairs if columns and x.ndim > len(shape)), ())
        for key, (x, shape) in zip(self.shapes, pairs):
            if x.shape not in ((), shape + extra):
                raise Mismatch(f"{name}{key} must have shape {shape + extra}, got {x.shape}")
        rows = self._real_parts([jnp.broadcast_to(x, shape + extra) for x, shape in pairs])
        if not any(self.shapes.values()):  # `map_over_paths` keeps a short stack's entries apart
            return jnp.stack(rows)
        return jnp.concatenate([row.reshape(-1, *extra) for row in rows])

    def flat(self, name: str, value: PyTree) -> ArrayLike:
        """The vector of what the user's `name` returned."""
        return self.flatten(name, self.leaves_of(name, value))


def as_inexact(value: ArrayLike) -> Array:
    """A JAX array of floats, unless it is complex."""
    array = jnp.asarray(value)
    return array if jnp.iscomplexobj(array) else jnp.asarray(value, float)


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
