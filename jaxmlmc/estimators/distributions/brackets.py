"""Closing in on quantiles.

A *bracket* is an interval that surely holds a quantile. Each stage estimates the distribution
function F at a few points in the bracket, and the next bracket is the part where F may equal q. The
error bar is that same range, so it assumes no density.

The law may have an *atom*: a single value with a chance of its own, such as an option's zero. To
find one exactly, two points of the grid are neighbouring floats around the likeliest place.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmlmc._support.types import ArrayLike
from jaxmlmc.estimators.distributions.family import Contract, Family
from jaxmlmc.estimators.distributions.stages import Answer, Stages
from jaxmlmc.estimators.tolerances import LOOSE
from jaxmlmc.policy import POLICY
from jaxmlmc.results.status import Status, Verdict

_POLICY = POLICY.distributions


def _in_the_tail(numbers: ArrayLike, value: ArrayLike) -> ArrayLike:
    """Whether a value lies beyond each point, on the side of the smaller chance.

    That side has the smaller rounding error and, under a weight, the smaller variance.
    """
    grid, is_upper = numbers
    return 1.0 * ((value > grid) == (is_upper > 0))


def _to_order(x: ArrayLike) -> np.ndarray:
    """The place of a float among all those of the paths' precision. XLA takes denormals for 0."""
    kind = np.finfo(jnp.result_type(float))
    bits = np.abs(np.asarray(x, kind.dtype)).view(f"i{kind.bits // 8}").astype(np.int64)
    return np.sign(x).astype(np.int64) * np.maximum(bits - (1 << kind.nmant) + 1, 0)


def _from_order(order: np.ndarray) -> np.ndarray:
    """The inverse of `_to_order`."""
    kind = np.finfo(jnp.result_type(float))
    bits = (np.abs(order) + (1 << kind.nmant) - 1).astype(f"i{kind.bits // 8}")
    return np.sign(order) * bits.view(kind.dtype).astype(float)


def _crossing(grid: np.ndarray, chances: np.ndarray, q: float, *, last: bool = False) -> float:
    """Where the line through noisy chances first or last rises to q. It may be beyond the grid."""
    if last:
        return -_crossing(-grid[::-1], -chances[::-1], -q)
    if not (reached := chances >= q).any() or reached[0]:
        return -np.inf if reached[0] else np.inf
    n = int(np.argmax(reached))
    return float(np.interp(q, chances[n - 1 : n + 1], grid[n - 1 : n + 1]))


def _may_be_atoms(grid: np.ndarray) -> np.ndarray:
    """Mark a bracket's ends, and the points that are next to another but for a few bits."""
    gaps = np.diff(_to_order(grid).astype(float), prepend=np.inf, append=-np.inf)
    is_close = gaps <= _POLICY.few_bits
    return is_close[:, :-1] | is_close[:, 1:]


class Curve(NamedTuple):
    """One stage's distribution function near one quantile."""

    q: float
    grid: np.ndarray
    chances: Answer
    tol: float  # of the chances

    def ends(self, margin: ArrayLike) -> np.ndarray:
        """The least and the greatest value whose chance is within `margin` of q."""
        grid, chances = self.grid, self.chances.value
        low = _crossing(grid, chances + margin, self.q)
        return np.array([low, _crossing(grid, chances - margin, self.q, last=True)])

    def margin(self, errors: float) -> np.ndarray:
        """How far each chance may be wrong: by its bias and so many standard errors."""
        return errors * self.chances.std_error + self.chances.bias

    def atom(self) -> float | None:
        """The value at which the chance rises between two neighbouring floats, if there is one."""
        rises = np.diff(self.chances.value) * (np.diff(_to_order(self.grid)) == 1)
        return self.grid[1 + rises.argmax()] if rises.max() > _POLICY.atom * self.tol else None

    def next_bracket(self, least_width: float) -> tuple[float, float]:
        """A bracket that ends on grid points, with room for the next stage's own errors."""
        grid = self.grid
        low, high = self.ends(self.margin(_POLICY.sure) + _POLICY.wide * self.tol)
        is_lost = low == np.inf or high == -np.inf
        step = max(_POLICY.lost_growth * np.ptp(grid), least_width) if is_lost else np.ptp(grid)
        # A time near zero would need very short steps, so zero is approached by stages.
        nears_zero = 0 < np.ptp(grid) / 2 < grid[0] < _POLICY.near_zero * step
        below = grid[0] / _POLICY.towards_zero if nears_zero else grid[0] - step
        low = grid[grid <= low].max(initial=below)
        high = grid[grid >= high].min(initial=grid[-1] + step)
        return min(low, high), max(low, high)


