"""What a batch of paths draws, step by step, and the pseudo-random source of it."""

from typing import Any, NamedTuple, Protocol

import jax

from jaxmlmc.noise import draws


class Needs(NamedTuple):
    """The random numbers that a payoff wants besides the Brownian increments."""

    normal: bool = False  # one normal per segment
    uniform: bool = False  # one uniform per segment
    per_path: tuple[int, ...] | None = None  # the shape of the normals drawn once for each path


class Noise(NamedTuple):
    """The noise of some consecutive fine steps. Each array is (steps, ..., lanes)."""

    brownian: jax.Array  # independent standard normals, one per Brownian motion
    normal: jax.Array | None
    uniform: jax.Array | None


class Source(Protocol):
    def start(self) -> tuple[Any, jax.Array | None]:
        """The source's own state, and the normals drawn once for each path."""

    def draw(self, state: Any, index: Any, steps: int) -> tuple[Any, Noise]:
        """The noise of the `index`-th group of `steps` fine steps."""


class Pseudorandom(NamedTuple):
    """Independent draws. The kinds of draw interleave their counters, so none is used twice."""

    key: jax.Array
    shape: tuple[int, ...]  # of one Brownian increment
    needs: Needs
    lanes: int
    fast: bool = True

    def start(self) -> tuple[None, jax.Array | None]:
        if self.needs.per_path is None:
            return None, None
        return None, draws.normals(self.key, 3, (*self.needs.per_path, self.lanes), fast=self.fast)

    def draw(self, state: Any, index: Any, steps: int) -> tuple[Any, Noise]:
        key, fast, scalars = self.key, self.fast, (steps, self.lanes)
        return state, Noise(
            draws.normals(key, 4 * index, (steps, *self.shape, self.lanes), fast=fast),
            draws.normals(key, 4 * index + 1, scalars, fast=fast) if self.needs.normal else None,
            draws.uniforms(key, 4 * index + 2, scalars, fast=fast) if self.needs.uniform else None,
        )
