"""A payoff of the states at some dates under Heston's model, given the variance's path.

The price is then log-normal (Romano and Touzi, *Contingent claims and market completeness in a
stochastic volatility model*). So paths need one Brownian motion, and the price's own noise is added
only at those dates. That couples levels more closely, and gives a call a finite variance.
"""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support import checks
from jaxmlmc._support.roots import safe_sqrt
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import PyTree
from jaxmlmc._tracing.calls import Call
from jaxmlmc._tracing.roughness import reads_only_the_first_entry
from jaxmlmc.equations.correlation import Correlation
from jaxmlmc.equations.jumps import Jumps
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.sobol import normal_quantile
from jaxmlmc.paths.malliavin import weighted
from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.observed import Observed, Pinned
from jaxmlmc.payoffs.protocol import Needs
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.schemes.quadratic import ConditionalHeston, Heston, correlation_of

_STRATA = 4  # samples of the price's own noise on each path, which cost little beside its steps
_LARGEST_EXPONENT = 30  # far beyond any growth that counts, and far within float32's range


def _drift(sde: SDE, t: Array, x: Array) -> Array:
    return jnp.append(sde.a(t, x[:2]), (1 - correlation_of(sde) ** 2) * jnp.maximum(x[1], 0))


def _diffusion(sde: SDE, t: Array, x: Array) -> Array:
    price, variance = sde.b(t, x[:2])
    return jnp.stack([correlation_of(sde) * price, variance, 0])[:, None]


def _size(jumps: Jumps, key: Array, t: Array, x: Array) -> Array:
    return jnp.append(jumps.size(jax.random.key_data(key), t, x[:2]), 0)


def _growth(noise: Array, side: int, variance: Array) -> Array:
    """The price over its conditional mean: as it is if `side` is -1, and shifted if it is 1."""
    return jnp.exp(jnp.minimum(noise + side * variance / 2, _LARGEST_EXPONENT))


class Conditional(European):
    """The mean of `f` given the state.

    That is the price's conditional mean, the variance, and what the price's own noise adds to the
    variance of its logarithm.
    """

    def needs(self, sde: SDE) -> Needs:
        return Needs(per_path=())

    def init(self, sde: SDE, normal: Array) -> Array:
        """The state of the fold is the price's own normals, one from each stratum."""
        middles = (2 * np.arange(_STRATA) + 1) / _STRATA - 1
        spread = middles + lax.erf(normal / 2**0.5) / _STRATA
        return normal_quantile(jnp.clip(spread, 2**-24 - 1, 1 - 2**-24))

    def finish(self, sde: SDE, normals: Array, x: Array) -> Array:
        """Each normal serves twice, once shifted to where the price's mean comes from."""
        spread, total = safe_sqrt(x[2]), jnp.zeros(())
        for normal, side in itertools.product(normals, (-1, 1)):
            total += self.share(sde, x, _growth(spread * normal, side, x[2]))
        return total / _STRATA

    def share(self, sde: SDE, x: Array, growth: Array) -> Array:
        """The payoff at one price, weighted against the mixture of the two shifts."""
        return self.f(jnp.stack([x[0] * growth, x[1]])) / (1 + growth)

    def calls(self, sde: SDE) -> list[Call]:
        return []

    def final_function(self) -> None:  # type: ignore[override]
        return None

    def spec(self) -> Spec:
        return super().spec() | {"kind": "conditional european"}


class _HeldPrice(Conditional):
    """The prices stay put, and their density carries the derivatives, as in `paths.malliavin`."""

    def share(self, sde: SDE, x: Array, growth: Array) -> Array:
        growth, state = lax.stop_gradient((growth, jnp.stack([x[0] * growth, x[1]])))
        log_mean, free = jnp.log(jnp.maximum(x[0], 1e-15)), x[2]
        gap = jnp.log(growth) - (log_mean - lax.stop_gradient(log_mean)) + free / 2
        log_density = -(gap**2 / free + jnp.log(free)) / 2
        return weighted(self.f(state), self.f(jnp.asarray(sde.x0)[:2]), log_density) / (1 + growth)


