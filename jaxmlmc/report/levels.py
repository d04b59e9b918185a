"""The level table that users see."""

from typing import NamedTuple

import numpy as np

from jaxmlmc.report.display import Grid
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.rates import Rates


class Levels(NamedTuple):
    """Arrays over levels. All but `samples` and `cost` go on with the payoff's own shape."""

    samples: np.ndarray
    mean: np.ndarray  # of fine - coarse, like the next two
    variance: np.ndarray
    kurtosis: np.ndarray
    cost: np.ndarray  # of one sample
    fine_mean: np.ndarray
    fine_variance: np.ndarray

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
    return caption + ("\nEach cell shows its largest entry." if levels.mean.ndim > 1 else "")
