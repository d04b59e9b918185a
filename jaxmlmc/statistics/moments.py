"""The running moments of one level, and the table of all levels."""

from typing import NamedTuple

import numpy as np

from jaxmlmc._support.checks import namespace
from jaxmlmc.policy import POLICY, Policy
from jaxmlmc.samplers.protocol import Sums


class Moments(NamedTuple):
    """Centred moments of the correction (row 0) and the fine value (row 1), for each entry."""

    batches: int
    samples: int
    observations: int  # fewer than the samples if each is the mean of a group
    cost: float
    unfinished: int
    mean: np.ndarray  # (2, entries)
    centred: np.ndarray  # (3, 2, entries): sums of powers 2 to 4 of the deviations from the mean
    replicates: np.ndarray  # (replicates, entries): the mean correction in each randomisation
    grazed: int = 0

    @classmethod
    def from_sums(cls, sums: Sums, replicates: int, cost: float = 0.0) -> "Moments":
        """`cost` is that of one sample, for sums that did not measure theirs."""
        cost = sums.samples * cost if sums.cost is None else sums.cost
        observations = sums.batches * sums.powers.shape[-1] * sums.shared
        xp = namespace(sums.powers)
        with np.errstate(invalid="ignore", over="ignore"):
            first, *higher = sums.powers.sum(axis=-1, dtype=float)
            shift = first / observations
            second, third, fourth = _recentre(observations, first, xp.array(higher), shift)
            centred = xp.array([xp.maximum(second, 0), third, xp.maximum(fourth, 0)])
            means = np.zeros((0, first.shape[1]))
            if replicates:
                grouped = sums.powers[0, 0].reshape(first.shape[1], replicates, -1)
                per_column = sums.batches * sums.shared
                means = sums.pivot[0] + grouped.mean(axis=-1, dtype=float).T.copy() / per_column
            counts = sums.batches, sums.samples, observations, 1.0 * cost, sums.unfinished
            return cls(*counts, sums.pivot + shift, centred, means, sums.grazed)

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of samples together."""
        share = other.observations / (self.observations + other.observations)
        mean = self.mean + share * (other.mean - self.mean)
        about_mean = lambda part: _recentre(part.observations, 0, part.centred, mean - part.mean)
        return Moments(
            self.batches + other.batches,
            self.samples + other.samples,
            self.observations + other.observations,
            self.cost + other.cost,
            self.unfinished + other.unfinished,
            mean,
            about_mean(self) + about_mean(other),
            self.replicates + share * (other.replicates - self.replicates),
            self.grazed + other.grazed,
        )

    def first(self, entries: int) -> "Moments":
        """The moments of the first so many entries."""
        arrays = ("mean", "centred", "replicates")
        return self._replace(**{name: getattr(self, name)[..., :entries] for name in arrays})

    @property
    def variance(self) -> np.ndarray:
        """The variance of one sample."""
        freedom = self.observations - (self.observations > 1)
        return self.centred[0] / freedom * self.samples / self.observations

    @property
    def kurtosis(self) -> np.ndarray:
        """The kurtosis of one sample: 3 for a normal, and 0 where there is no variance."""
        with np.errstate(all="ignore"):
            observed = self.observations * self.centred[2] / self.centred[0] / self.centred[0]
        single = 3 + (observed - 3) * self.samples / self.observations
        xp = namespace(single)
        return xp.where(xp.isfinite(single), xp.maximum(single, 1), 0)

    @property
    def error_variance(self) -> np.ndarray:
        """The variance of the mean correction."""
        if not (count := len(self.replicates)):
            return self.variance[0] / self.samples
        # Plain sums, as each round asks often, and `np.var` and `**3` take several times as long.
        xp = namespace(self.replicates)
        deviations = self.replicates - self.replicates.sum(axis=0) / count
        spread = (deviations * deviations).sum(axis=0) / count
        scores = deviations / xp.sqrt(spread + (spread == 0))
        skew = (scores * scores * scores).sum(axis=0) / count
        # Skewed means have too small a spread just when their average falls short.
        return xp.where(self.centred[0, 0] > 0, spread / (count - 1) * (1 + skew**2 / 2), 0)


def _recentre(
    count: int, first: np.ndarray | int, higher: np.ndarray, by: np.ndarray
) -> np.ndarray:
    """Sums of powers 2 to 4 of (x - by), from the sums of powers 1 to 4 of x."""
    second, third, fourth = higher
    return namespace(higher).array(
        [
            second - by * (2 * first - by * count),
            third - by * (3 * second - by * (3 * first - by * count)),
            fourth - by * (4 * third - by * (6 * second - by * (4 * first - by * count))),
        ]
    )


class Table(NamedTuple):
    """The statistics of all levels. Arrays are (levels, entries), or (levels, 1).

    `mean`, `variance` and `kurtosis` are those of one correction, and `error_variance` is the
    variance of its sample mean.
    """

    samples: np.ndarray
    cost: np.ndarray  # of one sample
    mean: np.ndarray
    variance: np.ndarray
    kurtosis: np.ndarray
    error_variance: np.ndarray
    fine_mean: np.ndarray
    fine_variance: np.ndarray
    fine_kurtosis: np.ndarray
    policy: Policy = POLICY  # by which they are judged
    may_jump: bool = False  # as in a sampler's `Traits`

    @classmethod
    def of(cls, levels: list[Moments], policy: Policy = POLICY) -> "Table":
        mean, variance, kurtosis = (
            np.stack([getattr(level, name) for level in levels], axis=1)
            for name in ("mean", "variance", "kurtosis")
        )
        return cls(
            np.array([[level.samples] for level in levels]),
            np.array([[level.cost / level.samples] for level in levels]),
            mean[0],
            variance[0],
            kurtosis[0],
            np.array([level.error_variance for level in levels]),
            mean[1],
            variance[1],
            kurtosis[1],
            policy,
        )

    def of_entries(self, entries: np.ndarray) -> "Table":
        """The table of just these entries."""
        by_entry = set(self._fields) - {"samples", "cost", "policy", "may_jump"}
        return self._replace(**{name: getattr(self, name)[:, entries] for name in by_entry})

    def has_fine_values(self) -> np.ndarray:
        """Whether each entry has any. Reverse mode differentiates the corrections alone."""
        return np.any((self.fine_mean != self.mean) | (self.fine_variance != self.variance), axis=0)

    def filled(self) -> "Table":
        """The table, with estimates from the corrections in place of any missing fine values."""
        has = self.has_fine_values()
        # Level 0 may step over all that a parameter acts on, so the largest variance stands in.
        variance = np.maximum.accumulate(self.variance, axis=0)
        return self._replace(
            fine_mean=np.where(has, self.fine_mean, self.mean.cumsum(axis=0)),
            fine_variance=np.where(has, self.fine_variance, variance),
        )

    def is_constant(self) -> bool:
        """Whether every sample on every level has had the same value."""
        return not self.variance.any() and not self.mean[1:].any()

    def consistency(self) -> np.ndarray:
        """|mean correction + mean fine below - mean fine| over three of its standard errors.

        The sum is the mean of the fine values below less that of this level's coarse values.
        The variance of the latter is bounded by the triangle inequality.
        """
        gap = np.abs(self.mean[1:] + self.fine_mean[:-1] - self.fine_mean[1:])
        coarse = (np.sqrt(self.variance[1:]) + np.sqrt(self.fine_variance[1:])) ** 2
        error = np.sqrt(coarse / self.samples[1:] + self.fine_variance[:-1] / self.samples[:-1])
        rounding = 1e-6 * np.abs(self.fine_mean[1:]) + np.finfo(float).tiny
        return np.vstack([np.zeros_like(self.mean[:1]), gap / (3 * error + rounding)])
