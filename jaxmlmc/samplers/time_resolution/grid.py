"""The times and the states at which the user's functions are read."""

import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support.types import PyTree
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise import bridge
from jaxmlmc.paths.pilot import pilot_paths
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.schemes.euler import Euler

# For some times, the start and the end of the step that holds each.
Steps = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# A JAX function of (sde, a part of the payoff, where).
Reading = Callable[[SDE, PyTree, PyTree], Array]
# The derivatives of a reading at `where`, for a numbered part, in some directions.
Slopes = Callable[[Reading, PyTree, int], Iterable[np.ndarray]]


_POLICY = POLICY.time_resolution
BLOCKS, UNSEEN = _POLICY.blocks, _POLICY.unseen


def mesh_of(times: np.ndarray) -> Steps:
    """The steps between these times.

    Beyond the last, steps have no length, so nothing is missed there.
    """

    def around(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        after, inside = np.minimum(times.searchsorted(t, "right"), len(times) - 1), t < times[-1]
        return np.where(inside, times[after - 1], t), np.where(inside, times[after], t)

    return around


def chord(times: PyTree, first: PyTree, last: PyTree) -> PyTree:
    """At t, the line through the values at a step's two ends. `times` is (t, left, right)."""
    t, left, right = times
    return bridge.interpolate(first, last, (t - left) / (right - left + (right == left)))


def _euler_paths(sde: SDE, payoff: Payoff, where: tuple[Array, Array]) -> Array:
    """Pilot states, (steps, paths, ...). Each step reads the SDE at the given share of t1."""
    shares, normals = where
    return pilot_paths(sde, Euler(), shares * sde.t1, normals.swapaxes(0, 1))[:, :-1].swapaxes(0, 1)


def _irregular(count: int) -> np.ndarray:
    """One point in each of so many equal cells of [0, 1]. No period can alias with them."""
    return (np.arange(count) + np.random.default_rng(0).uniform(0.05, 0.95, count)) / count


def _read(sde: SDE, payoff: Payoff, where: PyTree, reading: Reading) -> Array:
    return reading(sde, payoff, where)


class Grid:
    """A fine irregular grid of times, with pilot states for each block of it.

    Nothing is computed until it is asked for. `steps` are those of level 0, and `first_look` is the
    payoff's earliest date.
    """

    def __init__(
        self, sde: SDE, parts: Sequence[TracedPayoff], steps: int, first_look: float
    ) -> None:
        self.sde, self.parts, self.t1 = sde, parts, float(sde.t1)
        self.steps, self.first_look = steps, first_look

    def read(self, reading: Reading, where: PyTree, part: int = 0) -> np.ndarray:
        """Compile and evaluate `reading(sde, that part of the payoff, where)`."""
        found = tuned_jit(_read, "reading")(self.sde, self.parts[part], where, reading)
        return np.asarray(found, float)

    @functools.cached_property
    def width(self) -> int:
        """The work of reading the coefficients, beside that for a plain scalar SDE."""
        sde = self.sde
        entries = sde.x0.size * (sde.noise_shape[0] if sde.structure == "matrix" else 1)
        traces = structure_of(sde.drift), structure_of(sde.diffusion)
        products = sum(trace.multiplications for trace in traces) // _POLICY.multiplications
        return entries + max(products, int(sum(x.work for x in traces) // _POLICY.operations))

    @functools.cached_property
    def times(self) -> np.ndarray:
        count = np.clip(
            _POLICY.work >> (self.width - 1).bit_length(), _POLICY.points[0], _POLICY.points[1]
        )
        return _irregular(count) * self.t1

    @functools.cached_property
    def states(self) -> np.ndarray:
        """The states of the pilot paths, (blocks, paths, ...).

        One that overflows is put back at the start.
        """
        stride = int(np.clip(_POLICY.finer * self.steps // BLOCKS, 1, _POLICY.substeps))
        paths = max(_POLICY.paths[0], _POLICY.paths[1] // max(stride, self.width // 4))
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
        some = flat[..., :: -(-flat.shape[-1] // _POLICY.extreme_components)]
        typical = np.broadcast_to(
            np.arange(_POLICY.typical_states), (BLOCKS, _POLICY.typical_states)
        )
        chosen = np.hstack([typical, some.argmin(axis=1), some.argmax(axis=1)])
        weights = np.where(
            np.arange(chosen.shape[1]) < _POLICY.typical_states,
            1 / _POLICY.typical_states,
            _POLICY.extreme_weight,
        )
        return self.states[np.arange(BLOCKS)[:, None], chosen], weights

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The spread of the paths in each block, and exactly 0 if they agree.

        At first it is tiny, but nothing looks at the paths so early, so a later one stands in.
        """
        earliest = 1 + int(BLOCKS * self.first_look / self.t1 / 4)
        return (values - values[:, :1]).std(axis=1)[np.maximum(np.arange(BLOCKS), earliest)]