class Finding(NamedTuple):
    """What a stage tells of one quantile, or of each."""

    value: ArrayLike
    std_error: ArrayLike
    bias: ArrayLike
    reach: ArrayLike  # the error that the stage's own tolerance allows
    slip: ArrayLike  # about the integral of |chance - q| from the value to the quantile
    is_rough: ArrayLike  # whether the chance jumps nearby
    is_near_an_atom: ArrayLike  # of a known place

    @classmethod
    def of(cls, curve: Curve) -> "Finding":
        """Read a quantile off a curve. It is exact if q surely falls within an atom."""
        grid, atom, (low, high) = curve.grid, curve.atom(), curve.ends(curve.margin(_POLICY.sure))
        if atom is not None and grid[grid < atom][-1] <= low and high <= atom:
            return cls(atom, 0, 0, 0, 0, True, False)
        value = np.clip(curve.ends(0), grid[0], grid[-1]).mean()
        if atom is not None and low <= atom <= grid[grid >= min(high, grid[-1])][0]:
            value = atom
        radius = lambda margin: np.abs(curve.ends(margin) - value).max()
        if (wide := radius(curve.margin(_POLICY.wide))) == np.inf:
            return cls(value, np.inf, np.inf, np.inf, np.inf, atom is not None, False)
        # Among atoms, nothing is known of the shape between grid points.
        cell = np.clip(grid.searchsorted(value) - 1, 0, _POLICY.grid - 2)
        rise = np.diff(curve.chances.value)[cell]
        is_rough = atom is not None or rise > _POLICY.rough * curve.tol
        unknown = is_rough * np.diff(grid)[cell]
        noise = radius(_POLICY.wide * curve.chances.std_error)
        reach = np.abs(curve.ends(_POLICY.wide * curve.tol) - value).mean() / _POLICY.wide + unknown
        slip = (wide + unknown) * (curve.margin(_POLICY.wide).max() + is_rough * rise) / 2
        std_error, bias = noise / _POLICY.wide, wide - noise + unknown
        return cls(value, std_error, bias, reach, slip, is_rough, atom is not None)


