"""The figure of first derivatives: curves, grids and single numbers, each with its errors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmlmc._support.types import Shape
from jaxmlmc.results.plots import Band, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 24


class Grid(NamedTuple):
    """A matrix as colours."""

    name: str
    values: np.ndarray
    is_signed: bool

    def draw(self, axes: Axes) -> None:
        top = np.abs(self.values[np.isfinite(self.values)]).max(initial=0) or 1
        colours, bottom = ("RdBu_r", -top) if self.is_signed else ("Greys", 0)
        image = axes.imshow(
            self.values, colours, vmin=bottom, vmax=top, origin="lower", aspect="auto"
        )
        axes.figure.colorbar(image, ax=axes)
        axes.set(title=self.name, xlabel="column", ylabel="row")
        axes.locator_params(integer=True, min_n_ticks=1)


class Points(NamedTuple):
    """Single numbers, each with its interval."""

    names: list[str]
    numbers: np.ndarray  # (value or low or high, names)

    def draw(self, axes: Axes) -> None:
        value, low, high = self.numbers
        axes.errorbar(value, self.names, xerr=[value - low, high - value], fmt="o", markersize=4)
        axes.axvline(0, color="k", linewidth=0.5)
        axes.set(xlabel="derivative, with its 95% interval")
        axes.margins(y=0.2)


def _panels(
    names: list[str], shapes: tuple[Shape, ...], numbers: np.ndarray
) -> Iterator[Band | Grid | Points]:
    starts = np.cumsum([0, *map(math.prod, shapes)])
    if single := [start for start, shape in zip(starts, shapes) if math.prod(shape) == 1]:
        yield Points([names[n] for n in single], numbers[:, single])
    for start, stop, shape in zip(starts, starts[1:], shapes):
        name, own = names[start].rpartition("[")[0], numbers[:, start:stop].reshape(3, *shape)
        if stop - start > 1 and len(shape) == 1:
            yield Band(f"d / d {name}", "entry", None, list(map(str, range(shape[0]))), *own)
        elif stop - start > 1:
            for index in np.ndindex(shape[:-2]):
                value, low, high = own[:, *index]
                label = f"d / d {name}{list(index) if index else ''}"
                yield Grid(label, value, True)
                yield Grid("half of its 95% interval", (high - low) / 2, False)


def figure(names: list[str], shapes: tuple[Shape, ...], *numbers: np.ndarray) -> Figure:
    """`numbers` are the derivatives and the two ends of their intervals, as flat as the `names`."""
    panels = list(_panels(names, shapes, np.array(numbers)))
    if len(panels) > MAX_PANELS:
        raise ValueError(f"plot draws at most {MAX_PANELS} panels, and this needs {len(panels)}")
    panels.sort(key=lambda panel: not isinstance(panel, Grid))  # so that each pair shares a row
    columns = min(2, len(panels))
    found, places = subplots(math.ceil(len(panels) / columns), columns, squeeze=False)
    for panel, axes in zip(panels, places.flat):
        panel.draw(axes)
    for axes in places.flat[len(panels) :]:
        axes.remove()
    return found
