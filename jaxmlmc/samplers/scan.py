"""What a mesh misses of a problem's dependence on time.

A mesh sees the coefficients only at its own points, so a knot, a pulse or a period can leave no
trace in the corrections of many levels. Here they are read on a fine irregular grid instead, at
states that pilot paths visit, and compared with what the mesh's points would suggest.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc import bridge
from jaxmlmc.payoffs.boundaries import Bounded
from jaxmlmc.payoffs.observed import Observed
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.stopped import Stopped
from jaxmlmc.samplers.protocol import Missed
from jaxmlmc.sde import SDE
from jaxmlmc.support.compiling import tuned, unseen
from jaxmlmc.support.jaxprs import reads_first

# For some times, the start and the end of the step that holds each.
Mesh = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# The derivative of `read(sde, payoff, where)` in each of some directions, given `read` and `where`.
Slopes = Callable[[Callable[..., Array], Any], Iterable[np.ndarray]]

_POINTS, _FEWEST_POINTS, _FLOATS = 2**16, 2**12, 2**22
_BLOCKS = 2**10  # of the grid. Each has its own pilot states, and is summed on the device.
_PATHS, _STATES = 32, 8  # pilot paths, and those at which coefficients are read
_UNSEEN = 0.25  # of a coefficient: a mesh that misses more has not seen it at all
_FAR = 4.0  # spreads, beyond which a boundary's position hardly matters


def _pilot(sde: SDE, normals: Array, signature: str) -> Array:
    """Euler paths, (steps, paths, ...). Their times are irregular, so no period can alias."""
    h = sde.t1 / len(normals)

    def step(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        t, dw = inputs[0] * h, jnp.sqrt(h) * sde.correlation.mix(inputs[1])
        return x + sde.a(t, x) * h + sde.apply(sde.b(t, x), dw), x

    times = np.arange(len(normals)) + np.random.default_rng(0).random(len(normals))
    path = lambda normals: jax.lax.scan(step, jnp.asarray(sde.x0), (times, normals))[1]
    return jax.vmap(path, 1, 1)(normals)


def _rates(sde: SDE, t: Array, x: Array, mixing: Array) -> Array:
    """(3, d): each component's drift, its variance, and its covariance with a mix of them all."""
    b = sde.b(t, x)
    variance = jnp.sum(b * b, axis=-1) if sde.structure == "matrix" else b * b
    return jnp.stack([sde.a(t, x), variance, sde.covary(b, mixing)]).reshape(3, -1)


def _chord(t: Any, left: Any, right: Any, first: Any, last: Any) -> Any:
    """A step of no length stands for a time that is resolved."""
    return bridge.interpolate(first, last, (t - left) / (right - left + (right == left)))


class Grid(NamedTuple):
    """The scan's times beside a mesh. Times are (blocks, points)."""

    t: Any
    left: Any
    right: Any
    states: Any  # (blocks, states, ...)
    mixing: Any  # (blocks, ...)


def _gaps(sde: SDE, payoff: Payoff, grid: Grid, signature: str = "") -> Array:
    """Each block's mean of the rates, of what freezing them loses, and of what chords lose.

    The shape is (3, blocks, states, 3, d).
    """

    def one(t: Array, left: Array, right: Array, x: Array, mixing: Array) -> Array:
        now, first, last = (_rates(sde, s, x, mixing) for s in (t, left, right))
        return jnp.stack([now, now - first, now - _chord(t, left, right, first, last)])

    over_times = lambda *block: jax.vmap(one, (0, 0, 0, None, None), -1)(*block).mean(axis=-1)
    over_states = jax.vmap(over_times, (None, None, None, 0, None), 1)
    return jax.vmap(over_states, out_axes=1)(*grid)


def _defect(frozen: np.ndarray, chord: np.ndarray) -> np.ndarray:
    """The worst error of a running integral over the blocks, for the mean state.

    Freezing a smooth coefficient makes a regular error, which the corrections show. Chords make
    none of that order, but at a jump at least a quarter of what freezing does.
    """
    worst = lambda gap: (
        np.abs(np.nan_to_num(gap).cumsum(axis=0)).max(axis=0).mean(axis=0) / len(gap)
    )
    return np.minimum(worst(frozen), 4 * worst(chord))


