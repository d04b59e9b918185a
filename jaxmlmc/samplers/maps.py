"""Affine maps that each sample goes through before it is summed. They work in NumPy and in JAX.

A sample has some *columns* for each entry: its value, and then any derivatives.
"""

import numpy as np

from jaxmlmc._support.checks import namespace
from jaxmlmc._support.tree import Node, Spec
from jaxmlmc._support.types import Index, Numbers, PyTree


def _product(matrix: Numbers, rows: Numbers) -> Numbers:
    xp = namespace(matrix, rows)
    return matrix @ rows if xp is np else xp.matmul(matrix, rows, precision="highest")


class Map(Node):
    """`fine` and `coarse` are (entries, samples), and the coarse values of level 0 are zero."""

    def __call__(self, fine: Numbers, coarse: Numbers, level: Index) -> tuple[Numbers, Numbers]:
        raise NotImplementedError

    def added(self) -> int:
        """How many entries it appends."""
        return 0


class Controls(Map):
    """Takes multiples of the last entries, whose means tend to zero, off the others.

    A coarse value takes the multiples of the level below. So the levels telescope whatever those
    are, and what is left of the controls' own bias falls with the steps.
    """

    coefficients: Numbers  # (levels, entries, controls). The last level's serve all finer ones.

    def spec(self) -> Spec:
        return {"coefficients": self.coefficients}

    def __call__(self, fine: Numbers, coarse: Numbers, level: Index) -> tuple[Numbers, Numbers]:
        xp, (levels, entries, controls) = namespace(fine, level), np.shape(self.coefficients)

        def corrected(values: Numbers, level: Index) -> Numbers:
            rows, own = values.reshape(entries + controls, -1), xp.clip(level, 0, levels - 1)
            less = _product(xp.asarray(self.coefficients)[own], rows[entries:])
            return xp.concatenate([rows[:entries] - less, rows[entries:]]).reshape(values.shape)

        return corrected(fine, level), corrected(coarse, level - 1)


class Tangent(Map):
    """Appends the tangent plane of a function of the first entries."""

    anchor: Numbers  # the means at which it touches
    value: Numbers  # of the function there
    slopes: Numbers  # (outputs, means)

    def spec(self) -> Spec:
        return {"anchor": self.anchor}

    def added(self) -> int:
        return len(self.value)

    def __call__(self, fine: Numbers, coarse: Numbers, level: Index) -> tuple[Numbers, Numbers]:
        xp, count = namespace(fine, level), len(self.anchor)
        plane = lambda x: (
            self.value[:, None] + _product(self.slopes, x[:count] - self.anchor[:, None])
        )
        of_coarse = xp.where(level > 0, plane(coarse), 0)
        return xp.concatenate([fine, plane(fine)]), xp.concatenate([coarse, of_coarse])


def through(
    maps: tuple[Map, ...], fine: PyTree, coarse: PyTree, level: Index
) -> tuple[PyTree, PyTree]:
    """Apply the maps in turn."""
    for each in maps:
        fine, coarse = each(fine, coarse, level)
    return fine, coarse
