"""One record of the path, for all the legs of a book that read it at dates.

If each leg kept its own, every step would visit every leg, and there is a step for each date of
each leg. The time would then grow like the square of the book.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support.types import PyTree
from jaxmlmc.equations.mesh import Mesh
from jaxmlmc.payoffs.combined import Combined
from jaxmlmc.payoffs.observed import Pinned
from jaxmlmc.payoffs.traced import TracedPayoff

_FEWEST_LEGS = 3  # below which their own records are no dearer


class SharedDates(Combined):
    """Its one member is a book, whose dated legs sit idle until the path has ended."""

    record: Pinned  # of every point of the mesh but the start
    mesh: Mesh

    def parts(self) -> list[TracedPayoff]:
        return [*super().parts(), self.record]

    def finished(self, folds: tuple[PyTree, ...]) -> tuple[list[TracedPayoff], list[PyTree]]:
        def filled(leg: TracedPayoff, fold: PyTree) -> PyTree:
            if not isinstance(leg, Pinned):
                return fold
            # The record's spare slot is its last, and still holds the start.
            slots = jnp.rint(self.mesh.place(jnp.asarray(leg.ordered))).astype(int) - 1
            return leg.with_states(fold, folds[-1][jnp.append(slots, -1)])

        legs = super().parts()
        return legs, list(map(filled, legs, folds))

    def combine(self, values: Iterator[Array]) -> PyTree:
        return self.members[0].combine(values)


def with_shared_dates(payoff: TracedPayoff, mesh: Mesh) -> TracedPayoff:
    """The same contract, with one record if that is no larger than those of its legs together."""
    dates = [len(part.times) for part in payoff.parts() if isinstance(part, Pinned)]
    if len(dates) < _FEWEST_LEGS or mesh.steps > 2 * sum(dates):
        return payoff
    mesh = lax.stop_gradient(mesh)
    times = mesh.time(np.arange(1, mesh.steps + 1), 1)
    idle = lambda part: part.replace(is_idle=True) if isinstance(part, Pinned) else part
    return SharedDates((payoff.with_parts(idle),), Pinned(jnp.ravel, times, times), mesh)
