"""The times of level 0. Each finer level splits every one of its steps evenly."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.settings import x64_enabled
from jaxmlmc._support.tree import Node, Spec
from jaxmlmc._support.types import ArrayLike, Index, Numbers, Scalar

Times = Callable[[Any], Any]  # the time after so many fine steps

# Beyond this, float32 cannot tell the times of consecutive steps apart.
MAX_STEPS = 2**24
SAME = 1e-6  # of its size, by which rounding in float32 may have moved a time
_SAME_UNDER_X64 = 1e-12


class Mesh(Node):
    """`split` is the number of a level's steps in each step of level 0. It may be traced."""

    steps: int

    def time(self, n: Index, split: Index) -> ArrayLike:
        """The time after n steps, in NumPy or JAX.

        An instant must be the same float on every level. Otherwise rounding could put a jump of
        a coefficient before it on one and after it on the next, and the sum would not telescope.
        """
        raise NotImplementedError

    def lengths(self, split: Index) -> Callable[[Index], Scalar]:
        """A function from n to the length of step n. What is common to all is computed once."""
        raise NotImplementedError

    def place(self, t: Scalar) -> ArrayLike:
        """The number of level 0's steps before t, with its fraction."""
        raise NotImplementedError

    def points(self) -> np.ndarray:
        """Level 0's times, on the host."""
        raise NotImplementedError

    def continued(self, steps: int) -> "Mesh":
        """The same mesh, which beyond its end goes on with steps of 1 / `steps` of its length."""
        raise NotImplementedError

    def around(self, t: np.ndarray, split: int) -> tuple[np.ndarray, np.ndarray]:
        """On the host, the ends of the step that holds each t, as the paths' own floats."""
        n = np.minimum(np.floor(self.place(t) * split).astype(int), self.steps * split - 1)
        return self.time(n, split).astype(float), self.time(n + 1, split).astype(float)


def _ratio(above: Index, below: Index, xp: ModuleType) -> Scalar:
    """A true division in the paths' precision. XLA would multiply by a rounded reciprocal."""
    above, below = (xp.asarray(x, jnp.result_type(float)) for x in (above, below))
    return above / (below if xp is np else jax.lax.optimization_barrier(below))


class Even(Mesh):
    """Equal steps from 0 to t1."""

    t1: ArrayLike

    def spec(self) -> Spec:
        return {"steps": self.steps}

    def time(self, n: Index, split: Index) -> Scalar:
        xp = checks.namespace(self, n, split)
        return _ratio(n, split, xp) * _ratio(self.t1, self.steps, xp)

    def lengths(self, split: Index) -> Callable[[Index], Scalar]:
        length = self.t1 / (self.steps * split)
        return lambda n: length

    def place(self, t: Scalar) -> Scalar:
        return t / checks.namespace(self, t).asarray(self.t1) * self.steps

    def points(self) -> np.ndarray:
        return np.linspace(0, float(self.t1), self.steps + 1)

    def continued(self, steps: int) -> "Even":
        assert steps == self.steps
        return self