def _own_shares(found: np.ndarray) -> np.ndarray:
    """From `_gaps`: the share of each rate's whole effect that the mesh misses."""
    whole = np.abs(np.nan_to_num(found[0])).mean(axis=(0, 1))
    return _defect(*found[1:]) / np.where(whole > 0, whole, np.inf)


def _positions(sde: SDE, payoff: Bounded, t: Array, signature: str = "") -> Array:
    moving = (boundary for boundary in payoff.boundaries if boundary.moves)
    return jnp.stack([jax.vmap(boundary.at)(t) for boundary in moving])


def _monitored(payoff: Payoff, states: Array, signature: str) -> Array:
    return jax.vmap(jax.vmap(payoff.monitor))(states)


def _changes(payoff: Stopped, t: Array, x: Array, signature: str) -> Array:
    values = jax.vmap(lambda t: payoff.value(t, x).ravel())(t)
    return jnp.abs(jnp.diff(values, axis=0))


def _spread(samples: np.ndarray) -> np.ndarray:
    """Over axis 1. It is exactly zero if they are equal."""
    return (samples - samples[:, :1]).std(axis=1)


def _crowding(dates: np.ndarray, mesh: Mesh, t1: float) -> float:
    """The root of the longest time between two dates that the mesh takes in half a step or less.

    The path's move in that time has the skew of a whole step, so corrections grow until steps
    are as short. This is that move's size beside the whole path's.
    """
    dates = np.unique(np.append(dates, 0))
    left, right = mesh((dates[:-1] + dates[1:]) / 2)
    spans = np.diff(dates)
    return math.sqrt(spans[1.001 * spans < right - left].max(initial=0) / t1)


