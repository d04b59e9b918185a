"""Showing a result as text or, in a notebook, as HTML."""

import html
import math
from typing import NamedTuple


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

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(b if isinstance(b, str) else b.text() for b in self._blocks() if b)

    def _repr_html_(self) -> str:
        paragraph = lambda text: f"<p>{html.escape(text)}</p>".replace("\n", "<br>")
        return "".join(
            paragraph(b) if isinstance(b, str) else b.html() for b in self._blocks() if b
        )


def rounded(value: float, error: float) -> str:
    """`value` to the second significant digit of its error."""
    if not (0 < error < math.inf and math.isfinite(value) and value):
        return f"{value:.7g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:#.{min(max(digits, 1), 15)}g}".replace(".e", "e").rstrip(".")


def abridged(grid: Grid, most: int = 40) -> Grid:
    if len(grid.rows) <= most:
        return grid
    gap = ["..."] * len(grid.header)
    return Grid(grid.header, [*grid.rows[: most // 2], gap, *grid.rows[-most // 2 :]])
