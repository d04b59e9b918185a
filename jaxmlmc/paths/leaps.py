"""Tau-leaping, with the coupling of Anderson and Higham.

A leap holds the rates of the reactions fixed, so each fires a Poisson number of times. The fine and
the coarse path share the firings at the lesser of their rates, and the one with the greater rate
has further ones of its own: section 6 of *Multilevel Monte Carlo for continuous time Markov
chains, with applications in biochemical kinetics*.

The rates are those at a prediction of the leap's middle, as in Anderson, Ganguly and Kurtz, *Error
analysis of tau-leap simulation methods*. Where counts are large, the bias then falls like h^2.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc._backend import mark_shared
from jaxmlmc._support.loops import get, unrolled
from jaxmlmc._support.types import Index, Scalar
from jaxmlmc.equations.mesh import Times
from jaxmlmc.equations.reactions import Reactions
from jaxmlmc.noise.poisson import poisson
from jaxmlmc.noise.sources import Draws
from jaxmlmc.paths.coupling import Coupling, Pair
from jaxmlmc.paths.span import Span
from jaxmlmc.paths.steps import PathState


@dataclass(frozen=True)
class TauLeaping(Coupling):
    """A coupling in which every step of the scheme ends with the reactions of its time."""

    @property
    def network(self) -> Reactions:
        assert self.path.paths.sde.reactions is not None
        return self.path.paths.sde.reactions

    def advanced(self, pair: Pair, times: Times, h: Scalar, draws: Draws) -> Pair:
        pieces, uniforms = len(draws["brownian"]), draws["midpoints"]
        coarse = [self._rates(x, times(0), pieces * h, uniforms[0]) for x in pair.coarse]

        def fine_leap(j: Index, carry: tuple[PathState, Array]) -> tuple[PathState, Array]:
            (state, coarse_firings), own = carry, jax.tree.map(lambda x: x[None], get(draws, j))
            fine = self._rates(state, times(j), h, own["midpoints"][0])
            if coarse:
                means = h * jnp.stack([jnp.minimum(fine, *coarse), jnp.abs(fine - coarse[0])])
                shared, further = mark_shared(poisson(means, own["reactions"][0]))
                firings = shared + jnp.where(fine > coarse[0], further, 0)
                coarse_firings += shared + jnp.where(fine > coarse[0], 0, further)
            else:
                firings = mark_shared(poisson(h * fine, own["reactions"][0, 0]))
            return self._leap(state, Span(times(j), h, own, times(j + 1)), firings), coarse_firings

        none = jnp.zeros(len(self.network.changes))
        fine, firings = unrolled(pieces, fine_leap, (pair.fine[0], none))
        whole = Span(times(0), h, draws, times(pieces))
        return Pair((fine,), tuple(self._leap(state, whole, firings) for state in pair.coarse))

    def _rates(self, state: PathState, t: Scalar, h: Scalar, uniforms: Array) -> Array:
        """The rates for a leap of length h.

        The predicted firings are rounded up or down at random, so that the user's function sees
        only whole counts, and the prediction is right on average.
        """
        network, time = self.network, self.path.paths.sde.time
        first = network.at(time(t), state.x)
        predicted = network.move(jnp.ceil(first * h / 2 - uniforms))
        middle = mark_shared(jnp.maximum(state.x + state.owed + predicted, network.floor))
        is_impossible = (first > 0) & network.lacks_reactants(state.x) & (network.checked > 0)
        return jnp.where(is_impossible, jnp.nan, network.at(time(t + h / 2), middle))

    def _leap(self, state: PathState, span: Span, firings: Array) -> PathState:
        """A leap may consume more than there is. The path then owes it, so that totals are kept."""
        state = self.path.advance(state, span)
        unclipped = mark_shared(state.x + state.owed + self.network.move(firings))
        x = jnp.maximum(unclipped, self.network.floor)
        return self.path.jumped(state._replace(owed=unclipped - x), span.end, x)
