"""The base class that makes SDEs, payoffs and samplers pytrees."""

import copy
import dataclasses
from typing import ClassVar, Self, dataclass_transform

import jax
from jax.tree_util import Partial

from jaxmlmc._support.types import PyTree

# What a checkpoint knows a `Node` by: its settings, numbers, traced functions and other nodes,
# under names that never change. A value of None is the same as no entry.
Spec = dict[str, object]


class Static:
    """Marks a hashable value that a `Node` should treat as a setting."""


class Dynamic:
    """Marks a pytree that a `Node` should look into, though it can be called."""


def is_static(value: object) -> bool:
    if isinstance(value, Dynamic | Partial):
        return False
    if type(value) is tuple:
        return all(map(is_static, value))
    return value is None or isinstance(value, int | str | Static) or callable(value)


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field,))
class Node(Dynamic):
    """A dataclass whose floats and arrays are leaves, so that new values compile nothing.

    Integers, strings and plain functions are static. Fields named in `host_only` stay
    behind when the object crosses into compiled code.
    """

    host_only: ClassVar[tuple[str, ...]] = ()
    # The fields that held leaves when it was last flattened. They still do, whatever they hold now.
    _branches: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, eq=False)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def replace(self, **changes: object) -> Self:
        node = copy.copy(self)
        vars(node).update(changes, _branches=tuple(set(self._branches) - set(changes)))
        return node

    def spec(self) -> Spec:
        """All that decides the law of the samples, for the nodes that make up a sampler."""
        raise NotImplementedError

    def _flatten(self) -> tuple[list[PyTree], PyTree]:
        static: dict[str, PyTree] = {}
        dynamic: dict[str, PyTree] = {}
        for name, value in fields_of(self).items():
            (static if is_static(value) and name not in self._branches else dynamic)[name] = value
        return list(dynamic.values()), (tuple(dynamic), tuple(static.items()))

    @classmethod
    def _unflatten(cls, layout: PyTree, children: PyTree) -> Self:
        names, static = layout
        node = object.__new__(cls)
        vars(node).update(static, _branches=names)
        vars(node).update(zip(names, children))
        return node


def fields_of(node: Node) -> dict[str, PyTree]:
    """The fields that are part of the pytree, in its order."""
    hidden = ("_branches", *node.host_only)
    return {name: value for name, value in sorted(vars(node).items()) if name not in hidden}
