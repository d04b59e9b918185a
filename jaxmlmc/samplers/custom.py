"""Any hierarchy of approximations: PDEs, nested simulation, other SDE solvers."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmlmc.noise.threefry import fold, to_key
from jaxmlmc.samplers.protocol import Sampler, Traits
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Call, Function


class Custom(Sampler):
    fn: Function
    cost_of: Function
    refinement: int
    weak_order: float
    shape: tuple[int, ...]

    static_level = True

    def one(self, key: Array, level: int) -> tuple[Array, Array]:
        pair = self.fn(key, level)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError("fn(key, level) must return a pair, (fine, coarse)")
        fine = jnp.asarray(pair[0], float)
        coarse = jnp.asarray(pair[1], float) if level else jnp.zeros_like(fine)
        if fine.shape != coarse.shape:
            raise ValueError(f"fn returned fine of shape {fine.shape} but coarse of {coarse.shape}")
        return fine, coarse

    def sample(self, key: Array, level: Any, batch: Any, size: int) -> tuple[Array, Array]:
        keys = jax.random.split(to_key(fold(key, batch)), size)
        fine, coarse = jax.vmap(lambda key: self.one(key, level), out_axes=-1)(keys)
        if fine.shape[:-1] != self.shape:
            raise ValueError(
                f"fn has shape {self.shape} on level 0 but {fine.shape[:-1]} on {level}"
            )
        return fine, coarse

    def cost(self, level: int) -> float:
        return checks.positive(f"cost({level})", self.cost_of(level))

    def traits(self) -> Traits:
        remedy = "Smooth the payoff, as payoffs.digital and samplers.branching do for SDEs."
        return Traits(
            self.shape,
            refinement=self.refinement,
            weak_order=self.weak_order,
            jump_remedy=remedy,
            unit=self.cost(0),
        )

    def calls(self) -> list[Call]:
        correction = lambda level: lambda: jnp.subtract(*self.one(jax.random.key(0), level))
        return [Call("fn", correction(level), ()) for level in (0, 1)]

    def batch_size(self, wanted: int | None = None) -> int:
        # One sample may be a whole PDE solve, so batches are small.
        return super().batch_size(256 if wanted is None else wanted)

    def batches_per_call(self, level: int, size: int) -> int:
        return max(1, math.floor(2**14 * min(1, self.cost(0) / self.cost(level)) / size))


def custom(
    fn: Function, cost: Function, *, refinement: int = 2, weak_order: float = 1.0
) -> Sampler:
    """A sampler from your own coupled pair. Each level is compiled when it is first used.

    Args:
        fn: `fn(key, level) -> (fine, coarse)` for one sample, in JAX, with `level` a Python int.
            `coarse` must have the expectation of `fine` on the level below; level 0 ignores it.
        cost: `cost(level)`, the work of one sample in any unit.
        refinement: the ratio of mesh sizes between levels, so that rates come out per halving.
        weak_order: the fastest decay of the bias, per halving, that `estimate` may assume.
    """
    refinement = checks.integer("refinement", refinement, 2)
    weak_order = checks.positive("weak_order", weak_order)
    sampler = Custom(
        checks.function("fn", fn), checks.function("cost", cost), refinement, weak_order, ()
    )
    shapes = [call.shape() for call in sampler.calls()]
    if shapes[0] != shapes[1]:
        raise ValueError(f"fn has shape {shapes[0]} on level 0 but {shapes[1]} on level 1")
    sampler.cost(0)
    return sampler.replace(shape=shapes[0])
