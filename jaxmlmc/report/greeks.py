"""The results of `greeks` and `calibrate`."""

import re
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmlmc.report.display import Block, Displayed, Grid, abridged, plain, rounded
from jaxmlmc.report.results import NO_ESTIMATE, Result, chosen, status


@dataclass(frozen=True, repr=False, eq=False)
class Greeks(Displayed):
    """A value and its derivatives, each with a standard error and an estimated bias.

    `grad` and `hessian` nest as those of `jax.jacobian` and `jax.hessian` do. The three Hessian
    fields are None unless `hessian_tol` was given. In them, a block that was not asked for is None,
    and such an entry of a block is NaN.
    """

    value: Any
    std_error: Any
    bias: Any
    grad: Any
    grad_std_error: Any
    grad_bias: Any
    hessian: Any
    hessian_std_error: Any
    hessian_bias: Any
    converged: bool
    message: str
    cost: float  # fine steps, not counting their tangents or the pilot
    samples: np.ndarray  # on each level
    method: str  # of the first derivatives: "pathwise", "by parts" or "window"
    hessian_method: str | None
    _result: Result
    _pairs: tuple[tuple[int, int], ...]  # of parameters, for the second derivatives
    _names: tuple[str, ...]  # of the parameters
    _entries: tuple[str, ...]  # of the payoff

    _leading = 2

    def __float__(self) -> float:
        return float(self.value)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values. A module becomes a dict of its leaves' paths."""
        return plain({name: x for name, x in vars(self).items() if not name.startswith("_")})

    def _blocks(self) -> list[Block]:
        names = [re.sub(r"^params\['(\w+)'\]", r"\1", name) for name in self._names]
        labels = ["value", *(f"d / d {name}" for name in names)]
        labels += [f"d2 / d {names[i]} d {names[j]}" for i, j in self._pairs]
        labels = [f"{entry} {label}".strip() for entry in self._entries for label in labels]
        flat = self._result
        numbers = np.broadcast_arrays(flat.value, flat.std_error, flat.bias, flat.tol)
        rows = [
            [label, rounded(value, error), f"{error:.2g}", f"{bias:.2g}", f"{tol:.3g}"]
            for label, value, error, bias, tol in zip(labels, *numbers)
        ]
        grid = Grid(["", "estimate", "std error", "bias", "tol"], rows)
        levels = f"levels 0-{len(self.samples) - 1}: "
        return [
            NO_ESTIMATE if flat._unstable else abridged(grid),
            levels + status(self.converged, self.message, self.cost),
            f"first derivatives: {self.method}"
            + f"; second: {self.hessian_method}" * bool(self._pairs),
            *chosen(flat._choices),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Displayed):
    params: Any  # after the last step; the ones to evaluate, if the optimiser trains others
    losses: np.ndarray  # the mean squared residual before each step, sampling noise included
    state: Any = None  # the optimiser's. `resume=` continues from it.
    _progress: Any = None

    def _blocks(self) -> list[Block]:
        rows = [
            [jax.tree_util.keystr(path, simple=True, separator=".") or "params", _summary(leaf)]
            for path, leaf in jax.tree.leaves_with_path(self.params)
            if isinstance(leaf, float | np.ndarray)
        ]
        progress = f"loss {self.losses[0]:.3g} to {self.losses[-1]:.3g} in {len(self.losses)} steps"
        return [abridged(Grid(["parameter", "value"], rows)), progress]


def _summary(leaf: Any) -> str:
    """On one line."""
    values = np.ravel(leaf)
    if len(values) > 6:
        return f"shape {leaf.shape}, from {values.min():.4g} to {values.max():.4g}"
    listed = ", ".join(f"{value:.6g}" for value in values)
    return f"[{listed}]" if np.ndim(leaf) else listed
