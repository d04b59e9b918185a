"""Where a hierarchy should begin: on the coarsest mesh that is stable and worth coupling from."""

import functools
import time
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from jaxmlmc._backend.compiling import in_background
from jaxmlmc._support.progress import Progress
from jaxmlmc.noise.keys import fold
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.protocol import Sampler

_KEY = np.array([0, 2**32 - 2], np.uint32)


class Look(NamedTuple):
    """The moments of a few batches, each (2, entries): of the correction, and of the fine value."""

    mean: np.ndarray
    variance: np.ndarray
    samples: int


def look(sampler: Sampler, level: int, batches: int = 1, key: np.ndarray = _KEY) -> Look:
    """Sample a level with the run's own compiled code, on paths that are always the same.

    Derivatives are left out.
    """
    size = sampler.traits().batching.size()
    with np.errstate(all="ignore"):
        sums = sampler.on(level).run(key, level, range(batches), size)
        first, second = sums.powers[:2].sum(axis=-1, dtype=float) / sums.samples
        mean, variance = sums.pivot + first, np.maximum(second - first**2, 0)
    values = np.s_[:, :: sampler.traits().columns]
    return Look(mean[values], variance[values], sums.samples)


def columns_of(sampler: Sampler, level: int, samples: int) -> np.ndarray:
    """Such samples themselves, or means of a few each: (correction or fine, entries, columns)."""
    kernel, size = sampler.on(level), sampler.traits().batching.size()

    def batch(number: int) -> np.ndarray:
        sums = kernel.run(fold(_KEY, level), level, range(number, number + 1), size)
        return sums.pivot[..., None] + sums.powers[0] / sums.shared

    with np.errstate(all="ignore"):
        return np.concatenate([*map(batch, range(-(-samples // size)))], axis=-1)


def _will_do(own: Look, *finer: Look) -> bool:
    """Whether a level is stable, and either coupling pays or no bias calls for a finer mesh."""
    policy, (mean, variance) = POLICY.pilot, (finer[-1].mean[1], finer[-1].variance[1])
    with np.errstate(all="ignore"):
        # Entries without noise are judged by their size.
        scale = np.where(variance == 0, (policy.noiseless_spread * mean) ** 2, variance)
        allowed_gap = np.where(variance == 0, (policy.noiseless_gap * mean) ** 2, variance)
        is_stable = (
            (own.variance[1] <= policy.steady * scale)
            & (variance <= policy.steady * finer[0].variance[1])
            & ((own.mean[1] - mean) ** 2 <= allowed_gap)
        )
        pays = finer[0].variance[0] <= policy.pays * variance
        unseen = [x.mean[0] ** 2 <= policy.errors**2 * x.variance[0] / x.samples for x in finer]
    is_good = is_stable & (pays | np.all(unseen, 0))
    return bool(np.isfinite(scale).all() and is_good[scale > 0].all())  # a rare event says nothing


def _first_level(sampler: Sampler, most_steps: int, least: int, bar: Progress) -> int | None:
    """A few coarse levels can agree and all be wrong, so each must resemble a much finer one."""
    traits, policy, seconds = sampler.traits(), POLICY.pilot, []
    size = traits.batching.size()
    deepest_within = lambda steps: sum(
        sampler.cost(n) <= steps for n in range(1, traits.deepest + 1)
    )
    last = max(deepest_within(most_steps), min(2, traits.deepest))
    cheap = deepest_within(policy.free_calls * traits.batching.work / size)

    @functools.cache
    def timed(level: int) -> Look:
        bar.update(size * sampler.cost(level), size * sampler.cost(last), "choosing level 0")
        began = time.monotonic()
        found = look(sampler, level)
        seconds.append(time.monotonic() - began)
        return found

    def has_time_for(level: int) -> bool:
        """The first look includes compiling, so it says nothing of the others."""
        foreseen = 0 if len(seconds) < 2 else 2 * seconds[-1]
        return level < least + len(seconds) or foreseen < policy.time_share * bar.seconds_left

    for level in range(least, last - 1):
        finest = min(last, max(level + policy.much_finer, cheap))
        for finer in range(level, finest + 1):
            if not has_time_for(finer):
                return level
            if not np.isfinite(timed(finer).mean).all():
                break
            if finer == level + 2 and not _will_do(*map(timed, range(level, finer + 1))):
                break
        else:
            if _will_do(*map(timed, (level, level + 1, level + 2, finest))):
                return level
    return None


def first_level(sampler: Sampler, most_steps: int, least: int = 0) -> Future[int | None]:
    """Start to look for the first level from `least` on that will do. Overflow is no error.

    No path of the pilot has more than `most_steps`, unless level 2 does.

    Returns:
        The future of that level, or of None if there is none.
    """
    return in_background(_first_level, sampler, most_steps, least, Progress.current())
