"""A hierarchy whose samples come from code outside JAX, such as a PDE solver."""

import math
import time

import numpy as np

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Function, PyTree, Shape, Words
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.batching import MAX_BATCH_FLOATS, Batching
from jaxmlmc.samplers.maps import Map, through
from jaxmlmc.samplers.protocol import Level, Sampler, Sums, Traits, pivot_and_powers

_POLICY = POLICY.external
_UNMEASURED = 1e-6  # seconds. Safeguards may spend a few times that, whatever the run's cost.
_FIRST_SEED = [0, 0, 2**32]  # no batch has that number


class SolverError(RuntimeError):
    """The user's solver has raised an error, which is this one's cause."""


def _pair(fn: Function, seed: list[int], level: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """One call of the user's function, checked. Each array is (count, ...)."""
    call = f"on level {level}, in the call fn(np.random.default_rng({seed}), {level}, {count})"
    try:
        pair = fn(np.random.default_rng(seed), level, count)
    except Exception as error:
        raise SolverError(
            f"fn raised {error!r} {call}. Its first argument holds the seed."
        ) from error
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"fn must return a pair, (fine, coarse), but did not {call}")
    if any(map(np.iscomplexobj, pair)):
        raise ValueError("fn must return real arrays. Stack the real and the imaginary part.")
    fine = np.asarray(pair[0], float)
    coarse = np.asarray(pair[1], float) if level else np.zeros_like(fine)
    if fine.shape[:1] != (count,) or coarse.shape != fine.shape or not fine.size:
        raise ValueError(
            f"fn must return two arrays of one shape, with the samples along the first axis, but "
            f"gave {fine.shape} and {coarse.shape} {call}"
        )
    if not (is_finite := np.isfinite(fine - coarse).reshape(count, -1).all(axis=1)).all():
        raise FloatingPointError(
            f"fn gave NaN or infinity for sample {is_finite.argmin()} {call}. Its first argument "
            "holds the seed."
        )
    return fine, coarse


class Solver(Level):
    """The levels of an external sampler."""

    fn: Function
    shape: Shape
    is_timed: bool
    maps: tuple[Map, ...] = ()

    def through(self, maps: tuple[Map, ...]) -> "Solver":
        return self.replace(maps=maps)

    def run(self, key: Words, level: int, batches: range, size: int) -> Sums:
        count, seed = len(batches) * size, [*map(int, key), batches.start]
        began = time.perf_counter()
        pair = _pair(self.fn, seed, level, count)
        seconds = time.perf_counter() - began if self.is_timed else None
        if pair[0].shape[1:] != self.shape:
            raise ValueError(
                f"the samples of fn must have shape {self.shape}, but have {pair[0].shape[1:]} on "
                f"level {level}"
            )
        fine, coarse = (x.reshape(count, -1).T for x in pair)
        pivot, powers = pivot_and_powers(*through(self.maps, fine, coarse, level))
        sums = powers.sum(axis=-1, keepdims=True)
        return Sums(pivot, sums, len(batches), count, seconds, shared=size)


class External(Sampler):
    solver: Solver
    cost_of: Function | None
    name: str | None
    refinement: int
    weak_order: str  # the number's repr
    seconds: dict[int, float]  # that a sample has taken on each level, if there is no `cost_of`

    def traits(self) -> Traits:
        entries, size = math.prod(self.solver.shape), _POLICY.batch_size
        batching = Batching(1, size, max(size, MAX_BATCH_FLOATS // entries), size * self.cost(0), 0)
        return Traits(
            self.solver.shape,
            batching,
            self.refinement,
            float(self.weak_order),
            unit=self.cost(0),
            always_x64=True,
            is_external=True,
        )

    def cost(self, level: int) -> float:
        if self.cost_of is not None:
            return checks.positive(f"cost({level})", self.cost_of(level))
        known = self.seconds or {0: _UNMEASURED}
        last = max((n for n in known if n <= level), default=0)
        growth = known[last] / known[last - 1] if last - 1 in known else self.refinement**2
        return known.get(last, _UNMEASURED) * max(growth, self.refinement) ** (level - last)

    def observe(self, level: int, cost: float) -> None:
        self.seconds[level] = cost

    def on(self, level: int) -> Solver:
        return self.solver

    def spec_of(self, level: int) -> Spec:
        own = {"name": self.name} if self.name else {"unnamed": id(self.solver.fn)}
        return {"kind": "external", "is_timed": self.solver.is_timed, **own}


@entry_point
def external(
    fn: Function,
    cost: Function | None = None,
    *,
    name: str | None = None,
    shape: PyTree = None,
    refinement: int = 2,
    weak_order: float = 1.0,
) -> Sampler:
    """A sampler from any code, such as a PDE solver. It has no derivatives.

    A run begins with 20 samples on each of three levels. It calls `fn` on one thread, unless it has
    an `executor`. An error or a NaN in `fn` names the level and the seed, and the samples so far
    are in the checkpoint and in the error's `result`.

    Args:
        fn: `fn(rng, level, n) -> (fine, coarse)`, two NumPy arrays with n samples along their first
            axis. All its randomness must come from the NumPy generator `rng`. `coarse` must have
            the expectation of `fine` on the level below; level 0 ignores it.
        cost: `cost(level)`, the work of one sample in any unit. With None it is measured in
            seconds, and the result then depends on the machine's speed.
        name: a checkpoint needs one, since it cannot look inside `fn`. **Change it whenever the law
            of the samples changes.**
        shape: of one sample. If it is not given, one sample of level 0 is taken to find it.
        refinement, weak_order: as in `custom`.

    Returns:
        A sampler, for `estimate` and `diagnose`.

    Raises:
        ValueError: if `fn` returns no pair of arrays of one shape.

    Example:
        docs/examples.md has an elliptic PDE with a random coefficient.
    """
    fn, cost = checks.function("fn", fn), checks.optional_function("cost", cost)
    if name is not None:
        checks.instance("name", name, str, "a string")
    refinement = checks.integer("refinement", refinement, 2)
    order = repr(checks.positive("weak_order", weak_order))
    shape = _pair(fn, _FIRST_SEED, 0, 1)[0].shape[1:] if shape is None else np.empty(shape).shape
    sampler = External(Solver(fn, shape, cost is None), cost, name, refinement, order, {})
    sampler.cost(0)
    return sampler