class Brackets:
    """A bracket for each q, and the tolerance of the chances in it. `narrow` runs a stage."""

    def __init__(self, contract: Contract, q: np.ndarray, stages: Stages) -> None:
        self.q, self.stages, self.tail = q, stages, np.minimum(q, 1 - q)
        blank = self._numbers(np.zeros((len(q), _POLICY.grid)))
        self.family = Family(contract, _in_the_tail, blank, stages.options.choices)
        self.samples = np.clip(_POLICY.tail_samples / self.tail.min(), *_POLICY.pilot_samples)
        self.low, self.high = self._first_brackets()
        self.tol, self.stalls = _POLICY.first_tolerance * self.tail, np.zeros(len(q), int)
        self.min_level = 0
        self.found = Finding(*np.zeros((len(Finding._fields), len(q))))

    def _numbers(self, grid: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(grid, 1.0 * (self.q > 0.5)[:, None]))

    def _below(self, tails: np.ndarray) -> np.ndarray:
        """The distribution function, from the means of `_in_the_tail`."""
        return np.where(self.q[:, None] > 0.5, 1 - tails, tails)

    def _pilot(self, grid: np.ndarray) -> np.ndarray:
        """The distribution function of the pilot's paths."""
        return self._below(self.family.pilot(self._numbers(grid), self.samples))

    def _sampled(self, q: ArrayLike, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The pilot's own quantiles in (low, high], to the last bit."""
        low, high, rows = _to_order(low), _to_order(high), np.arange(len(low))
        while np.any(high - 1 > low):
            step = np.maximum(high // (_POLICY.grid + 1) - low // (_POLICY.grid + 1), 1)
            grid = np.minimum(
                low[:, None] + step[:, None] * np.arange(1, _POLICY.grid + 1), high[:, None]
            )
            short = (self._pilot(_from_order(grid)) < q[:, None]) & (grid < high[:, None])
            edges, count = np.column_stack([low, grid, high]), short.cumprod(axis=1).sum(axis=1)
            low, high = edges[rows, count], edges[rows, count + 1]
        return _from_order(high)

    def _first_brackets(self) -> tuple[np.ndarray, np.ndarray]:
        largest = np.finfo(jnp.result_type(float)).max / 16  # with room to subtract
        far = np.full(len(self.q), largest)
        ends = lambda: [self._sampled(self.q + side * self.tail / 2, -far, far) for side in (-1, 1)]
        low, high = ends()
        if self.family.regrade(self._numbers(np.linspace(low, high, _POLICY.grid, axis=1))):
            low, high = ends()
        return _from_order(_to_order(low) - 1), high

    def _grid(self) -> np.ndarray:
        """Evenly spaced points, and two around the pilot's median in the bracket.

        An atom that has most of the bracket's mass is that median.
        """
        even = np.linspace(self.low, self.high, _POLICY.grid - 2, axis=1)
        ends = self._pilot(np.column_stack([even, self.low, self.high]))[:, -2:]
        atom = _to_order(self._sampled(ends.mean(axis=1), self.low, self.high))
        return _from_order(np.sort(np.column_stack([_to_order(even), atom - 1, atom]), axis=1))

    @property
    def answer(self) -> Answer:
        return Answer(*self.found[:3])

    def narrow(self, wanted: np.ndarray, *, minds_gaps: bool = True) -> None:
        """Run one stage, for the quantiles that are `wanted`.

        The others keep their answers. So does one that the stage left worse, if the stage was cut
        short or only went to look for an atom. If it `minds_gaps`, a bracket that has stopped
        narrowing ends the stages.
        """
        grid, tol, old = self._grid(), np.where(wanted, self.tol, LOOSE), self.found
        tails = self.stages.run(
            self.family, self._numbers(grid), tol[:, None], self.min_level, _may_be_atoms(grid)
        )
        chances = (Answer(*row) for row in zip(self._below(tails.value), *tails[1:]))
        curves = list(map(Curve, self.q, grid, chances, self.tol))
        found = Finding(*np.transpose([*map(Finding.of, curves)]))
        # An atom may move with the level, and a narrow grid shows nothing of one that is outside.
        levels = len(self.stages.last.levels.samples)
        if np.any(found.is_rough * wanted) and levels > _POLICY.rough_levels:
            self.min_level = levels - 2
        if self.stages.count > 1:
            is_spare = (old.reach <= self.stages.allowed(self.answer)) & minds_gaps
            is_worse = found.std_error + found.bias > old.std_error + old.bias
            wanted = wanted & ~(is_worse & (is_spare | self.stages.has_failed))
        self.found = Finding(*np.where(wanted, found, old))
        self.stages.require_precision(self.answer)
        nearest = np.abs(grid.T - self.found.value).argmin(axis=0)
        self.entries = _POLICY.grid * np.arange(len(grid)) + nearest
        self._close_in(curves, wanted, minds_gaps)

    def _close_in(self, curves: list[Curve], wanted: np.ndarray, minds_gaps: bool) -> None:
        """Take the next brackets, and count the stages in which each has hardly changed."""
        widths, allowed = self.high - self.low, self.stages.allowed(self.answer)
        brackets = np.transpose([*map(Curve.next_bracket, curves, allowed)])
        self.low, self.high = np.where(wanted, brackets, [self.low, self.high])
        self.narrowed = (self.high - self.low) / np.where(widths > 0, widths, np.inf)
        self.stalls = (self.stalls + 1) * (wanted & (np.abs(self.narrowed - 1) < _POLICY.unchanged))
        if minds_gaps and self.stalls.max() >= _POLICY.stalls and not self.stages.has_failed:
            n = self.stalls.argmax()
            self.stages.failure = Verdict(
                Status.UNSETTLED,
                f"The distribution has almost no mass between {self.low[n]:.6g} and "
                f"{self.high[n]:.6g}, where its chance is q = {self.q[n]:g}.",
            )

    def aim(self, allowed: np.ndarray) -> None:
        """Set the next tolerances, in even strides towards those that give these errors."""
        reach = np.where(np.isfinite(self.found.reach), self.found.reach, 0)
        excess = np.maximum(reach / (_POLICY.margin * allowed), 1)
        strides = np.maximum(np.ceil(np.log(excess) / np.log(_POLICY.shrinking)), 1)
        tighter = self.tol / np.maximum(
            excess / _POLICY.shrinking ** (strides - 1), np.minimum(excess, 2)
        )
        # Around a jump, a bracket narrows without more samples.
        self.tol = np.where((self.found.is_rough > 0) & (self.narrowed < 0.5), self.tol, tighter)
