"""The result of `calibrate`."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmlmc._support import books
from jaxmlmc._support.types import PyTree
from jaxmlmc.results.display import Block, Displayed, Grid, abridged, plain
from jaxmlmc.results.result import Result, outcome
from jaxmlmc.results.status import Status


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Displayed):
    """The end of a fit. One by an optimiser from optax has only the first three attributes.

    Attributes:
        params: after the last step. They are the ones to evaluate, if the optimiser trains others.
        losses: the mean squared residual before each step, sampling noise included. A Gauss-Newton
            fit also has that after its last step.
        state: the optimiser's. `resume=` continues from it.
        std_error: of each parameter, from the sampling error of the model's values. It says nothing
            of errors in the targets.
        bias: of each parameter, from the bias of those values and from the step that was left.
        residuals: the model's values less the targets, shaped like those.
        values: a `Result` for the model's values, with their own error bars.
        converged, status, message: whether the fit found a minimum and met its tolerance there.
        cost: in fine steps, of all the evaluations of the model.
    """

    params: PyTree
    losses: np.ndarray
    state: PyTree = None
    _progress: Any = None
    std_error: PyTree = None
    bias: PyTree = None
    residuals: PyTree = None
    values: Result | None = None
    status: Status | None = None
    message: str = ""
    cost: float | None = None

    @property
    def converged(self) -> bool | None:
        return None if self.status is None else self.status == Status.CONVERGED

    def to_dict(self) -> dict[str, PyTree]:
        """The fields as plain Python values, but for an optimiser's state."""
        fields = {name: x for name, x in self._fields().items() if name != "state"}
        values, status = self.values and self.values.to_dict(), self.status and self.status.value
        return plain(fields | {"values": values, "status": status, "converged": self.converged})

    def _blocks(self) -> list[Block]:
        header, rows = ["parameter", "value"], _rows(self.params, 6)
        steps = len(self.losses) - (self.status is not None)
        progress = f"loss {self.losses[0]:.3g} to {self.losses[-1]:.3g} in {steps} steps"
        if self.status is None:
            return [abridged(Grid(header, rows)), progress]
        errors, biases = (dict(_rows(tree, 2)) for tree in (self.std_error, self.bias))
        rows = [[name, text, errors[name], biases[name]] for name, text in rows if name in errors]
        largest = np.abs(books.joined(self.residuals)).max()
        return [
            abridged(Grid([*header, "std error", "bias"], rows)),
            f"{progress}; the largest residual is {largest:.2g}",
            outcome(bool(self.converged), self.message, self.cost or 0),
        ]


def _rows(tree: PyTree, digits: int) -> list[Any]:
    return [
        [jax.tree_util.keystr(path, simple=True, separator=".") or "params", _summary(leaf, digits)]
        for path, leaf in jax.tree.leaves_with_path(tree)
        if isinstance(leaf, float | np.ndarray)
    ]


def _summary(leaf: PyTree, digits: int) -> str:
    """An array on one line."""
    values = np.ravel(leaf)
    if len(values) > 6:
        low, high = (f"{x:.{min(digits, 4)}g}" for x in (values.min(), values.max()))
        return f"shape {leaf.shape}, from {low} to {high}"
    listed = ", ".join(f"{value:.{digits}g}" for value in values)
    return f"[{listed}]" if np.ndim(leaf) else listed
