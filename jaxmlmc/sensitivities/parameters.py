"""A pytree of parameters as one flat vector, with names for its entries."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxmlmc.support import checks
from jaxmlmc.support.tree import Static


@dataclass(frozen=True)
class Layout(Static):
    structure: Any = field(repr=False)
    shapes: tuple[tuple[int, ...], ...]  # of the leaves
    names: tuple[str, ...]

    @classmethod
    def of(cls, params: Any) -> tuple["Layout", np.ndarray]:
        """The layout and the flat values. Integers become floats."""
        found, structure = jax.tree.flatten_with_path(params)
        if not found:
            raise ValueError(f"params must hold at least one number, got {params!r}")
        names = tuple("params" + jax.tree_util.keystr(path) for path, _ in found)
        leaves = [checks.floats(name, leaf) for name, (_, leaf) in zip(names, found)]
        if checks.is_traced(leaves):
            raise TypeError("params must be concrete. Under jit or grad, use jaxmlmc.expectation.")
        layout = cls(structure, tuple(leaf.shape for leaf in leaves), names)
        return layout, np.concatenate([leaf.ravel() for leaf in leaves])

    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def unflatten(self, flat: Any) -> Any:
        """The pytree whose leaves hold the last axis of `flat`, after its other axes."""
        pieces = zip(self.slices(), self.shapes)
        return self.structure.unflatten(
            flat[..., at].reshape(flat.shape[:-1] + shape) for at, shape in pieces
        )

    def entry_names(self) -> list[str]:
        return [
            name + (str(list(index)) if shape else "")
            for name, shape in zip(self.names, self.shapes)
            for index in np.ndindex(shape)
        ]

    def per_leaf(self, name: str, prefix: Any) -> list[Any]:
        """One value for each leaf, from a pytree that may give one value for a whole subtree."""
        template = self.structure.unflatten(range(len(self.shapes)))
        values: list[Any] = []

        def visit(given: Any, subtree: Any) -> None:
            count = len(jax.tree.leaves(subtree))
            if jax.tree_util.all_leaves([subtree]) or jax.tree_util.all_leaves([given]):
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