class ConditionalDates(Pinned):
    """The same for several dates. The price has a normal of its own for the time up to each."""

    def needs(self, sde: SDE) -> Needs:
        return Needs(per_path=(len(self.times),))

    def init(self, sde: SDE, normals: Array) -> PyTree:
        return super().init(sde, None), normals

    def at_mesh_point(self, state: PyTree, t: Array, x: Array) -> tuple[Array, Array]:
        return super().at_mesh_point(state[0], t, x), state[1]

    def with_states(self, state: PyTree, xs: Array) -> tuple[Array, Array]:
        return xs, state[1]

    def finish(self, sde: SDE, state: PyTree, x: Array) -> Array:
        """The normals serve with both signs, so that the weights add up to exactly 1."""
        xs, normals = state[0][:-1], state[1]
        # A repeated date's slot is empty, and is never read.
        free = xs[:, 2] if self.places is None else lax.cummax(xs[:, 2])
        walk = jnp.cumsum(safe_sqrt(jnp.maximum(jnp.diff(free, prepend=0), 0)) * normals)
        total = jnp.zeros(())
        for sign, side in itertools.product((-1, 1), (-1, 1)):
            growth = _growth(sign * walk, side, free)
            states = self._as_given(jnp.stack([xs[:, 0] * growth, xs[:, 1]], axis=1))
            total += self.f(states) / (1 + growth[-1])
        return total / 2

    def on_mesh_points(self) -> "ConditionalDates":
        return self

    def spec(self) -> Spec:
        return super().spec() | {"kind": "conditional observed"}


def suits(sde: SDE, payoff: TracedPayoff) -> bool:
    """Whether this is Heston's model, and the payoff a function of its states at some dates."""
    is_final = lambda part: part.final_function() is not None or part.traits().reads == "last step"
    is_dated = lambda part: is_final(part) or isinstance(part, Observed)
    is_plain = isinstance(sde.scheme, Heston) and sde.has_free_steps and not sde.events
    return is_plain and all(map(is_dated, payoff.parts()))


def is_conditioned(sde: SDE) -> bool:
    """Whether `given_the_variance` made this SDE."""
    return isinstance(sde.scheme, ConditionalHeston)


def given_the_variance(sde: SDE, payoff: TracedPayoff) -> tuple[SDE, TracedPayoff]:
    """A traced problem with the same expectation."""
    reduced = sde.replace(
        drift=partial(_drift, sde),
        diffusion=partial(_diffusion, sde),
        x0=(jnp if checks.is_traced(sde.x0) else np).append(sde.x0, 0),
        correlation=Correlation(),
        noise_shape=(1,),
        # Jumps multiply the price, and so its conditional mean.
        jumps=sde.jumps and sde.jumps.replace(size=partial(_size, sde.jumps)),
        scheme=ConditionalHeston(),
    )

    def conditional(part: PyTree) -> TracedPayoff:
        if isinstance(part, Observed):
            return part.as_a(ConditionalDates)
        return Conditional(part.final_function())

    return reduced.traced(), payoff.unsmoothed(sde).with_parts(conditional)


def reads_only_the_price(payoff: TracedPayoff) -> bool:
    parts = payoff.parts()
    return all(isinstance(x, Conditional) and reads_only_the_first_entry(x.f) for x in parts)


def has_noise_of_its_own(reduced: SDE) -> Array:
    """Whether a fair share of the price's noise is not that of the variance."""
    own_share = reduced.a(0.0, jnp.ones(3))[2]  # 1 - rho^2
    return (own_share > POLICY.greeks.least_own_variance) & (reduced.x0[1] > 0)


def holding_the_price(payoff: TracedPayoff) -> TracedPayoff:
    """A conditional payoff with Malliavin weights."""
    return payoff.with_parts(lambda part: _HeldPrice(part.f))
