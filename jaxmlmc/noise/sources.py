"""What a batch of paths draws, and the pseudo-random source of it.

The SDE, the scheme and the payoff each declare their own draws by name. A source knows nothing of
what they are for.
"""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.noise import draws
from jaxmlmc.noise.threefry import fold, threefry


class Draw(NamedTuple):
    shape: tuple[int, ...] = ()
    uniform: bool = False  # in (0, 1]; otherwise standard normal
    once: bool = False  # for each path, rather than for each fine step
    bits: bool = False  # the two words of a key, which is drawn once and is never quasi-random


Draws = Mapping[str, Draw]
Noise = dict[str, jax.Array]  # each is (steps, *shape, lanes), without the first axis if once

# These interleave their counters. Any other name gets a key of its own.
_COMMON = ("brownian", "normal", "uniform", "payoff")


class Source(Protocol):
    def start(self) -> tuple[Any, Noise]:
        """The source's own state, and what is drawn once for each path."""

    def draw(self, state: Any, index: Any, steps: int) -> tuple[Any, Noise]:
        """The noise of the `index`-th group of `steps` fine steps."""


class Inflated(NamedTuple):
    """Another source, with its Brownian increments multiplied by a factor."""

    source: Source
    factor: jax.Array

    def start(self) -> tuple[Any, Noise]:
        return self.source.start()

    def draw(self, state: Any, index: Any, steps: int) -> tuple[Any, Noise]:
        state, noise = self.source.draw(state, index, steps)
        return state, noise | {"brownian": self.factor * noise["brownian"]}


def inflated(source: Source, factor: Any) -> Source:
    return source if factor is None else Inflated(source, factor)


class Pseudorandom(NamedTuple):
    """Independent draws."""

    key: jax.Array
    wanted: Draws
    lanes: int
    fast: bool = True

    def _stream(self, name: str, index: Any, *steps: int) -> jax.Array:
        if name in _COMMON:
            key, counter = self.key, len(_COMMON) * index + _COMMON.index(name)
        else:
            key, counter = fold(self.key, np.uint32(zlib.crc32(name.encode()) | 2**31)), index
        if self.wanted[name].bits:
            return jnp.stack(threefry(key, jnp.arange(self.lanes, dtype=np.uint32), np.uint32(0)))
        law = draws.uniforms if self.wanted[name].uniform else draws.normals
        return law(key, counter, (*steps, *self.wanted[name].shape, self.lanes), fast=self.fast)

    def start(self) -> tuple[None, Noise]:
        return None, {name: self._stream(name, 0) for name, d in self.wanted.items() if d.once}

    def draw(self, state: Any, index: Any, steps: int) -> tuple[Any, Noise]:
        names = (name for name, draw in self.wanted.items() if not draw.once)
        return state, {name: self._stream(name, index, steps) for name in names}
