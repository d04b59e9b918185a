"""Densities, by a smooth kernel whose width is as large as the tolerance allows.

The same samples give the kernel at twice and four times the width, which shows its bias.
"""

import os

import jax.numpy as jnp
import numpy as np

from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Executor, Key, PyTree
from jaxmlmc.equations.sde import SDE
from jaxmlmc.estimators.distributions.family import Contract, Family
from jaxmlmc.estimators.distributions.stages import Answer, Stages, checked_points, in_stages
from jaxmlmc.estimators.options import DEFAULT_MAX_COST, DEFAULT_MAX_LEVEL
from jaxmlmc.estimators.tolerances import LOOSE
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.policy import POLICY
from jaxmlmc.results.result import Result, Subject

_PEAK = 945 / 512  # the height that gives the kernel an integral of 1
_MULTIPLES = 1, 2, 4  # of the width, at which each point's kernel is sampled
_KERNELS = len(_MULTIPLES) + 1  # for each point, with the wide one of `_means`
_WIDEST = 1e30  # of a kernel. Its inverse is the narrowest, and float32 holds both.
_POLICY = POLICY.distributions


def _kernel(numbers: ArrayLike, value: ArrayLike) -> ArrayLike:
    """The triweight kernel of order 4: its bias falls like width^4 where the density is smooth."""
    point, width, height = numbers
    square = abs((value - point) / width).clip(0, 1) ** 2
    return height * (1 - 11 / 3 * square) * (1 - square) ** 3


def _numbers(points: np.ndarray, widths: np.ndarray, heights: ArrayLike) -> np.ndarray:
    return np.stack(np.broadcast_arrays(points[:, None], widths, heights))


def _first_widths(family: Family, points: np.ndarray) -> np.ndarray:
    """The widths that hold about half of the pilot's paths, by searching their logarithm."""
    samples, eps = _POLICY.pilot_samples[0], np.finfo(jnp.result_type(float)).eps
    mass = lambda widths: family.pilot(_numbers(points, widths, 1.0), samples)
    least = np.maximum(_POLICY.spacings * eps * np.abs(points), 1 / _WIDEST)
    atoms = mass(least[:, None].repeat(_KERNELS, axis=1))[:, 0] > _POLICY.atom_samples / samples
    if atoms.any():
        raise ValueError(
            f"the payoff's value has an atom at {points[atoms][0]:g}, so it has no density there. "
            "Estimate the chance of that value instead."
        )
    low, span = np.log(least), np.log(_WIDEST / least)
    for _ in range(_POLICY.width_searches):
        span = span / (_KERNELS + 1)
        narrow = mass(np.exp(low[:, None] + span[:, None] * np.arange(1, _KERNELS + 1))) < 0.5
        low = low + span * narrow.cumprod(axis=1).sum(axis=1)
    return np.exp(low)


def _means(
    stages: Stages, family: Family, points: np.ndarray, widths: np.ndarray, asked: np.ndarray
) -> Answer:
    """Run a stage on the kernels of these widths, (points, 4), to the tolerances `asked`.

    The last kernel is wide and has the first one's height. It always varies, and so tells how
    large an unseen sample could be.
    """
    heights = _PEAK / widths[:, [0, 1, 2, 0]]
    return stages.run(family, _numbers(points, widths, heights), asked)


def _close_in(stages: Stages, contract: Contract, points: np.ndarray) -> Result:
    """Narrow the kernels and tighten their tolerances, until every point meets its own."""
    family = Family(
        contract, _kernel, _numbers(points, np.ones(_KERNELS), 1.0), stages.options.choices
    )
    first = _first_widths(family, points)
    widths, tol = first / _MULTIPLES[-1], _POLICY.first_density_tolerance / first
    wanted, best = np.ones(len(points), bool), None
    while True:
        # The bias counts the widest multiple for a quarter, so it may be four times as noisy.
        asked = _POLICY.means_share * tol[:, None] * [1, 1, 4, LOOSE]
        kernels = np.column_stack([widths[:, None] * _MULTIPLES, first])
        means = _means(stages, family, points, kernels, np.where(wanted[:, None], asked, LOOSE))
        answer = Answer(*(x[:, 0] for x in means))
        answer = answer._replace(bias=answer.bias + _smoothing_bias(means))
        if best is not None and stages.has_failed:
            wanted &= answer.std_error + answer.bias < best.std_error + best.bias
        best = answer if best is None else answer.where(wanted, best)

        allowed, bias = stages.allowed(best), _smoothing_bias(means, 1.0)
        wanted &= (tol > allowed) | (bias > _POLICY.smoothing_share * allowed)
        if not wanted.any() or not stages.goes_on(best, best.std_error * wanted):
            return stages.result(best, _KERNELS * np.arange(len(points)))

        tighter = np.minimum(tol, 2 * best.std_error) / _POLICY.shrinking
        tol = np.maximum(_POLICY.aim * allowed, tighter)
        aim, least = _POLICY.narrowing
        excess = aim * _POLICY.smoothing_share * tol / (bias + 1e-300)
        widths = widths * np.clip(excess, least, 1) ** (1 / 3)  # between the orders 2 and 4


def _smoothing_bias(means: Answer, errors: float = 0.0) -> np.ndarray:
    """The kernel's bias, if it falls only like width^2, less so many standard errors."""
    gaps = np.abs(np.diff(means.value[:, :3])) - errors * means.std_error[:, :2]
    return np.max(np.maximum(gaps, 0) / [3, 12], axis=1)


@entry_point
def density(
    sde: SDE,
    payoff: Payoff,
    points: ArrayLike,
    *,
    key: Key,
    tol: PyTree = None,
    rtol: PyTree = None,
    max_time: float | None = None,
    max_level: int = DEFAULT_MAX_LEVEL,
    max_cost: float = DEFAULT_MAX_COST,
    progress: bool | None = None,
    executor: Executor | None = None,
    safeguards: bool = True,
    resume: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """The probability density of the payoff's value on a path.

    Where the density itself jumps, the answer is the mean of its two sides.

    Args:
        sde, payoff: the problem. The payoff gives a number or an array on each path.
        points: a number, or an array of up to 256.
        tol, rtol: the error that is allowed, in the answer's units and as a share of it.
        key, max_time, max_level, max_cost, progress, executor, safeguards: as in `estimate`.
        resume, checkpoint: likewise.

    Returns:
        A `Result` whose value has the axes of `points`, and then those of the payoff.

    Raises:
        ValueError: if the value has an atom at a point, or the payoff is a book.

    Example:
        `jm.density(sde, payoff, jnp.linspace(50, 150, 21), key=key, tol=1e-4).plot()`
    """
    subject = Subject("density", "point", checked_points("points", points))
    solve = lambda stages: _close_in(stages, stages.contract, stages.points)
    return in_stages(
        solve,
        (sde, payoff),
        subject,
        key,
        tol,
        rtol,
        progress,
        executor=executor,
        safeguards=safeguards,
        max_level=max_level,
        max_cost=max_cost,
        max_time=max_time,
        resume=resume,
        checkpoint=checkpoint,
    )
