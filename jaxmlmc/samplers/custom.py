"""Any hierarchy of approximations: PDEs, nested simulation, other SDE solvers."""

import contextlib
import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support import books, checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import (
    Function,
    Index,
    Words,
)
from jaxmlmc._tracing.calls import check_result, explained
from jaxmlmc._tracing.loosening import loosened
from jaxmlmc._tracing.program import Equation, parts
from jaxmlmc._tracing.structure import Structure
from jaxmlmc._tracing.traced import PerLevel, Traced
from jaxmlmc.noise.keys import fold, to_key
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.samplers.protocol import Sampler, Sums, Traits

# Levels are traced at once until they hold so many numbers each, or so many equations together.
_EARLY_NUMBERS, _EARLY_EQUATIONS, _EARLY_LEVELS = 2**16, 500, 12


class Pairs(Kernel):
    """One level of a custom sampler."""

    pair: Traced  # (a key's words) -> (fine, coarse)
    loose: Traced | None = None  # the same, in a form that other levels share

    def run(self, key: Words, level: int, batches: range, size: int) -> Sums:
        own = self.replace(pair=self.loose or self.pair, loose=None)
        return Kernel.run(own, key, level, batches, size)

    def spec(self) -> Spec:
        return {"kind": "custom", "fn": self.pair}

    def sample(
        self, key: Words, level: Index, batch: Index, size: int, replicates: int | None = None
    ) -> tuple[Array, Array]:
        keys = jax.random.split(to_key(fold(key, batch)), size)
        fine, coarse = jax.vmap(self.pair, out_axes=-1)(jax.random.key_data(keys))
        if self.shape == self.pair.shape:
            return fine, coarse
        as_a_book = lambda x: jnp.stack([x.real, x.imag]).reshape(-1, size)
        return as_a_book(fine), as_a_book(coarse)


class Custom(Sampler):
    fn: Function
    levels: PerLevel
    cost_of: Function
    refinement: int
    weak_order: str  # the number's repr
    loosened: dict[int, Traced] = dataclasses.field(default_factory=dict)

    host_only = ("loosened",)

    def on(self, level: int) -> Pairs:
        pair, shape = self.levels[level], self.levels[0].shape
        if pair.shape != shape:
            raise ValueError(f"fn has shape {shape} on level 0 but {pair.shape} on level {level}")
        if _is_complex(pair) and not _is_complex(self.levels[0]):
            raise ValueError(f"fn is real on level 0 but complex on level {level}")
        return Pairs(self.traits().shape, pair, self._loose(level))

    def _loose(self, level: int) -> Traced | None:
        """If the levels differ only in integers and loop lengths, one compilation serves them."""
        if not level or len(self.levels.found) < 3 or checks.is_traced(self.levels[1]):
            return None
        if self.levels[1].structure == self.levels[2].structure or checks.is_under_jit():
            return None

        def loose(level: int) -> Traced:
            if level not in self.loosened:
                self.loosened[level] = loosened(self.levels[level], np.zeros(2, np.uint32))
            return self.loosened[level]

        return loose(level) if loose(1).structure == loose(2).structure else None

    def cost(self, level: int) -> float:
        return checks.positive(f"cost({level})", self.cost_of(level))

    def traits(self) -> Traits:
        shape = self.levels[0].shape
        book = books.complex_contents(shape) if _is_complex(self.levels[0]) else ()
        shape = (2 * math.prod(shape),) if book else shape
        batching = Batching.of(1, math.prod(shape))
        batching = batching._replace(
            usual=min(POLICY.batches.custom_size, batching.largest),
            work=POLICY.batches.custom_samples_per_call * self.cost(0),
            overhead=0,
        )
        order = float(self.weak_order)
        return Traits(
            shape, batching, self.refinement, order, static_level=True, book=book, unit=self.cost(0)
        )

    def functions(self) -> dict[str, Structure]:
        return {f"fn on level {level}": self.levels[level].structure for level in (0, 1)}

    def jump_remedy(self) -> str:
        return "Smooth the payoff, as payoffs.digital and samplers.branching do for SDEs."


def _is_complex(pair: Traced) -> bool:
    return pair.structure.results[0].dtype.kind == "c"


def _pair(fn: Function, level: int, words: Array) -> tuple[Array, Array]:
    pair = fn(to_key(words), level)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("fn(key, level) must return a pair, (fine, coarse)")
    kind = (
        complex if any(jnp.iscomplexobj(jnp.asarray(x)) for x in pair[: 1 + bool(level)]) else float
    )
    fine = jnp.asarray(pair[0], kind)
    coarse = jnp.asarray(pair[1], kind) if level else jnp.zeros_like(fine)
    if fine.shape != coarse.shape:
        raise ValueError(f"fn returned fine of shape {fine.shape} but coarse of {coarse.shape}")
    return fine, coarse


def _traced(fn: Function, level: int) -> Traced:
    with explained("fn", f" on level {level}"):
        pair = Traced(functools.partial(_pair, fn, level), np.zeros(2, np.uint32), tames=False)
    check_result("fn", pair, may_be_complex=True)
    return pair


def _trace_early(levels: PerLevel, fn: Function) -> None:
    """Trace more levels while they are small.

    The more are traced now, the less it matters what `fn` does later.
    """
    size = lambda traced: sum(isinstance(x, Equation) for x in parts(traced.structure.program))
    with contextlib.suppress(Exception):  # that level may never be needed
        levels.found[2] = _traced(fn, 2)
        for level in range(len(levels.found), _EARLY_LEVELS + 1):
            numbers = levels[level - 1].first.numbers
            if checks.is_traced(numbers) or sum(map(np.size, numbers)) > _EARLY_NUMBERS:
                return
            if sum(map(size, levels.found.values())) > _EARLY_EQUATIONS:
                return
            levels.found[level] = _traced(fn, level)


@entry_point
def custom(
    fn: Function, cost: Function, *, refinement: int = 2, weak_order: float = 1.0
) -> Sampler:
    """A sampler from your own coupled pair. Each level is compiled when it is first used.

    Levels above 0 whose arrays have the same shapes share one compilation, even if their loops have
    different lengths.

    The first levels are traced at once, and the rest when they are needed. If `fn` has changed by
    then, that is an error.

    Args:
        fn: `fn(key, level) -> (fine, coarse)` for one sample, in JAX, with `level` a Python int.
            `coarse` must have the expectation of `fine` on the level below; level 0 ignores it.
            If they are complex, so are a result's `value`, `std_error` and `bias`, and the real and
            the imaginary part each meet the tolerance.
        cost: `cost(level)`, the work of one sample in any unit.
        refinement: the ratio of mesh sizes between levels, so that rates come out per halving.
        weak_order: the fastest decay of the bias, per halving, that `estimate` may assume.

    Returns:
        A sampler.

    Raises:
        ValueError: if `fn` returns no pair, or changes its shape between levels.

    Example:
        docs/extending.md has a nested simulation.
    """
    fn = checks.function("fn", fn)
    levels = PerLevel("fn", functools.partial(_traced, fn))
    sampler = Custom(
        fn,
        levels,
        checks.function("cost", cost),
        checks.integer("refinement", refinement, 2),
        repr(checks.positive("weak_order", weak_order)),
    )
    levels.found.update((level, _traced(fn, level)) for level in (0, 1))
    sampler.on(1)
    sampler.cost(0)
    _trace_early(levels, fn)
    return sampler
