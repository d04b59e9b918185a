"""The coefficients of control variates, and the check of their means."""

import math

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc.paths.steps import outline
from jaxmlmc.payoffs.controlled import Exposed, has_controls
from jaxmlmc.policy import POLICY
from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.auto import Auto
from jaxmlmc.samplers.paths import PathSampler
from jaxmlmc.samplers.pilot import columns_of, look
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.statistics.variance import guarded_error_variance

_POLICY = POLICY.maps


def can_be_controlled(sampler: Sampler) -> bool:
    """Whether its payoff has controls, and it is a sampler that can use them."""
    own = sampler.chosen if isinstance(sampler, Auto) else sampler
    return isinstance(own, PathSampler) and has_controls(own.paths.payoff)


def exposed(sampler: Sampler) -> Sampler:
    """The same sampler, with the controls' deviations from their means as further entries."""
    if isinstance(sampler, Auto):
        return sampler.replace(payoff=Exposed((sampler.payoff,)), chosen=exposed(sampler.chosen))
    assert isinstance(sampler, PathSampler)
    paths = sampler.paths.replace(payoff=Exposed((sampler.paths.payoff,)))
    shape, book = outline(paths)
    own = math.prod(sampler.shape)
    if shape[0] - own > _POLICY.controls:
        raise ValueError(f"there may be at most {_POLICY.controls} controls, got {shape[0] - own}")
    padded = lambda x: np.pad(np.ravel(x), (0, shape[0] - own))
    tilt = sampler.tilt
    tilt = tilt and tilt.replace(usual=padded(tilt.usual), unsteered=padded(tilt.unsteered))
    return sampler.replace(paths=paths, shape=shape, book=book, tilt=tilt)


def fitted_coefficients(sampler: Sampler, entries: int, controls: int) -> np.ndarray:
    """Those that make the first levels cheapest, as (levels, entries, controls).

    Level l has the variance V of (P - a_l C) on the fine path less (P - a_(l-1) C) on the coarse
    one. The sum of sqrt(V cost) is least at a fixed point of weighted least squares.
    """
    traits = sampler.traits()
    levels = 1 if traits.is_exact else min(_POLICY.levels, 1 + traits.deepest)
    found, covariances = np.zeros((_POLICY.levels, entries, controls)), []
    for level in range(levels):
        correction, fine = columns_of(sampler, level, _POLICY.samples)[:, :: traits.columns]
        design = np.zeros((levels, controls, fine.shape[1]))
        design[level - 1], design[level] = (
            (correction - fine)[entries:][:controls],
            fine[entries:][:controls],
        )
        rows = np.vstack([design.reshape(levels * controls, -1), correction[:entries]])
        rows -= rows.mean(axis=1, keepdims=True)
        covariances.append(
            (rows[: levels * controls] @ rows.T, np.sum(rows[-entries:] ** 2, axis=1))
        )
    products, squares = map(np.array, zip(*covariances))
    if not np.isfinite(products).all():
        return found
    costs = np.array([sampler.cost(level) for level in range(levels)])
    costs[-1] *= _POLICY.later_levels
    gram, cross = np.split(products, [levels * controls], axis=-1)
    for entry in np.flatnonzero(squares.any(axis=0)):
        own = _least_cost(gram, cross[..., entry], squares[:, entry], costs).reshape(levels, -1)
        found[:, entry] = own[np.minimum(np.arange(_POLICY.levels), levels - 1)]
    return found


def _least_cost(
    gram: np.ndarray, cross: np.ndarray, squares: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """Each has the levels on its first axis."""
    variances = squares
    for _ in range(_POLICY.reweightings):
        weights = np.sqrt(costs / np.maximum(variances, _POLICY.rounding * squares.max()))
        matrix = np.tensordot(weights, gram, 1)
        units = np.sqrt(np.diag(matrix) + (np.diag(matrix) == 0))
        scaled = matrix / units / units[:, None]
        found = np.linalg.lstsq(scaled, weights @ cross / units, _POLICY.rounding)[0] / units
        variances = squares - 2 * cross @ found + gram @ found @ found
    return found


def levels_to_skip(sampler: Sampler, entries: int) -> int:
    """Controls follow a payoff far better on a few steps than on one, so level 0 may not pay."""
    looks = [look(sampler, level).variance[:, :entries] for level in range(_POLICY.levels)]
    costs = np.array([[sampler.cost(level)] for level in range(_POLICY.levels)])
    corrections, fine = np.sqrt(np.swapaxes(looks, 0, 1) * costs)
    roots = np.array([fine[n] + corrections[n + 1 :].sum(axis=0) for n in range(len(costs) - 1)])
    shares = np.max(roots / np.where(roots[0] > 0, roots[0], np.inf), axis=1) ** 2
    return int(np.argmin(shares)) if shares.min() * _POLICY.skipping_gain < 1 else 0


def known_means(evidence: Evidence, entries: slice) -> Objection | None:
    """These entries are the controls' deviations, so their means must be zero but for a bias."""
    table, run = evidence.table, evidence.run
    error = np.sqrt(guarded_error_variance(table).sum(axis=0))
    bias = run.bias(table).at_most + run.missed_bias(table)
    rounding = (
        _POLICY.rounding * np.sqrt(table.fine_variance[-1]) + _POLICY.slight * evidence.bias.min()
    )
    excess = (np.abs(evidence.value) - _POLICY.errors * error - bias - rounding)[entries]
    if not excess.max() > 0:
        return None
    control, column = divmod(int(excess.argmax()), run.traits.columns)
    gap = evidence.value[entries][excess.argmax()]
    message = (
        f"The samples contradict the given means of the controls: that of control {control} is off "
        f"by about {gap:.2g}."
        if not column
        else f"The samples contradict the derivative of the mean of control {control}, by about "
        f"{gap:.2g}. Compute the means from the parameters, inside build."
    )
    if not evidence.may("controls"):
        return Objection(Status.CONTRADICTED, message)
    checks.warn(f"{message} The run starts again without the controls.")
    return Objection(Status.CONTRADICTED, message, {"controls": []})
