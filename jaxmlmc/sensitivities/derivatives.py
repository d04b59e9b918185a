"""A sampler transformed by autodiff: its samples carry their own derivatives."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.noise.threefry import fold
from jaxmlmc.samplers.protocol import Missed, Sampler, Scanner, Traits
from jaxmlmc.samplers.scan.grid import Reading
from jaxmlmc.samplers.signature import signature
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.samplers.uniform import REPLICATES
from jaxmlmc.sensitivities.parameters import Layout
from jaxmlmc.support.checks import Call, Function
from jaxmlmc.support.compiling import tuned, unseen
from jaxmlmc.support.tree import describe


def _slope(
    sampler: "Derivatives", direction: Array, where: Any, reading: Reading, signature: str
) -> Array:
    """The derivative of one of the scan's readings along a direction in the parameters."""

    def read(params: Array) -> Array:
        paths: Any = sampler.at(params)
        return reading(paths.sde, paths.payoff, where)

    return jax.jvp(read, (sampler.params,), (direction,))[1]


class Derivatives(Sampler):
    """For each entry of `base`: its value, P first derivatives, and P^2 second ones if asked."""

    build: Function
    layout: Layout
    settings: str  # of `base`
    params: Any  # (P,)
    reverse: bool
    base: Sampler
    bumps: Any = None  # (P,): the half-widths of level 0's differences, if there is a Hessian

    host_only = ("base",)

    @classmethod
    def of(
        cls, build: Function, layout: Layout, params: Any, base: Sampler, reverse: bool
    ) -> "Derivatives":
        return cls(build, layout, describe(base), params, reverse, base)

    @property
    def static_level(self) -> bool:  # type: ignore[override]
        return self.reverse or self.base.static_level

    def at(self, params: Array) -> Sampler:
        return self.build(self.layout.unflatten(params))

    def sample(self, key: Array, level: Any, batch: Any, size: int) -> tuple[Array, Array]:
        if self.reverse:
            both = self._reverse(key, level, batch, size)
        elif self.bumps is None:
            both = self._forward(self.params, key, level, batch, size)
        else:
            both = self._with_hessian(key, level, batch, size)
        fine, coarse = both.reshape(2, -1, both.shape[-1])
        return fine, coarse

    def _forward(self, params: Array, key: Array, level: Any, batch: Any, size: int) -> Array:
        """Pathwise derivatives of every sample: (2, entries, 1 + P, size)."""

        def values(params: Array) -> Array:
            return jnp.stack(self.at(params).sample(key, level, batch, size)).reshape(2, -1, size)

        along = lambda direction: jax.jvp(values, (params,), (direction,))
        value, slopes = jax.vmap(along, out_axes=(None, 2))(jnp.eye(len(params)))
        return jnp.concatenate([value[:, :, None], slopes], axis=2)

    def _reverse(self, key: Array, level: int, batch: Any, size: int) -> Array:
        """Pathwise derivatives of the means of independent groups: (2, entries, 1 + P, groups).

        A gradient for each sample would cost a copy of the parameters for each. Only the
        correction is differentiated, so the derivatives of fine and coarse are it and zero.
        """

        def means(params: Array, group: Array) -> tuple[Array, Array]:
            sampler = self.at(params)
            if sampler.traits().replicates:
                sampler = sampler.replace(replicates=1)
            fine, coarse = sampler.sample(fold(key, group), level, batch, size // REPLICATES)
            both = jnp.stack([fine.mean(axis=-1).ravel(), coarse.mean(axis=-1).ravel()])
            return (fine - coarse).mean(axis=-1).ravel(), both

        def one(group: Array) -> Array:
            slopes, both = jax.jacrev(means, has_aux=True)(self.params, group)
            return jnp.concatenate(
                [both[..., None], jnp.stack([slopes, jnp.zeros_like(slopes)])], -1
            )

        return jnp.moveaxis(jax.lax.map(one, jnp.arange(REPLICATES)), 0, -1)

    def _with_hessian(self, key: Array, level: Any, batch: Any, size: int) -> Array:
        """Second derivatives as central differences of pathwise gradients on the same noise.

        A difference averages the second derivative over its window, kinks included. The window
        shrinks like sqrt(h), and the coarse value uses that of the level below. So its error is
        one more bias of order h, which the sum telescopes and the driver controls.
        """
        count, shrink = len(self.params), self.at(self.params).traits().refinement ** -0.5
        widths = self.bumps * shrink ** (level - np.arange(2))[:, None]  # fine, coarse
        widths = jnp.minimum(widths, self.bumps)  # level 0 has no coarse window
        shifts = widths[:, :, None, None] * np.array([1, -1])[:, None] * np.eye(count)[:, None]
        points = self.params + jnp.vstack([jnp.zeros(count), shifts.reshape(-1, count)])
        found = jax.lax.map(lambda params: self._forward(params, key, level, batch, size), points)
        bumped = found[1:, :, :, 1:].reshape(2, count, 2, 2, -1, count, size)
        own = jnp.stack([bumped[0, :, :, 0], bumped[1, :, :, 1]])  # each path at its own window
        second = (own[:, :, 0] - own[:, :, 1]) / (2 * widths[:, :, None, None, None])
        second = jnp.moveaxis(second, 1, 2)
        second = (second + jnp.swapaxes(second, 2, 3)) / 2
        return jnp.concatenate([found[0], second.reshape(2, -1, count**2, size)], axis=2)

    @property
    def columns(self) -> int:
        count = len(self.params)
        return 1 + count + (0 if self.bumps is None else count**2)

    def cost(self, level: int) -> float:
        return self.base.cost(level) * (1 if self.bumps is None else 1 + 4 * len(self.params))

    def traits(self) -> Traits:
        base = self.base.traits()
        return base._replace(
            shape=(math.prod(base.shape) * self.columns,),
            width=base.width * (2 if self.reverse else 1 + len(self.params)),
            jump_remedy=None,
            unit=base.unit * self.cost(0) / self.base.cost(0),
        )

    def calls(self) -> list[Call]:
        def everything(params: Array) -> list[Any]:
            sampler = self.at(params)
            return [jax.tree.leaves(sampler), [call() for call in sampler.calls()]]

        return [Call("build", everything, (self.params.shape,))]

    def is_certain(self) -> bool:
        return self.base.is_certain()

    def remark(self) -> str:
        return self.base.remark()

    def scanner(self) -> Scanner:
        """A derivative misses what the value does, and what its own coefficients' slopes do.

        Those can have knots that the coefficients lack, as when two pieces of a curve are equal.
        """
        base = self.base
        if not isinstance(base, Paths):
            return base.scanner()
        scan = base.scan()
        groups = np.arange(len(self.params)) % scan.directions()
        # Random signs keep the slopes within a group from adding up to a constant.
        weights = np.random.default_rng(0).choice([-1, 1], len(groups)) * (1 + np.abs(self.params))
        directions = (groups == np.unique(groups)[:, None]) * weights

        def slopes(reading: Reading, where: Any) -> Iterator[np.ndarray]:
            compiled = tuned(_slope, "reading", "signature")
            for direction in directions:
                found = compiled(*unseen((self, direction, where)), reading, signature(self))
                yield np.nan_to_num(np.asarray(found, float), posinf=0, neginf=0)

        def missed(level: int) -> Missed:
            value = scan.missed(base.mesh(level))
            first = scan.missed_by_slopes(base.mesh(level), slopes, len(directions))[groups]
            second = [] if self.bumps is None else np.add.outer(first, first).ravel()
            return value._replace(size=value.size + np.tile(np.r_[0, first, second], base.entries))

        return missed

    def name_entry(self, entry: int) -> str:
        (own, column), names = divmod(entry, self.columns), self.layout.entry_names()
        if column > len(names):
            first, second = divmod(column - 1 - len(names), len(names))
            return f"the second derivative in {names[first]} and {names[second]}"
        return f"the derivative in {names[column - 1]}" if column else self.base.name_entry(own)

    def batch_size(self, wanted: int | None = None) -> int:
        if not self.reverse:
            return super().batch_size(
                wanted or min(self.base.batch_size(), super().batch_size() * 2)
            )
        group = max(1, self.base.batch_size() // 4 if wanted is None else -(-wanted // REPLICATES))
        if self.base.traits().replicates:
            return REPLICATES << (group - 1).bit_length()
        return REPLICATES * self.base.batch_size(group)
