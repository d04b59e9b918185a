"""A pytree of parameters as one flat vector, with names for its entries."""

import math
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.tree import Static
from jaxmlmc._support.types import ArrayLike, Numbers, PyTree

_LIBRARIES = ("equinox", "flax")


def _is_module(node: PyTree) -> bool:
    return any(kind.__module__.split(".")[0] in _LIBRARIES for kind in type(node).__mro__)


def _is_float_array(leaf: PyTree) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, np.floating)


def _is_number(leaf: PyTree) -> bool:
    if hasattr(leaf, "dtype"):
        return jax.dtypes.issubdtype(leaf.dtype, np.number)
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)


def _name(path: Any) -> str:
    return "params" + jax.tree_util.keystr(path)


def _chosen(params: PyTree) -> Iterator[bool]:
    """For each leaf, whether it is a parameter.

    Numbers are. But a module that holds anything besides floats gives only its float arrays.
    """
    for node in jax.tree.leaves(params, is_leaf=_is_module):
        leaves = jax.tree.leaves(node)
        mixed = _is_module(node) and not all(
            isinstance(x, float) or _is_float_array(x) for x in leaves
        )
        yield from map(_is_float_array if mixed else _is_number, leaves)


def _hint(parameters: dict[str, PyTree], leaves: list[PyTree]) -> str:
    if whole := [name for name, x in parameters.items() if np.asarray(x).dtype.kind in "iu"]:
        return (
            f"params are traced as floats, {', '.join(whole)} included; keep integer settings out "
            "of params"
        )
    texts = [_name(path) for path, leaf in leaves if isinstance(leaf, str)]
    return f"text is no parameter: {', '.join(texts)}" if texts else ""


@dataclass(frozen=True, eq=False)
class Layout(Static):
    shapes: tuple[tuple[int, ...], ...]  # of the leaves that are parameters
    names: tuple[str, ...]
    structure: PyTree = field(repr=False)
    others: dict[int, PyTree] = field(repr=False)  # the leaves that are left alone, by place
    hint: str = field(repr=False)  # what in `params` may make `build` fail

    @classmethod
    def of(cls, params: PyTree) -> tuple["Layout", np.ndarray]:
        """The layout and the flat values. Integers become floats."""
        (found, structure), chosen = jax.tree.flatten_with_path(params), list(_chosen(params))
        named = {_name(p): x for (p, x), c in zip(found, chosen) if c}
        if not named:
            raise ValueError(f"params must hold at least one number, got {params!r}")
        leaves = [checks.floats(*item) for item in named.items()]
        if checks.is_traced(leaves):
            raise TypeError("params must be concrete. Under jit or grad, use jaxmlmc.evaluate.")
        others = {place: leaf for place, (_, leaf) in enumerate(found) if not chosen[place]}
        shapes, hint = tuple(leaf.shape for leaf in leaves), _hint(named, found)
        layout = cls(shapes, tuple(named), structure, others, hint)
        return layout, np.concatenate([leaf.ravel() for leaf in leaves])

    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def sizes(self, flat: np.ndarray) -> np.ndarray:
        """Each parameter's magnitude. A zero takes that of its leaf, or 1."""
        leaves = (np.abs(flat[leaf]) for leaf in self.slices())
        return np.concatenate([np.where(x > 0, x, x.mean() or 1.0) for x in leaves])

    def pieces(self, flat: Numbers) -> list[Numbers]:
        """Each parameter's part of the last axis of `flat`, in its shape, after the other axes."""
        parts = zip(self.slices(), self.shapes)
        return [flat[..., at].reshape(flat.shape[:-1] + shape) for at, shape in parts]

    def filled(self, values: Iterable[PyTree], others: bool = False) -> PyTree:
        """The pytree with these for its parameters. Its other leaves are None, or as they were."""
        values, places = iter(values), range(self.structure.num_leaves)
        other = self.others.get if others else lambda place: None
        return self.structure.unflatten(
            other(i) if i in self.others else next(values) for i in places
        )

    def unflatten(self, flat: Numbers) -> PyTree:
        """The user's pytree at other values."""
        return self.filled(self.pieces(flat), others=True)

    def alone(self, flat: ArrayLike) -> PyTree:
        """The pytree with None for each leaf that is no parameter, as in Equinox's gradients."""
        return self.filled(self.pieces(flat))

    def entry_names(self) -> list[str]:
        return [
            name + (str(list(index)) if shape else "")
            for name, shape in zip(self.names, self.shapes)
            for index in np.ndindex(shape)
        ]

    def per_leaf(self, name: str, prefix: PyTree, *, whole: bool = True) -> list[PyTree]:
        """One value for each leaf, from a pytree that may give one value for a whole subtree.

        Unless it must be `whole`, a key that a dict leaves out gives None.
        """
        template = self.filled(range(len(self.shapes)))
        values: list[PyTree] = []

        def visit(given: PyTree, subtree: PyTree) -> None:
            count = len(jax.tree.leaves(subtree))
            if not whole and isinstance(given, dict) and isinstance(subtree, dict):
                given = dict.fromkeys(subtree) | given
            if (
                not count
                or given is None
                or jax.tree_util.all_leaves([subtree])
                or jax.tree_util.all_leaves([given])
            ):
                values.extend([given] * count)
            else:
                children = lambda node: node is not subtree
                jax.tree.map(
                    lambda child, part: visit(part, child), subtree, given, is_leaf=children
                )

        try:
            visit(prefix, template)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} must be a number or a pytree shaped like params: {error}"
            ) from None
        return values
