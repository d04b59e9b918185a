"""Finding the shifts of a normal vector that make a rare payoff common, in NumPy.

A payoff may be a bare indicator, with no gradient and no sample that meets it. So the noise is
first inflated until some do. It is then cooled in stages, while a population follows the event, as
in Au and Beck's subset simulation. The cross-entropy method fits a mixture to that population.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmlmc.policy import POLICY

# (shifts, the scale of fresh noise) -> (sizes of the payoff's entries, normals), a row for a path.
Explore = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


_POLICY = POLICY.drift_search
_INFLATIONS = _POLICY.inflation ** np.arange(_POLICY.inflations)


class Mixture(NamedTuple):
    """A mixture of shifted standard normal laws."""

    shifts: np.ndarray  # (drifts, dimensions)
    shares: np.ndarray

    def log_ratios(self, normals: np.ndarray) -> np.ndarray:
        """The logarithm of each part's density over the standard normal one, (paths, drifts)."""
        return normals @ self.shifts.T - (self.shifts**2).sum(axis=1) / 2 + np.log(self.shares)

    def responsibilities(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each part's share in each path, and the log of the whole mixture's ratio."""
        logs = self.log_ratios(normals)
        parts = np.exp(logs - logs.max(axis=1, keepdims=True))
        total = parts.sum(axis=1)
        return parts / total[:, None], logs.max(axis=1) + np.log(total)


def _effective(weights: np.ndarray) -> np.ndarray:
    """The effective number of paths, down the first axis."""
    weights = weights / np.maximum(weights.max(axis=0), 1e-300)
    return weights.sum(axis=0) ** 2 / np.maximum((weights**2).sum(axis=0), 1e-300)


def _clusters(normals: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Means and counts, by expectation-maximisation from the paths that are least alike."""
    units = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    likeness = [units @ units[0]]
    while len(likeness) < _POLICY.seeds:
        likeness.append(units @ units[np.argmin(np.max(likeness, axis=0))])
    parts = 1.0 * (np.argmax(likeness, axis=0)[:, None] == np.arange(_POLICY.seeds))
    for _ in range(_POLICY.fits):
        parts = parts[:, parts.sum(axis=0) >= 1]
        means, counts = parts.T @ normals / parts.sum(axis=0)[:, None], parts.sum(axis=0)
        parts = Mixture(means / variance**0.5, counts).responsibilities(normals / variance**0.5)[0]
    return means, counts / variance


def _merged(means: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """The means, with those merged that are close, or that only their noise sets apart."""
    while len(means) > 1:
        noise = _POLICY.repeats * means.shape[1] * (1 / counts + 1 / counts[:, None])
        gaps = ((means - means[:, None]) ** 2).sum(axis=-1) / (
            1 + np.minimum(noise, _POLICY.noisiest)
        )
        np.fill_diagonal(gaps, np.inf)
        if gaps.min() > 1 and len(means) <= most:
            break
        pair = list(np.unravel_index(gaps.argmin(), gaps.shape))
        mean, count = np.average(means[pair], 0, counts[pair]), counts[pair].sum()
        means = np.vstack([np.delete(means, pair, 0), mean])
        counts = np.append(np.delete(counts, pair), count)
    return means


def _translates(normals: np.ndarray, means: np.ndarray, blocks: int) -> np.ndarray:
    """Copies of a few drifts that end at every block, for an escape that may come at any time.

    There are too many to fit one by one, so each drift is fitted to all its copies' paths at once.
    """
    means, margin = means.reshape(len(means), blocks, -1), blocks // _POLICY.early_share
    late = means[:, -margin:].sum(axis=1)
    chosen = [np.argmax((late**2).sum(axis=1))]
    while len(chosen) < min(_POLICY.sides, 2 * late.shape[1]):
        chosen.append(np.argmin(np.max(late @ late[chosen].T, axis=1)))
    drifts = np.pad(means[chosen], [(0, 0), (margin, blocks), (0, 0)])
    windows = np.arange(margin + blocks)[:, None] + np.arange(blocks)  # of a drift, for each copy
    copies = lambda: drifts[:, windows].reshape(-1, normals.shape[1])
    shares = np.ones((len(drifts), len(windows)))
    for _ in range(_POLICY.fits):
        parts = Mixture(copies(), shares.ravel()).responsibilities(normals)[0]
        sums = (parts.T @ normals).reshape(*shares.shape, blocks, -1)
        shares = parts.sum(axis=0).reshape(shares.shape)
        totals, counts = np.zeros_like(drifts), np.full_like(drifts, blocks)
        for copy, window in enumerate(windows):
            totals[:, window] += sums[:, copy]
            counts[:, window] += shares[:, copy, None, None]
        drifts, shares = totals / counts, shares + 1
    return copies()[(shares.sum(axis=1) > _POLICY.used * len(windows)).repeat(len(windows))]


class Search:
    """One search, over drifts that are constant in each of some blocks of time."""

    def __init__(self, explore: Explore, blocks: int, motions: int, plain_share: float) -> None:
        self.explore, self.blocks, self.dimensions = explore, blocks, blocks * motions
        self.plain_share, self.rng = plain_share, np.random.default_rng(0)

    def _normals(self) -> np.ndarray:
        return self.rng.standard_normal((_POLICY.paths, self.dimensions), np.float32)

    def _tempered(self, units: np.ndarray, inflation: float) -> np.ndarray:
        """Sizes flatten as the normal law does, or a side that pays much would hide the rest."""
        return self.explore(inflation * units, 0)[0] ** inflation**-2

    def _inflated(self) -> list[tuple[int, float]]:
        """Some entries, the rarest among them, each with the least inflation that shows it."""
        found = np.array([_effective(self._tempered(self._normals(), s)) for s in _INFLATIONS])
        common = found >= _POLICY.enough * _POLICY.paths
        needed = np.where(common.any(axis=0), common.argmax(axis=0), found.argmax(axis=0))
        ranked = [n for n in np.lexsort((found[0], -needed)) if found[:, n].any()]
        places = np.linspace(0, len(ranked) - 1, min(len(ranked), _POLICY.entries)).astype(int)
        return [(ranked[n], _INFLATIONS[needed[ranked[n]]]) for n in places]

    def _cooled(self, entry: int, inflation: float) -> list[tuple[np.ndarray, float]]:
        """Normals drawn in proportion to the entry's size, and their variance: warm, then cold."""
        size = lambda units, inflation: self._tempered(units, inflation)[:, entry]
        units, stride, fall = self._normals(), _POLICY.stride, _POLICY.cooling
        found: list[tuple[np.ndarray, float]] = []
        weights = sizes = size(units, inflation)
        for _ in range(_POLICY.stages):
            if not weights.any():
                break
            chosen = self.rng.choice(_POLICY.paths, _POLICY.paths, p=weights / weights.sum())
            units, sizes = units[chosen], sizes[chosen]
            for _ in range(_POLICY.moves):  # Crank-Nicolson's proposal keeps the normal law
                moved = (1 - stride**2) ** 0.5 * units + stride * self._normals()
                accepted = (after := size(moved, inflation)) > self.rng.random(
                    _POLICY.paths
                ) * sizes
                units[accepted], sizes[accepted] = moved[accepted], after[accepted]
                stride = min(1.0, stride * float(np.exp(accepted.mean() - _POLICY.acceptance)))
            if inflation >= _POLICY.warm or not found:
                found = [(units * inflation, inflation**2)]
            if inflation == 1:
                return [*found, (units, 1)]
            for fall in fall ** (0.5 ** np.arange(-1.0, 4)):  # noqa: B020
                cooler = max(1.0, inflation * float(fall))
                if (
                    _effective(weights := (after := size(units, cooler)) / sizes)
                    > _POLICY.survivors * _POLICY.paths
                ):
                    break
            inflation, sizes = cooler, after
        return found

    def _refitted(self, mixture: Mixture, entries: list[int]) -> tuple[Mixture, float]:
        """One step of the cross-entropy method, and how good the mixture was before it.

        Flatter shares than the method's own protect the lesser sides.
        """
        drawn = (
            self.rng.choice(len(mixture.shares), _POLICY.paths, p=mixture.shares)
            for _ in range(_POLICY.refit_batches)
        )
        sizes, normals = map(
            np.concatenate, zip(*(self.explore(mixture.shifts[n], 1) for n in drawn))
        )
        parts, log_ratio = mixture.responsibilities(normals)
        weights = sizes[:, entries] * np.exp(log_ratio.min() - log_ratio)[:, None]
        quality = _effective(weights).min() / len(weights)
        weights = (weights / np.maximum(weights.sum(axis=0), 1e-300)).sum(axis=1)[:, None] * parts
        masses, counts = weights.sum(axis=0)[1:], _effective(weights)[1:]
        means = weights.T[1:] @ normals / np.maximum(masses, 1e-300)[:, None]
        trust = (counts / (counts + 2 * self.dimensions))[:, None]
        shifts = trust * means + (1 - trust) * mixture.shifts[1:]
        return self._with_plain(
            shifts, np.sqrt(masses) + _POLICY.least_share * np.sqrt(masses.max() or 1)
        ), quality

    def _with_plain(self, shifts: np.ndarray, sizes: np.ndarray) -> Mixture:
        shares = np.append(self.plain_share, (1 - self.plain_share) * sizes / sizes.sum())
        return Mixture(np.vstack([np.zeros(self.dimensions), shifts]), shares)

    def _polished(self, shifts: np.ndarray, entries: list[int]) -> tuple[Mixture, float]:
        mixture = self._with_plain(shifts, np.ones(len(shifts)))
        for _ in range(_POLICY.refits):
            mixture, quality = self._refitted(mixture, entries)
        return mixture, quality

    def mixture(self) -> Mixture:
        """The mixture that was found. Its first shift is zero.

        That is its only one if no path has met the event.
        """
        starts = self._inflated()
        populations = [normals for start in starts for normals in self._cooled(*start)]
        if not populations:
            return Mixture(np.zeros((1, self.dimensions)), np.ones(1))
        means, counts = map(np.concatenate, zip(*(_clusters(*x) for x in populations)))
        shifts, entries = _merged(means, counts, _POLICY.seeds - 1), [entry for entry, _ in starts]
        mixture, quality = self._polished(shifts, entries)
        if quality > _POLICY.good or self.blocks < _POLICY.early_share:
            return mixture
        cold = next((x for x, variance in populations if variance == 1), populations[0][0])
        other, better = self._polished(_translates(cold, shifts, self.blocks), entries)
        return other if better > quality else mixture
