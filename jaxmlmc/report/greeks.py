"""The results of `greeks` and `calibrate`."""

import itertools
import re
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmlmc.report.display import Block, Displayed, Grid, abridged, rounded
from jaxmlmc.report.results import NO_ESTIMATE, Result, chosen, status


@dataclass(frozen=True, repr=False, eq=False)
class Greeks(Displayed):
    """A value and its derivatives, each with a standard error and an estimated bias.

    `grad` and `hessian` nest as those of `jax.jacobian` and `jax.hessian` do. The three Hessian
    fields are None unless `hessian_tol` was given.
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
    _result: Result
    _names: tuple[str, ...]  # of the parameters
    _entries: tuple[str, ...]  # of the payoff

    def _blocks(self) -> list[Block]:
        names = [re.sub(r"^params\['(\w+)'\]", r"\1", name) for name in self._names]
        labels = ["value", *(f"d / d {name}" for name in names)]
        if self.hessian is not None:
            labels += [f"d2 / d {a} d {b}" for a, b in itertools.product(names, names)]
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
            *chosen(flat._choices),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Displayed):
    params: Any  # after the last step
    losses: np.ndarray  # the mean squared residual before each step, sampling noise included

    def _blocks(self) -> list[Block]:
        rows = [
            [
                jax.tree_util.keystr(path, simple=True, separator=".") or "params",
                np.array2string(np.asarray(leaf), precision=6, threshold=6),
            ]
            for path, leaf in jax.tree.leaves_with_path(self.params)
            if isinstance(leaf, float | np.ndarray)
        ]
        progress = f"loss {self.losses[0]:.3g} to {self.losses[-1]:.3g} in {len(self.losses)} steps"
        return [abridged(Grid(["parameter", "value"], rows)), progress]