class Scan:
    """One problem's dependence on time. What ignores t is never evaluated."""

    def __init__(self, sde: SDE, payoff: Payoff, steps: int, signature: str) -> None:
        self.sde, self.payoff = unseen((sde, payoff))
        self.steps, self.signature, self.t1 = steps, signature, float(sde.t1)
        reads_t = lambda call: reads_first(call.function, *call.shapes)
        self.coefficients = any(map(reads_t, sde.calls()))
        self.boundaries = isinstance(payoff, Bounded) and any(b.moves for b in payoff.boundaries)
        self.dates = np.asarray(payoff.times, float) if isinstance(payoff, Observed) else None
        self.exit_value = isinstance(payoff, Stopped) and reads_t(payoff.calls(sde)[0])

    def run(self, function: Callable[..., Array], *arguments: Any) -> np.ndarray:
        return np.asarray(tuned(function, "signature")(*arguments, self.signature), float)

    @functools.cached_property
    def times(self) -> np.ndarray:
        """One at random in each of many equal cells; fewer if the SDE is wide."""
        width = self.sde.x0.size * (
            self.sde.noise_shape[0] if self.sde.structure == "matrix" else 1
        )
        count = np.clip(_FLOATS // _STATES >> (width - 1).bit_length(), _FEWEST_POINTS, _POINTS)
        return (np.arange(count) + np.random.default_rng(1).uniform(0.05, 0.95, count)) * (
            self.t1 / count
        )

    @functools.cached_property
    def pilot(self) -> np.ndarray:
        """States, (blocks, paths, ...). One that has overflowed is put back at the start."""
        stride = int(np.clip(4 * self.steps // _BLOCKS, 1, 16))
        shape = (stride * _BLOCKS, _PATHS, *self.sde.noise_shape)
        states = self.run(_pilot, self.sde, np.random.default_rng(2).standard_normal(shape))
        return np.where(np.isfinite(states), states, self.sde.x0)[::stride]

    def spread(self, states: np.ndarray) -> np.ndarray:
        """Of the paths in each block. Nothing looks at them early, when it is still tiny."""
        first = self.t1 if self.dates is None else self.dates[self.dates > 0].min(initial=self.t1)
        return _spread(states)[
            np.maximum(np.arange(_BLOCKS), int(1 + _BLOCKS * first / self.t1 / 4))
        ]

    def grid(self, mesh: Mesh) -> Grid:
        spread = self.spread(self.pilot)
        mixing = 1 / np.where(spread > 0, spread, np.inf) / self.sde.x0.size
        times = (array.reshape(_BLOCKS, -1) for array in (self.times, *mesh(self.times)))
        return Grid(*times, self.pilot[:, :_STATES], mixing)

    def missed(self, mesh: Mesh) -> Missed:
        """The sum over everything that depends on time."""
        spread, size = self._of_coefficients(mesh) if self.coefficients else (0.0, 0.0)
        if self.dates is not None:
            spread += _crowding(self.dates, mesh, self.t1)
        if self.boundaries:
            spread += self._of_boundaries(mesh)
        if self.exit_value and mesh(np.zeros(1))[1][0] > self._early_date:
            spread = np.inf
        return Missed(spread, size)

    def missed_by_slopes(self, mesh: Mesh, slopes: Slopes, count: int) -> np.ndarray:
        """For each of `count` directions in the parameters, the share of its effect that is missed."""
        shares = np.zeros(count)
        if self.coefficients:
            shares += [_own_shares(found).max() for found in slopes(_gaps, self.grid(mesh))]
        if self.boundaries:
            t, (left, right) = self.times, mesh(self.times)
            found = slopes(_positions, np.concatenate([t, left, right]))
            for i, (now, first, last) in enumerate(np.split(each, 3, axis=1) for each in found):
                lost = np.abs(now - _chord(t, left, right, first, last)).sum()
                shares[i] += lost / (np.abs(now).sum() or np.inf)
        return np.where(shares > _UNSEEN, np.inf, 2 * shares)

    def _of_coefficients(self, mesh: Mesh) -> tuple[float, float]:
        """A mean or a variance that is wrong by a share of the state's spread moves the payoff's
        mean by at most about that share of its own. Without noise, sizes stand in for spreads.
        """
        found = self.run(_gaps, self.sde, self.payoff, self.grid(mesh))
        spread = self.spread(self.pilot).reshape(_BLOCKS, 1, 1, -1)
        units = np.where(spread > 0, spread, np.inf) ** np.array([1, 2, 1])[:, None]
        shares, own = _defect(*(found[1:] * self.t1 / units)), _own_shares(found)
        noisy = (spread > 0).any(axis=(0, 1, 2))
        if np.any((own > _UNSEEN) & ((shares > _UNSEEN) | ~noisy)):
            return np.inf, np.inf
        return shares[0].max() + shares[1:].max(), 4 * np.max(own * ~noisy)

    def _of_boundaries(self, mesh: Mesh) -> float:
        """Chords lose an area, and whatever lies beyond both their ends. Jumps count as dates."""
        y = self.run(_monitored, self.payoff, self.pilot)
        centre, spread = y.mean(axis=1), self.spread(y)
        unit = np.where(spread > 0, spread, np.ptp(centre) or 1.0)
        centre, unit = (np.repeat(array, len(self.times) // _BLOCKS) for array in (centre, unit))
        t, (left, right) = self.times, mesh(self.times)
        positions = [self.run(_positions, self.sde, self.payoff, s) for s in (t, left, right)]
        now, first, last = (np.clip((at - centre) / unit, -_FAR, _FAR) for at in positions)
        beyond = now - np.clip(now, np.minimum(first, last), np.maximum(first, last))
        if np.abs(beyond).max() > 1:
            return np.inf
        moved = np.diff(positions[0], axis=1) != 0
        jumps = t[1:][(moved & (np.abs(np.diff(now, axis=1)) > 0.05)).any(axis=0)]
        area = np.abs(now - _chord(t, left, right, first, last)).mean(axis=1).sum()
        return area + np.abs(beyond).max() + _crowding(jumps, mesh, self.t1)

    @functools.cached_property
    def _early_date(self) -> float:
        """When an entry of g has made half of all its change. Exits crowd into a first step."""
        t = self.t1 * np.append(0, 2.0 ** np.linspace(-16, 0, 129)[:-1])
        made = np.nan_to_num(self.run(_changes, self.payoff, t, np.asarray(self.sde.x0))).cumsum(0)
        return t[1:][(made > made[-1] / 2).any(axis=1)].min(initial=self.t1)
