"""The level table that users see."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc._support.types import PyTree
from jaxmlmc.results.display import Grid
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.rates import Rates


class Column(np.ndarray):
    """An array that also stands for its name as a key. What is computed from it is plain."""

    name: str | None = None

    @classmethod
    def of(cls, name: str, array: Any) -> Any:
        if type(array) not in (np.ndarray, Column):  # a tracer, or what `jax.tree.map` has made
            return array
        column = array.view(cls)
        column.name = name
        return column

    def __eq__(self, other: object) -> Any:
        return self.name == other if isinstance(other, str) else np.asarray(self) == other

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(self.name)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __array_wrap__(
        self, array: Any, context: object = None, return_scalar: bool = False
    ) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _Columns(NamedTuple):
    samples: np.ndarray
    mean: np.ndarray  # of fine - coarse, like the next two
    variance: np.ndarray
    kurtosis: np.ndarray
    cost: np.ndarray  # of one sample
    fine_mean: np.ndarray
    fine_variance: np.ndarray


@jax.tree_util.register_pytree_node_class
class Levels(dict):  # type: ignore[type-arg]
    """Arrays over levels. All but `samples` and `cost` go on with the payoff's own shape.

    It is a dict of columns, which is what pandas looks for, and it also unpacks as a named tuple
    does. So that the two agree, each array that it yields equals its name and serves as a key.
    """

    def __init__(self, *arrays: PyTree, **named: PyTree) -> None:
        self._arrays = _Columns(*map(Column.of, _Columns._fields, _Columns(*arrays, **named)))
        columns = self._arrays._asdict().items()
        super().__init__((name, list(x) if np.ndim(x) > 1 else x) for name, x in columns)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_arrays"), name)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key) if isinstance(key, str | Column) else self._arrays[key]

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self._arrays)

    def __reduce__(self) -> tuple[object, ...]:
        return Levels, tuple(self._arrays)

    def tree_flatten(self) -> tuple[PyTree, None]:
        return tuple(self._arrays), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: PyTree) -> "Levels":
        return cls(*arrays)

    @classmethod
    def of(cls, table: Table, shape: tuple[int, ...]) -> "Levels":
        per_entry = {
            name: getattr(table, name).reshape(len(table.mean), *shape)
            for name in ("mean", "variance", "kurtosis", "fine_mean", "fine_variance")
        }
        return cls(samples=table.samples[:, 0], cost=table.cost[:, 0], **per_entry)


def largest(values: np.ndarray) -> np.ndarray:
    """On each level, the entry of greatest magnitude."""
    flat = values.reshape(len(values), -1)
    return flat[np.arange(len(flat)), np.abs(flat).argmax(axis=1)]


def level_grid(levels: Levels, consistency: np.ndarray | None = None) -> Grid:
    columns = [
        ("level", "d", np.arange(len(levels.mean))),
        ("samples", ",d", levels.samples),
        ("mean(f-c)", ".4e", levels.mean),
        ("mean(f)", ".4e", levels.fine_mean),
        ("var(f-c)", ".3e", levels.variance),
        ("var(f)", ".3e", levels.fine_variance),
        ("kurtosis", ".1f", levels.kurtosis),
        ("cost", ".6g", levels.cost),
    ]
    if consistency is not None:
        columns.append(("consistency", ".2f", consistency))
    cells = ([format(value, style) for value in largest(values)] for _, style, values in columns)
    return Grid([name for name, _, _ in columns], [list(row) for row in zip(*cells)])


def level_caption(levels: Levels, rates: Rates) -> str:
    caption = "alpha = {:.2f}, beta = {:.2f}, gamma = {:.2f} per halving of the step".format(*rates)
    caption += "\nf is the payoff on the fine path, and c on the coarse one."
    return caption + ("\nEach cell shows its largest entry." if levels.mean.ndim > 1 else "")
