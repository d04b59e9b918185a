"""Exact steps of linear SDEs whose coefficients are curves in time.

Over one step of the mesh, such an SDE has the law of one with constant coefficients: their means,
with the variances averaged and not the volatilities. The means are found once, by quadrature, and
the step for constants does the rest. So the states at the mesh's points are exact, though those
between are not. See Glasserman, *Monte Carlo Methods in Financial Engineering*, chapter 3.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend.compiling import cached_jit
from jaxmlmc._support import checks
from jaxmlmc._support.loops import get
from jaxmlmc._support.roots import safe_sqrt
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Numbers, PyTree, Scalar
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc._tracing.dependence import Dependence
from jaxmlmc.equations.correlation import Dense, cholesky
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.exact import Exact, Lognormal, Reverting, linear_scheme, mean_growth
from jaxmlmc.schemes.protocol import Noise, TracedScheme, Traits

_FEWEST_CELLS = 4  # between two breaks, so that the error of the rule can be judged
_MOST_CORRELATIONS = 2**22  # in the table of all the steps


class Rates(NamedTuple):
    """The coefficients of dX = (drift + slope X) dt + volatility dW, or of dX / X if it is
    log-normal. Each has the components on its last axis, and is None if it is not needed.
    """

    drift: PyTree
    slope: PyTree
    volatility: PyTree
    overlap: PyTree = None  # of a mean: the factor by which each two components correlate less


class Cells(NamedTuple):
    """A midpoint rule. The arrays have a row for each stretch between two dates or breaks."""

    middles: Array  # (stretches, cells)
    lengths: Array  # (stretches, cells, 1)
    steps: Array  # (stretches,): the step of the mesh that holds each
    durations: Array  # (steps, 1)

    @classmethod
    def of(cls, times: Numbers, ends: Numbers, nodes: int) -> "Cells":
        """About `nodes` cells. They are uneven, so that no period can alias with them."""
        count = max(_FEWEST_CELLS, nodes // (len(ends) - 1))
        wobble = jnp.sin(jnp.arange(1.0, count) ** 1.5) / 4
        starts, stops = ends[:-1, None], ends[1:, None]
        inner = starts + (stops - starts) * ((jnp.arange(1, count) + wobble) / count)
        # Only the outer edges move with a date, so its derivative is the integrand there.
        edges = jnp.hstack([starts, lax.stop_gradient(inner), stops])
        middles, steps = (edges[:, :-1] + edges[:, 1:]) / 2, _step_at(times, (starts + stops) / 2)
        return cls(middles, jnp.diff(edges)[..., None], steps[:, 0], jnp.diff(times)[:, None])

    def by_step(self, stretches: Array) -> Array:
        """The sums over the stretches of each step."""
        return jax.ops.segment_sum(stretches, self.steps, len(self.durations))

    def integrals(self, values: Array) -> Array:
        """The integral over each step, from values at the middles."""
        return self.by_step((values * self.lengths).sum(axis=1))


def _step_at(times: Numbers, t: Scalar) -> Array:
    method = "compare_all" if len(times) <= 64 else "scan_unrolled"
    return jnp.searchsorted(lax.stop_gradient(times[1:-1]), lax.stop_gradient(t), method=method)


def _averages_noise(sde: SDE, exact: Exact) -> bool:
    """A drift that reverts at a changing rate also changes how much of the noise is left."""
    return structure_of(sde.diffusion).reads(0) or isinstance(exact, Reverting)


def rates_at(sde: SDE, exact: Exact, times: Array) -> Rates:
    """The coefficients at an array of times."""
    ones = jnp.ones(sde.x0.shape)
    x = ones * isinstance(exact, Lognormal)

    def at(t: Scalar) -> Rates:
        slope = sde.drift_slope(t, x, ones) if isinstance(exact, Reverting) else None
        volatility = sde.b(t, x) if _averages_noise(sde, exact) else None
        return jax.tree.map(jnp.ravel, Rates(sde.a(t, x), slope, volatility))

    return jax.vmap(jax.vmap(at))(times)


def means_of(rates: Rates, cells: Cells, are_correlated: bool) -> Rates:
    """For each step, the constant coefficients that give it the same law."""
    drift, slope, volatility, _ = rates
    own = whole = jnp.zeros((1, 1))  # the slope's integral over each cell, and over each step
    if slope is not None:
        # What enters in a cell grows by the slope's integral from there to the end of its step.
        own, whole = slope * cells.lengths, cells.integrals(slope)
        later = lambda terms: lax.cumsum(terms, 0, reverse=True) - terms
        to_the_end = later(own.reshape(-1, own.shape[-1])).reshape(own.shape)
        growth = jnp.exp(to_the_end - later(whole)[cells.steps, None])
        drift, volatility = drift * growth, volatility * growth
        slope = whole / cells.durations
    drift = cells.integrals(drift * mean_growth(own)) / (cells.durations * mean_growth(whole))
    if volatility is None:
        return Rates(drift, slope, None)

    volatility = volatility * jnp.sqrt(mean_growth(2 * own))
    variance = cells.integrals(volatility**2) / (cells.durations * mean_growth(2 * whole))
    spread = safe_sqrt(variance)
    if not are_correlated:
        return Rates(drift, slope, spread)
    products = jnp.einsum(
        "sci,scj->sij", volatility * cells.lengths, volatility, precision="highest"
    )
    spans = cells.durations[..., None] * mean_growth(whole[:, None] + whole[..., None])
    scale = jnp.where(spread > 0, spread, 1)
    overlap = cells.by_step(products) / (spans * scale[:, None] * scale[..., None])
    return Rates(drift, slope, spread, jnp.where(np.eye(spread.shape[1]), 1, overlap))


def _means(sde: SDE, exact: Exact, times: Numbers, ends: Numbers, nodes: int) -> Rates:
    cells = Cells.of(times, ends, nodes)
    return means_of(rates_at(sde, exact, cells.middles), cells, not sde.correlation.is_identity)


class Averaged(TracedScheme):
    """An exact scheme for constant coefficients, which is given the means of each step."""

    exact: Exact
    times: Numbers  # (steps + 1,): the mesh
    ends: Numbers  # those times and the breaks, between which the coefficients are integrated
    nodes: int  # of the quadrature
    means: Rates  # with the steps on the first axis
    correlations: Dense | None  # likewise, unless they are the SDE's own

    @classmethod
    def over(cls, sde: SDE, times: Numbers, ends: Numbers, nodes: int) -> "Averaged":
        """The scheme for a traced SDE that `can_be_averaged`."""
        exact, correlations = linear_scheme(sde), None
        assert exact is not None
        means = cached_jit(_means, "nodes")(sde, exact, times, ends, nodes)
        if means.overlap is not None:
            correlations = cached_jit(_correlations)(sde, exact, means.overlap)
        tables = means, correlations
        tables = tables if checks.is_traced(tables) else jax.tree.map(np.asarray, tables)
        return cls(exact, times, ends, nodes, *tables)

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: PyTree) -> Array:
        number = _step_at(self.times, t + h / 2)
        now = jax.tree.map(lambda row: row.reshape(x.shape), get(self.means[:3], number))
        drift, slope, volatility = now
        scale = lambda x: x if isinstance(self.exact, Lognormal) else jnp.ones(x.shape)
        pull = lambda x: 0 if slope is None else slope * x
        constant = sde.replace(drift=lambda t, x: drift * scale(x) + pull(x))
        if volatility is not None:
            constant = constant.replace(diffusion=lambda t, x: volatility * scale(x))
        if self.correlations is not None:
            constant = constant.replace(correlation=get(self.correlations, number))
            if self.exact.noise(sde) is None:
                dw = jnp.sqrt(h) * constant.correlation.mix(noise)
        return self.exact.step(constant, t, x, h, dw, noise)

    def weak_order(self, sde: SDE) -> float:
        return math.inf

    def noise(self, sde: SDE) -> Noise | None:
        return None if self.correlations is None else Noise()

    def traits(self, sde: SDE) -> Traits:
        own, takes_dw = self.exact.traits(sde), self.correlations is None
        return dataclasses.replace(
            own,
            exact_bridges=False,
            componentwise=own.componentwise and takes_dw,
            monotone=own.monotone and takes_dw,
            drift_evaluations=0,
            diffusion_evaluations=0,
        )

    def spec(self) -> Spec:
        return {"kind": "averaged", "exact": self.exact, "nodes": self.nodes}


def _correlations(sde: SDE, exact: Exact, overlap: Array) -> Dense:
    """A scheme with noise of its own takes the root for itself."""
    matrices = sde.correlation.matrix_of(sde.x0.size) * overlap
    roots: PyTree = None if exact.noise(sde) else jax.vmap(cholesky)(matrices)
    return Dense(matrices, roots)


def can_be_averaged(sde: SDE, steps: int) -> bool:
    """Whether a traced SDE is linear, with curves whose means over so many steps will serve."""
    if sde.is_autonomous or sde.scheme is not None or (exact := linear_scheme(sde)) is None:
        return False
    if sde.events or not sde.has_free_steps:
        return False
    if _averages_noise(sde, exact):
        table = 0 if sde.correlation.is_identity else steps * sde.x0.size**2
        if sde.structure == "matrix" or sde.driven is not None or table > _MOST_CORRELATIONS:
            return False
    if (jumps := sde.jumps) is None:
        return True
    # It must not matter to a jump where the state is between the points of the mesh.
    wanted = Dependence.PROPORTIONAL if isinstance(exact, Lognormal) else Dependence.NONE
    sees_the_state = jumps.is_thinned and structure_of(jumps.rate).reads(1)
    is_neutral = structure_of(jumps.size).dependence(2) == wanted
    return is_neutral and not (sees_the_state or isinstance(exact, Reverting))
