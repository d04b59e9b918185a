"""Absolute and relative tolerances, with one number for each entry."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmlmc._support import books, checks
from jaxmlmc._support.types import PyTree
from jaxmlmc.runtime.run import Asked
from jaxmlmc.samplers.protocol import Traits
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.variance import guarded_error_variance

LOOSE = 1e30  # the tolerance of an entry that is only looked at


def for_each_entry(
    traits: Traits, name: str, given: PyTree, each: Callable[..., np.ndarray]
) -> np.ndarray:
    """`each(name, value, shape)` of the payoff or a book's parts, with entries on axis 0."""
    return books.packed(traits.book or (((), traits.shape),), name, given, each)


def checked_tolerance(name: str, tol: PyTree, shape: tuple[int, ...]) -> np.ndarray:
    array = checks.floats(name, tol)
    checks.positive(name, array.min() if array.ndim else tol)
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} must be a number or have shape {shape}, got {array.shape}"
        ) from None


def of_the_value(traits: Traits, name: str, given: PyTree) -> np.ndarray:
    """A tolerance for each entry of the value. It is zero if none was given."""
    if given is None:
        return np.zeros(traits.shape).ravel()
    return for_each_entry(traits, name, given, checked_tolerance)


class Tolerance(NamedTuple):
    """The error may be max(absolute, relative * |value|)."""

    absolute: np.ndarray
    relative: np.ndarray

    @classmethod
    def of_numbers(cls, tol: float | None, rtol: float | None) -> "Tolerance":
        """The user's two arguments, once checked, where each must be a single number."""
        given = {"tol": tol, "rtol": rtol}.items()
        numbers = ([0.0 if x is None else checks.positive(name, x)] for name, x in given)
        return cls(*map(np.array, numbers)).checked()

    def checked(self) -> "Tolerance":
        if not np.all(self.absolute + self.relative):
            raise TypeError("give tol, rtol or both")
        if self.relative.max() >= 1:
            raise ValueError(
                f"rtol must be below 1, as 0.01 is for 1%; got {self.relative.max():g}"
            )
        return self

    def asked(self) -> Asked:
        """The tightest of them, under the name that the user gave it."""
        if not self.absolute.any() or (self.relative.any() and not self.absolute.all()):
            return Asked("rtol", self.relative[self.relative > 0].min())
        return Asked("tol", self.absolute.min())

    def _sizes(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        return np.abs(table.mean.sum(axis=0)), np.sqrt(guarded_error_variance(table).sum(axis=0))

    def at(self, table: Table) -> np.ndarray:
        """A value that may yet be zero gets that of its largest size, and cannot meet it."""
        size, error = self._sizes(table)
        hoped = np.minimum(
            self.relative * (size + table.policy.limits.near_zero * error), error / 2
        )
        tol = np.where(
            size > table.policy.limits.clear * error, self.relative * (size - error), hoped
        )
        tol = np.maximum(self.absolute, tol)
        return np.where(tol > 0, tol, 1.0)  # every sample is zero

    def near_zero(self, table: Table) -> np.ndarray:
        """The entries that have no absolute tolerance, and no size to be relative to."""
        size, error = self._sizes(table)
        return np.flatnonzero((self.absolute == 0) & (size < table.policy.limits.near_zero * error))
