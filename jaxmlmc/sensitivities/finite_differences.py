"""Derivatives as differences on shared noise, over a window that shrinks with the level.

They are right at any kink or jump. The coarse value uses the window of the level below, so the
window's error is one more bias, which the sum telescopes and the driver controls.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support.tree import Node
from jaxmlmc._support.types import Index, Numbers

Pairs = tuple[tuple[int, int], ...]  # of parameters
Values = Callable[[Array], Array]  # parameters -> (fine or coarse, entries, size)

REACH = 2  # widths, on each side
_PLACES = np.array([-2.0, -1, 1, 2])
_FIRST, _SECOND = np.array([1, -8, 8, -1]) / 12, np.array([-1, 16, 16, -1]) / 12


class FiniteDifference(Node):
    """Five-point rules. Their error is of order width^4, so the window may shrink slowly."""

    widths: Numbers  # (P,), on level 0
    shrink: float  # on each level
    slopes: bool  # whether it gives the first derivatives
    pairs: Pairs  # of the second derivatives that it gives

    def lines(self) -> list[tuple[int, int]]:
        """The pairs of parameters that move together.

        Each moves by the mean of their two widths, and so stays where both are valid.
        """
        own = range(len(self.widths)) if self.slopes else (n for pair in self.pairs for n in pair)
        return sorted({(n, n) for n in own} | {(min(pair), max(pair)) for pair in self.pairs})

    def evaluations(self) -> int:
        """How many fine paths it takes besides that of the value. There are as many coarse ones."""
        return len(_PLACES) * len(self.lines())

    def __call__(self, values: Values, params: Array, level: Index) -> tuple[Array, Array]:
        """The value with any first derivatives, and the second derivatives.

        Their shapes are (2, entries, 1 + P or 1, size) and (2, entries, pairs, size).
        """
        lines, count = self.lines(), len(params)
        scales = self.shrink ** jnp.maximum(level - np.arange(2), 0)  # fine, coarse
        units = np.array([np.bincount(line, minlength=count) / 2 for line in lines])
        shifts = (_PLACES[:, None] * (units * self.widths)[:, None]).reshape(-1, count)
        shifts = jnp.vstack([jnp.zeros(count), shifts])
        # Each path has its own window, and the compiler drops the other.
        path = lambda n: jax.lax.map(lambda at: values(at)[n], params + scales[n] * shifts)
        found = jnp.stack([path(0), path(1)])
        own = (found[:, 1:] - found[:, :1]).reshape(2, len(lines), len(_PLACES), *found.shape[2:])

        def along(weights: np.ndarray, order: int) -> Array:
            """A derivative along each line, in level 0's widths: (2, entries, lines, size)."""
            total = sum(weight * own[:, :, n] for n, weight in enumerate(weights))
            return jnp.swapaxes(total, 1, 2) / scales[:, None, None, None] ** order

        place = lambda pairs: np.array([lines.index((min(p), max(p))) for p in pairs], int)
        first = found[:, 0, :, None]
        if self.slopes:
            slopes = along(_FIRST, 1)[:, :, place([(n, n) for n in range(count)])]
            first = jnp.concatenate([first, slopes / self.widths[:, None]], axis=2)
        (i, j), curved = np.array(self.pairs, int).reshape(-1, 2).T, along(_SECOND, 2)
        alone = curved[:, :, place(zip(i, i))] + curved[:, :, place(zip(j, j))]
        second = 2 * curved[:, :, place(self.pairs)] - alone / 2
        return first, second / (self.widths[i] * self.widths[j])[:, None]
