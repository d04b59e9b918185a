"""The time and the noise of one step."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support.loops import unrolled
from jaxmlmc._support.types import ArrayLike, Index, Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.sources import Draws


class Span(NamedTuple):
    """The time and the noise of one step, which covers one or more fine steps."""

    t: Scalar  # its start
    h: Scalar  # the length of a fine step
    draws: Draws  # of each fine step. If a jump cuts one short, "share" says how much is left.
    until: Scalar | None = None  # its end as the mesh gives it, if rounding could matter
    drift: Array | None = None  # per unit time, that is added to the Brownian motions

    @property
    def pieces(self) -> int:
        return len(self.draws["brownian"])

    def length(self, j: Index) -> Scalar:
        """The length of piece j."""
        return self.h * self.draws["share"][j] if "share" in self.draws else self.h

    def before(self, j: Index) -> ArrayLike:
        """The time before piece j, in fine steps."""
        if "share" not in self.draws:
            return j
        return jnp.sum(self.draws["share"] * (np.arange(self.pieces) < j))

    @property
    def duration(self) -> Scalar:
        return self.before(self.pieces) * self.h

    @property
    def end(self) -> Scalar:
        return self.t + self.duration if self.until is None else self.until

    def increment(self, sde: SDE, j: Index) -> Array:
        """The increment of the correlated Brownian motions over piece j."""
        dw = jnp.sqrt(self.length(j)) * sde.correlation.mix(self.draws["brownian"][j])
        return dw if self.drift is None else dw + self.length(j) * self.drift

    def dw(self, sde: SDE) -> Array:
        """Their increment over the whole step. A coarse step's is the sum of its fine ones'."""
        add = lambda j, total: total + self.increment(sde, j)
        return unrolled(self.pieces, add, jnp.zeros(sde.noise_shape))

    def fraction(self, j: Index) -> ArrayLike:
        """The share of the step that lies before piece j."""
        return self.before(j) / self.before(self.pieces)

    def piece(self, j: Index) -> "Span":
        """Fine step number j, as if it began when the whole does."""
        return self._replace(draws={name: x[j][None] for name, x in self.draws.items()}, until=None)

    def spare_bridge(self) -> Array:
        """Normals that make the same `dw`, but with the "spare" draws for the way there."""
        own, spare = self.draws["brownian"], self.draws["spare"]
        shares = self.draws.get("share", np.ones(self.pieces))
        roots = jnp.sqrt(shares / shares.sum()).reshape(-1, *[1] * (own.ndim - 1))
        return spare + roots * jnp.sum(roots * (own - spare), axis=0)

    def driven_by(self, normals: Array) -> "Span":
        """The same span, with other normals behind its Brownian increments."""
        return self._replace(draws=self.draws | {"brownian": normals})
