"""Showing a result as text or, in a notebook, as HTML."""

import html
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax

from jaxmlmc._support.types import ArrayLike, PyTree


class Grid(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines)]
        return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in lines)

    def html(self) -> str:
        row = lambda tag, cells: "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
        body = "".join(f"<tr>{row('td', cells)}</tr>" for cells in self.rows)
        return (
            f"<table><thead><tr>{row('th', self.header)}</tr></thead><tbody>{body}</tbody></table>"
        )


Block = str | Grid


class Displayed:
    """A result that describes itself once, in paragraphs and tables."""

    _leading = 0  # blocks that a notebook shows, above a fold that hides the rest

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def _fields(self) -> dict[str, PyTree]:
        return {name: x for name, x in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        return "\n\n".join(b if isinstance(b, str) else b.text() for b in self._blocks() if b)

    def _repr_html_(self) -> str:
        blocks = [_html(block) for block in self._blocks() if block]
        shown, rest = "".join(blocks[: self._leading]), "".join(blocks[self._leading :])
        if not self._leading:
            return rest
        shown = shown.replace("<p>", '<p style="font-size: 1.2em">', blocks[0].startswith("<p>"))
        return f"{shown}<details><summary>How it was computed</summary>{rest}</details>"


def _html(block: Block) -> str:
    if isinstance(block, Grid):
        return block.html()
    return f"<p>{html.escape(block)}</p>".replace("\n", "<br>").replace(" +- ", " \u00b1 ")


def plain(value: object) -> PyTree:
    """Dicts, lists, strings and finite numbers, with None for the others."""
    value = value._asdict() if hasattr(value, "_asdict") else value
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, complex):
        return {"real": plain(value.real), "imag": plain(value.imag)}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if value is None or isinstance(value, str | int | float):
        return None if isinstance(value, float) and not math.isfinite(value) else value
    leaves = jax.tree.leaves_with_path(value)
    return {jax.tree_util.keystr(path, simple=True, separator="."): plain(x) for path, x in leaves}


def rounded(value: float, error: float) -> str:
    """`value` to the second significant digit of its error."""
    if not (0 < error < math.inf and math.isfinite(value) and value):
        return f"{value:.7g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 1), 15)}g}".replace(".e", "e").rstrip(".")


def between(ends: ArrayLike, error: float) -> str:
    return " to ".join(rounded(end, error) for end in ends)


def abridged(grid: Grid, most: int = 40) -> Grid:
    if len(grid.rows) <= most:
        return grid
    gap = ["..."] * len(grid.header)
    return Grid(grid.header, [*grid.rows[: most // 2], gap, *grid.rows[-most // 2 :]])