class Listed(Mesh):
    """Steps between given times."""

    times: Numbers  # (steps + 1,)

    def spec(self) -> Spec:
        return {"steps": self.steps, "times": self.times}

    def _ends(self, n: Index, split: Index) -> tuple[Scalar, Scalar]:
        xp = checks.namespace(self, n, split)
        times, first = xp.asarray(self.times, jnp.result_type(float)), n // split
        return times[first], times[xp.minimum(first + 1, self.steps)]

    def time(self, n: Index, split: Index) -> Scalar:
        start, end = self._ends(n, split)
        return start + _ratio(n % split, split, checks.namespace(self, n, split)) * (end - start)

    def lengths(self, split: Index) -> Callable[[Index], Scalar]:
        lengths = jnp.diff(self.times) / split
        return lambda n: lengths[n // split]

    def place(self, t: Scalar) -> Scalar:
        return checks.namespace(self, t).interp(t, self.times, np.arange(self.steps + 1.0))

    def points(self) -> np.ndarray:
        return np.asarray(self.times, float)

    def continued(self, steps: int) -> "Mesh":
        return _Continued(self.steps, self, Even(steps, self.times[-1]))


class _Continued(Mesh):
    """One mesh, and then the later times of an even one that has the same end."""

    first: Listed
    later: Even

    def time(self, n: Index, split: Index) -> Scalar:
        later = self.later.time(n + (self.later.steps - self.steps) * split, split)
        return jnp.where(n <= self.steps * split, self.first.time(n, split), later)

    def lengths(self, split: Index) -> Callable[[Index], Scalar]:
        first, later = self.first.lengths(split), self.later.lengths(split)
        return lambda n: jnp.where(n < self.steps * split, first(n), later(n))


def checked_times(name: str, times: Numbers, t0: ArrayLike, t1: ArrayLike) -> Numbers:
    """The user's times as a vector, once checked to lie in [t0, t1]. They may be in any order."""
    times = checks.floats(name, times, 1) + np.zeros(1)
    if not checks.is_traced(times, t0, t1):
        rounding = np.finfo(np.float32).eps * abs(t0)
        outside = times[(times < t0 - rounding) | (times > t1 + SAME * (t1 - t0) + rounding)]
        if len(outside):
            ends = f"[t0, t1] = [{t0}, {t1}]" if t0 else f"[0, t1] = [0, {t1}]"
            raise ValueError(f"{name} must lie in {ends}, got {outside[:6]}")
    return times


def rounding_of(times: ArrayLike, t1: Scalar) -> Scalar:
    """The distance within which another time counts as the same as each of these."""
    share = _SAME_UNDER_X64 if x64_enabled() else SAME
    return checks.namespace(times, t1).maximum(share * times, _SAME_UNDER_X64 * t1)


def is_repeated(ordered: Numbers, t1: Scalar, most: float = 2.0) -> Numbers:
    """Whether each of these times counts as the one before it.

    It raises if a run of such times is meant to differ: if it is over `most` roundings long, and
    not short beside the usual spacing.
    """
    xp, rounding = checks.namespace(ordered, t1), rounding_of(ordered, t1)
    repeated = xp.diff(ordered, prepend=-t1 + xp.zeros(1)) <= rounding
    if xp is np:
        first = ordered[np.maximum.accumulate(np.where(repeated, 0, np.arange(len(ordered))))]
        spacing = np.ptp(ordered) / len(ordered)
        if (lost := ordered - first > np.maximum(most * rounding, spacing / 10)).any():
            remedy = "" if x64_enabled() else ' Call jax.config.update("jax_enable_x64", True).'
            raise ValueError(
                f"the times {first[lost][0]:.16g} and {ordered[lost][0]:.16g} after t0 are too "
                f"close for {jnp.result_type(float)} to step between them.{remedy}"
            )
    return repeated


def mesh_through(t1: Scalar, steps: int, *required: ArrayLike) -> Mesh:
    """A mesh that holds these vectors of times, and has no step longer than t1 / steps.

    Where two times agree, that of the earlier vector is kept.
    """
    required = tuple(times for times in required if times is not None)
    if not required:
        return Even(steps, t1)
    return mesh_of(*gaps(t1, steps, *required))


def gaps(t1: Scalar, steps: int, *required: Numbers) -> tuple[Numbers, np.ndarray]:
    """The times that such a mesh must hold, from 0 to t1, and the steps that it needs between."""
    xp = checks.namespace(t1, required)
    times = _distinct(xp.concatenate(required), t1, xp)
    if xp is not np:  # a traced mesh must know its number of steps without its times
        return times, np.full(len(times) - 1, steps)
    return times, np.ceil(np.diff(times) / t1 * steps * (1 - SAME)).astype(int)


def mesh_of(times: Numbers, pieces: np.ndarray) -> Mesh:
    """The mesh that has so many equal steps between each two neighbouring times."""
    xp = checks.namespace(times)
    if (count := int(pieces.sum())) > MAX_STEPS // 2:
        raise ValueError(f"level 0 would have {count:,} steps, and the most is {MAX_STEPS // 2:,}")
    gap = np.repeat(np.arange(len(pieces)), pieces)
    fraction = (np.arange(count) - (pieces.cumsum() - pieces)[gap]) / pieces[gap]
    return Listed(count, xp.append(times[gap] + fraction * xp.diff(times)[gap], times[-1]))


def _distinct(times: Numbers, t1: Scalar, xp: ModuleType) -> Numbers:
    """0, the times between without repeats, and t1.

    Traced times cannot be dropped, so repeats move into the first gap. A step of no length would
    have no derivative.
    """
    order = xp.argsort(times, stable=True)
    ordered = times[order]
    group = xp.cumsum(~is_repeated(ordered, t1))
    first = xp.lexsort((order, group))  # within each group of equal times, in the order given
    ordered, repeated = ordered[first], xp.diff(group, prepend=xp.asarray([-1])) == 0
    spare = repeated | (ordered <= rounding_of(0.0, t1)) | (ordered >= t1 - rounding_of(t1, t1))
    if xp is np:
        inner = ordered[~spare]
    else:
        earliest = jnp.min(jnp.where(spare, t1, ordered))
        inner = jnp.sort(jnp.where(spare, earliest * spare.cumsum() / (spare.sum() + 1), ordered))
    return xp.concatenate([xp.zeros(1), inner, t1 + xp.zeros(1)])


def holds(mesh: Mesh, times: Numbers, t1: Scalar) -> bool:
    """Whether these times are known to be among level 0's."""
    if checks.is_traced(mesh, times, t1):
        return False
    places = np.clip(np.rint(mesh.place(np.asarray(times))), 0, mesh.steps)
    nearest = mesh.points()[places.astype(int)]
    return bool(np.all(np.abs(nearest - np.minimum(times, t1)) <= rounding_of(times, t1)))
