"""Sources of the random numbers that a batch of paths draws.

The SDE, the scheme and the payoff each request their own by name. A source knows nothing of what
they are for, so one source can wrap another to change its law, as tilting does.
"""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend import threefry
from jaxmlmc._backend.generator import ALL_ROUNDS
from jaxmlmc._support.types import Index, PyTree, Scalar, Shape, Words
from jaxmlmc.noise import draws
from jaxmlmc.noise.keys import fold


class Request(NamedTuple):
    """A request for an array of random numbers."""

    shape: Shape = ()
    uniform: bool = False  # in (0, 1]; otherwise standard normal
    once: bool = False  # for each path, rather than for each fine step
    bits: bool = False  # the two words of a key, which is drawn once and is never quasi-random


Requests = Mapping[str, Request]
# The numbers by name. Each array is (steps, *shape, paths), without the first axis if drawn once.
Draws = dict[str, Array]

# These interleave their counters. Any other name gets a key of its own.
_COMMON = ("brownian", "normal", "uniform", "payoff")


class Source:
    """The random numbers of one batch. The path loop carries the source's state."""

    is_shifted = False  # whether its state gathers what a likelihood ratio needs

    def start(self) -> tuple[PyTree, Draws]:
        """The source's first state, and what is drawn once for each path."""
        raise NotImplementedError

    def sample(
        self, state: PyTree, index: Index, steps: int, counter: Index | None = None
    ) -> tuple[PyTree, Draws]:
        """The draws of the next fine steps.

        Args:
            state: as the last call left it.
            index: how many groups of `steps` fine steps lie before these in time.
            steps: the number of fine steps.
            counter: in a tree of paths, how many groups have been drawn on all its branches. It
                equals `index` on the first branch only.

        Returns:
            The next state, and the draws.
        """
        raise NotImplementedError

    def weigh(self, state: PyTree, values: Array) -> Array:
        """Correct the values of finished paths, if their noise did not have the true law."""
        return values


@dataclass(frozen=True)
class Wrapper(Source):
    """A source that does as another does, except where a subclass says otherwise."""

    source: Source

    def start(self) -> tuple[PyTree, Draws]:
        return self.source.start()

    def sample(
        self, state: PyTree, index: Index, steps: int, counter: Index | None = None
    ) -> tuple[PyTree, Draws]:
        return self.source.sample(state, index, steps, counter)

    def weigh(self, state: PyTree, values: Array) -> Array:
        return self.source.weigh(state, values)


@dataclass(frozen=True)
class StartingFrom(Wrapper):
    """A source that also gives each path its start."""

    states: Array

    def start(self) -> tuple[PyTree, Draws]:
        state, once = self.source.start()
        return state, once | {"x0": self.states}


@dataclass(frozen=True)
class Inflated(Wrapper):
    """Another source, with its Brownian increments multiplied by a factor."""

    factor: Scalar

    def sample(
        self, state: PyTree, index: Index, steps: int, counter: Index | None = None
    ) -> tuple[PyTree, Draws]:
        state, found = self.source.sample(state, index, steps, counter)
        return state, found | {"brownian": found["brownian"] * self.factor}


@dataclass(frozen=True)
class Pseudorandom(Source):
    """Independent draws. If `fast` they are float32, and otherwise those of `jax.random`."""

    key: Words
    wanted: Requests
    batch_size: int
    fast: bool = True
    rounds: int = ALL_ROUNDS  # of the fast generator

    def _stream(self, name: str, index: Index, *steps: int) -> Array:
        if name in _COMMON:
            key, counter = self.key, len(_COMMON) * index + _COMMON.index(name)
        else:
            key, counter = fold(self.key, zlib.crc32(name.encode()) | 2**31), index
        request = self.wanted[name]
        if request.bits:
            paths = jnp.arange(self.batch_size, dtype=np.uint32)
            return jnp.stack(threefry(key, paths, np.zeros((), np.uint32)))
        law = draws.uniforms if request.uniform else draws.normals
        shape = *steps, *request.shape, self.batch_size
        return law(key, counter, shape, fast=self.fast, rounds=self.rounds)

    def start(self) -> tuple[None, Draws]:
        return None, {name: self._stream(name, 0) for name, x in self.wanted.items() if x.once}

    def sample(
        self, state: PyTree, index: Index, steps: int, counter: Index | None = None
    ) -> tuple[PyTree, Draws]:
        names = (name for name, request in self.wanted.items() if not request.once)
        place = index if counter is None else counter
        return state, {name: self._stream(name, place, steps) for name in names}
