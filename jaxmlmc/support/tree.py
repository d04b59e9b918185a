"""The base class that makes SDEs, payoffs and samplers pytrees."""

import copy
import dataclasses
from typing import Any, ClassVar, Self, dataclass_transform

import jax
from jax.tree_util import Partial


class Static:
    """Marks a hashable value that a `Node` should treat as a setting."""


def _is_static(value: Any) -> bool:
    if isinstance(value, Node | Partial):
        return False
    if type(value) is tuple:
        return all(map(_is_static, value))
    return value is None or isinstance(value, int | str | Static) or callable(value)


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field,))
class Node:
    """A dataclass whose floats and arrays are leaves, so that new values compile nothing.

    Integers, strings and plain functions are static. Fields named in `host_only` stay
    behind when the object crosses into compiled code.
    """

    host_only: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, eq=False)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def replace(self, **changes: Any) -> Self:
        node = copy.copy(self)
        vars(node).update(changes)
        return node

    def _fields(self) -> list[tuple[str, Any]]:
        return [item for item in sorted(vars(self).items()) if item[0] not in self.host_only]

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = self._fields()
        static = tuple(item for item in fields if _is_static(item[1]))
        dynamic = {name: value for name, value in fields if not _is_static(value)}
        return list(dynamic.values()), (tuple(dynamic), static)

    @classmethod
    def _unflatten(cls, layout: Any, children: Any) -> Self:
        names, static = layout
        node = object.__new__(cls)
        vars(node).update(static)
        vars(node).update(zip(names, children))
        return node


def describe(value: Any) -> str:
    """The classes and static settings of a pytree, without its numbers or its user's functions."""
    if isinstance(value, Node):
        fields = ",".join(f"{name}={describe(item)}" for name, item in value._fields())
        return f"{type(value).__name__}({fields})"
    if type(value) is tuple:
        return f"({','.join(map(describe, value))})"
    if callable(value):
        return value.__name__ if getattr(value, "__module__", None) == "jaxmlmc.schemes" else "*"
    return repr(value) if _is_static(value) else "*"
