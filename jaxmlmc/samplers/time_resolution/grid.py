"""The times and the states at which a scan reads the user's functions."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge
from jaxmlmc.paths.pilot import pilot_paths
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.schemes.euler import Euler

# For some times, the start and the end of the step that holds each.
Steps = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# A JAX function of (sde, a part of the payoff, where).
Reading = Callable[[SDE, Any, Any], Array]
# The derivatives of a reading at `where`, for a numbered part, in some directions.
Slopes = Callable[[Reading, Any, int], Iterable[np.ndarray]]

BLOCKS = 2**10  # of the grid. Each has its own pilot states.
UNSEEN = 0.25  # of a function's effect: a mesh that misses more has not seen it at all

_FEWEST_POINTS, _MOST_POINTS, _WORK = 2**12, 2**16, 2**19
_FEWEST_PATHS, _MOST_PATHS = 32, 256
_TYPICAL, _EXTREME_COMPONENTS, _EXTREME_WEIGHT = 6, 4, 0.02


def mesh_of(times: np.ndarray) -> Steps:
    """Beyond the last time, steps have no length, so nothing is missed there."""

    def around(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        after, inside = np.minimum(times.searchsorted(t, "right"), len(times) - 1), t < times[-1]
        return np.where(inside, times[after - 1], t), np.where(inside, times[after], t)

    return around


def chord(times: Any, first: Any, last: Any) -> Any:
    """At t, the line through the values at a step's two ends. `times` is (t, left, right)."""
    t, left, right = times
    return bridge.interpolate(first, last, (t - left) / (right - left + (right == left)))


def _euler_paths(sde: SDE, payoff: Payoff, where: tuple[Array, Array]) -> Array:
    """(steps, paths, ...), with the coefficients of each step read at the given share of t1."""
    shares, normals = where
    return pilot_paths(sde, Euler(), shares * sde.t1, normals.swapaxes(0, 1))[:, :-1].swapaxes(0, 1)


def _irregular(count: int) -> np.ndarray:
    """One point in each of so many equal cells of [0, 1]. No period can alias with them."""
    return (np.arange(count) + np.random.default_rng(0).uniform(0.05, 0.95, count)) / count


def _read(sde: SDE, payoff: Payoff, where: Any, reading: Reading) -> Array:
    return reading(sde, payoff, where)


class Grid:
    """Nothing is computed until it is asked for. `first_look` is the payoff's earliest date."""

    def __init__(
        self, sde: SDE, parts: Sequence[TracedPayoff], steps: int, first_look: float
    ) -> None:
        self.sde, self.parts, self.t1 = sde, parts, float(sde.t1)
        self.steps, self.first_look = steps, first_look

    def read(self, reading: Reading, where: Any, part: int = 0) -> np.ndarray:
        found = tuned_jit(_read, "reading")(self.sde, self.parts[part], where, reading)
        return np.asarray(found, float)

    @functools.cached_property
    def width(self) -> int:
        """The work of reading the coefficients, beside that for a plain scalar SDE."""
        sde = self.sde
        entries = sde.x0.size * (sde.noise_shape[0] if sde.structure == "matrix" else 1)
        functions = sde.drift, sde.diffusion
        return entries + sum(structure_of(f).multiplications for f in functions) // 64

    @functools.cached_property
    def times(self) -> np.ndarray:
        count = np.clip(_WORK >> (self.width - 1).bit_length(), _FEWEST_POINTS, _MOST_POINTS)
        return _irregular(count) * self.t1

    @functools.cached_property
    def states(self) -> np.ndarray:
        """The states of the pilot paths, (blocks, paths, ...). One that overflows is put back at the start."""
        stride = int(np.clip(4 * self.steps // BLOCKS, 1, 16))  # stable wherever level 0 is
        paths = max(_FEWEST_PATHS, _MOST_PATHS // max(stride, self.width // 4))
        shape = (stride * BLOCKS, paths, *self.sde.noise_shape)
        normals = np.random.default_rng(1).standard_normal(shape, np.float32)
        states = self.read(_euler_paths, (_irregular(len(normals)), normals))[::stride]
        return np.where(np.isfinite(states), states, self.sde.x0)

    @functools.cached_property
    def state_spread(self) -> np.ndarray:
        return self.spread(self.states)

    @functools.cached_property
    def probes(self) -> tuple[np.ndarray, np.ndarray]:
        """A few of those states for each block, and their weights: typical ones, then extremes."""
        flat = self.states.reshape(*self.states.shape[:2], -1)
        some = flat[..., :: -(-flat.shape[-1] // _EXTREME_COMPONENTS)]
        typical = np.broadcast_to(np.arange(_TYPICAL), (BLOCKS, _TYPICAL))
        chosen = np.hstack([typical, some.argmin(axis=1), some.argmax(axis=1)])
        weights = np.where(np.arange(chosen.shape[1]) < _TYPICAL, 1 / _TYPICAL, _EXTREME_WEIGHT)
        return self.states[np.arange(BLOCKS)[:, None], chosen], weights

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The spread of the paths in each block, and exactly 0 if they agree.

        At first it is tiny, but nothing looks at the paths so early, so a later one stands in.
        """
        earliest = 1 + int(BLOCKS * self.first_look / self.t1 / 4)
        return (values - values[:, :1]).std(axis=1)[np.maximum(np.arange(BLOCKS), earliest)]
