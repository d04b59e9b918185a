"""What the experiments share: their options, tables and figures."""

import argparse
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to check the script")
    parser.add_argument("--out", type=Path, default=Path("build/figures"), help="for figures")
    return parser


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def panels(rows: int, columns: int) -> tuple[Any, Any]:
    import matplotlib.pyplot as plt

    return plt.subplots(rows, columns, layout="constrained", figsize=(4.2 * columns, 3.2 * rows))


def save(figure: Any, folder: Path, name: str, title: str) -> None:
    import matplotlib.pyplot as plt

    folder.mkdir(parents=True, exist_ok=True)
    if title:
        figure.suptitle(title)
    figure.savefig(folder / f"{name}.png", dpi=150)
    plt.close(figure)


def slope(x: Any, y: Any) -> float:
    """Of log y against log x."""
    return float(np.polyfit(np.log(x), np.log(np.abs(y)), 1)[0])


def guide(axes: Any, x: Any, anchor: float, power: float, label: str, style: str = "k:") -> None:
    """A reference line proportional to x^power, which ends at `anchor`."""
    x = np.asarray(x, float)
    axes.plot(x, anchor * (x / x[-1]) ** power, style, linewidth=1, label=label)


def expect_kurtosis() -> None:
    """Some experiments run a discontinuous payoff the slow way on purpose."""
    warnings.filterwarnings("ignore", "The corrections have kurtosis")
