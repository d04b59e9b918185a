"""Where a hierarchy should begin: on the coarsest mesh that is stable and worth coupling from."""

import functools
import time
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.support.compiling import beside
from jaxmlmc.support.progress import Progress

_PAYS = 0.1  # of the payoff's variance. Corrections with more cost more than the level below saves.
_STEADY = 4.0  # the ratio within which a stable level's variance is that of finer ones
_MUCH_FINER = 4  # levels, by which the check of a candidate lies beyond it at least
_TIME_SHARE = 0.25  # of what is left of max_time, that one look may take
_KEY = np.array([0, 2**32 - 2], np.uint32)


class Look(NamedTuple):
    """At one batch. The arrays are (2, entries): of the correction, and of the fine value."""

    mean: np.ndarray
    variance: np.ndarray
    samples: int


def _look(sampler: Sampler, level: int) -> Look:
    size = sampler.traits().batching.size()
    with np.errstate(all="ignore"):
        sums = sampler.on(level).run(_KEY, level, range(1), size)
        first, second = sums.powers[:2].sum(axis=-1, dtype=float) / size
        return Look(sums.pivot + first, np.maximum(second - first**2, 0), size)


def _will_do(own: Look, *finer: Look) -> bool:
    """Stable, and either coupling pays or no bias shows that would call for a finer mesh."""
    with np.errstate(all="ignore"):
        variance = finer[-1].variance[1]
        # Entries without noise are judged by their size.
        scale = variance + 1e-4 * finer[-1].mean[1] ** 2 * (variance == 0)
        gap = (own.mean[1] - finer[-1].mean[1]) ** 2
        stable = (own.variance[1] <= _STEADY * scale) & (variance <= _STEADY * finer[0].variance[1])
        stable = stable & (gap <= np.where(variance, 1, 100) * scale)
        pays = finer[0].variance[0] <= _PAYS * variance
        unseen = [x.mean[0] ** 2 <= 9 * x.variance[0] / x.samples for x in finer]
    varied = scale > 0  # a rare event says nothing either way
    return bool(np.isfinite(scale).all() and np.all((stable & (pays | np.all(unseen, 0)))[varied]))


def _first_level(sampler: Sampler, most_steps: int, least: int, bar: Progress) -> int | None:
    """A few coarse levels can agree and all be wrong, so each must resemble a much finer one."""
    traits, seconds = sampler.traits(), []
    size = traits.batching.size()
    deepest_within = lambda steps: sum(
        sampler.cost(n) <= steps for n in range(1, traits.deepest + 1)
    )
    last = max(deepest_within(most_steps), min(2, traits.deepest))
    cheap = deepest_within(traits.batching.work / size / 4)

    @functools.cache
    def look(level: int) -> Look:
        bar.update(size * sampler.cost(level), size * sampler.cost(last), "choosing level 0")
        began = time.monotonic()
        found = _look(sampler, level)
        seconds.append(time.monotonic() - began)
        return found

    def has_time_for(level: int) -> bool:
        """The first look includes compiling, so it says nothing of the others."""
        foreseen = 0 if len(seconds) < 2 else 2 * seconds[-1]
        return level < least + len(seconds) or foreseen < _TIME_SHARE * bar.seconds_left

    for level in range(least, last - 1):
        finest = min(last, max(level + _MUCH_FINER, cheap))
        for finer in range(level, finest + 1):
            if not has_time_for(finer):
                return level
            if not np.isfinite(look(finer).mean).all():
                break
            if finer == level + 2 and not _will_do(*map(look, range(level, finer + 1))):
                break
        else:
            if _will_do(look(level), look(level + 1), look(level + 2), look(finest)):
                return level
    return None


def first_level(sampler: Sampler, most_steps: int, least: int = 0) -> Future[int | None]:
    """The first level from `least` on that will do, or None. Overflow is no error.

    No path of the pilot has more than `most_steps`, unless level 2 does.
    """
    return beside(_first_level, sampler, most_steps, least, Progress.current())
