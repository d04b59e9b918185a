"""The result of `greeks`."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxmlmc._support.types import PyTree
from jaxmlmc.results import sensitivities
from jaxmlmc.results.display import Block, Displayed, Grid, abridged, plain, rounded
from jaxmlmc.results.result import NO_ESTIMATE, PROMOTED, Result, chosen, outcome
from jaxmlmc.results.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _short(name: str) -> str:
    return re.sub(r"^params\['(\w+)'\]", r"\1", name)


@dataclass(frozen=True, repr=False, eq=False)
class Greeks(Displayed):
    """A value and its derivatives, each with a standard error and an estimated bias.

    Attributes:
        value: as in `Result`, like `std_error`, `bias`, `converged`, `status`, `message` and
            `cost`.
        grad: the first derivatives, nested as those of `jax.jacobian` are. `grad_std_error` and
            `grad_bias` nest likewise.
        hessian: the second derivatives, nested as those of `jax.hessian` are, like
            `hessian_std_error` and `hessian_bias`. All three are None without `hessian_tol`. A
            block that was not asked for is None, and such an entry of a block is NaN.
        samples: on each level.
        method: of the first derivatives: "pathwise", "by parts" or "window".
        hessian_method: the same for the second, or None.
    """

    value: PyTree
    std_error: PyTree
    bias: PyTree
    grad: PyTree
    grad_std_error: PyTree
    grad_bias: PyTree
    hessian: PyTree
    hessian_std_error: PyTree
    hessian_bias: PyTree
    converged: bool
    message: str
    cost: float
    samples: np.ndarray
    method: str
    hessian_method: str | None
    _result: Result
    _pairs: tuple[tuple[int, int], ...]  # of parameters, for the second derivatives
    _names: tuple[str, ...]  # of the parameters
    _entries: tuple[str, ...]  # of the payoff

    _shapes: tuple[tuple[int, ...], ...] = ()  # of the arrays that hold the parameters

    _leading = 2

    @property
    def status(self) -> Status:
        return self._result.status

    def __float__(self) -> float:
        return float(self.value)

    def to_dict(self) -> dict[str, PyTree]:
        """The fields as plain Python values. A module becomes a dict of its leaves' paths."""
        return plain(self._fields() | {"status": self.status.value})

    def plot(self) -> "Figure":
        """A Matplotlib figure of the first derivatives, with their errors.

        A vector of parameters is drawn as a curve with its 95% interval. A matrix is drawn as a
        grid, beside one of its errors. Single numbers share a panel.

        Raises:
            ValueError: if the payoff has more than one entry.
        """
        if len(self._entries) > 1:
            raise ValueError(
                f"plot draws the Greeks of one value, but this payoff has {len(self._entries)}"
            )
        flat = self._result
        arrays = (np.ravel(x)[1 : 1 + len(self._names)] for x in (flat.value, *flat.interval()))
        figure = sensitivities.figure(list(map(_short, self._names)), self._shapes, *arrays)
        title = f"value {rounded(flat.value[0], flat.std_error[0])}"
        figure.suptitle(title + ", NOT CONVERGED" * (not self.converged), fontsize="medium")
        return figure

    def _blocks(self) -> list[Block]:
        names = list(map(_short, self._names))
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
            levels + outcome(self.converged, self.message, self.cost),
            f"first derivatives: {self.method}"
            + f"; second: {self.hessian_method}" * bool(self._pairs),
            *chosen(flat._choices),
            PROMOTED * flat._promoted,
        ]
