"""The model's values as a plain function of its parameters, on noise that stays the same.

Each evaluation also keeps the means of 32 independent groups of its samples. Their scatter shows
how the errors of the values go together, which is what the parameters' errors depend on.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmlmc._support.progress import Progress
from jaxmlmc._support.types import Executor, Function, Words
from jaxmlmc.policy import POLICY
from jaxmlmc.runtime.run import Run
from jaxmlmc.samplers.auto import without_pilots
from jaxmlmc.samplers.protocol import Level, Sampler, Traits
from jaxmlmc.sensitivities.parameters import Layout

GROUPS = POLICY.batches.scrambles
_POLICY = POLICY.calibration

Batches = tuple[int, ...]  # on each level


class _InGroups(Sampler):
    """Another sampler, whose samples count as replicates even if they are independent."""

    inner: Sampler

    def traits(self) -> Traits:
        return self.inner.traits()._replace(replicates=GROUPS)

    def cost(self, level: int) -> float:
        return self.inner.cost(level)

    def on(self, level: int) -> Level:
        return self.inner.on(level)


class Bounds(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


class FixedNoise:
    """`build` with the choices that it first made, and one key for all evaluations."""

    def __init__(
        self,
        build: Function,
        layout: Layout,
        first: Sampler,
        key: Words,
        executor: Executor | None,
        bar: Progress,
    ) -> None:
        self.build, self.layout, self.traits = build, layout, first.traits()
        self.key, self.executor, self.bar = key, executor, bar
        self.size = GROUPS * math.ceil(self.traits.batching.size() / GROUPS)
        self.cost = 0.0  # of all the evaluations
        self._runs: dict[tuple[bytes, Batches], Run] = {}

    def sampler(self, params: np.ndarray) -> Sampler:
        with without_pilots():
            given = self.layout.unflatten(jnp.asarray(params))
            return self.build(given).following(self.traits.choices)

    def run(self, params: np.ndarray, batches: Batches) -> Run:
        """The samples at these parameters."""
        if (name := (params.tobytes(), batches)) not in self._runs:
            run = Run(self.key, self.size, self.traits, np.ones(1), targets=list(batches))
            show = lambda: self.bar.update(self.cost + run.cost, 0, "calibrating")
            run.advance(_InGroups(self.sampler(params)), self.executor, show)
            self._runs[name], self.cost = run, self.cost + run.cost
        return self._runs[name]

    def values(self, params: np.ndarray, batches: Batches) -> np.ndarray | None:
        """The estimate from each group, (groups, entries).

        It is None if the model refuses these parameters, or is not finite there.
        """
        try:
            return np.sum([level.replicates for level in self.run(params, batches).levels], axis=0)
        except (ValueError, FloatingPointError):
            return None

    def keep(self, params: np.ndarray, run: Run) -> None:
        """Take over a driver's samples, if they are in groups."""
        if self.traits.replicates == GROUPS:
            self._runs[params.tobytes(), tuple(level.batches for level in run.levels)] = run


class Differences:
    """Differences of the weighted values, with widths that adapt to each parameter.

    On shared noise they are as quiet as pathwise derivatives, and cost about as much. But they are
    also right where the samples jump, and they need no second kernel to be compiled.
    """

    def __init__(
        self, model: FixedNoise, weights: np.ndarray, bounds: Bounds, start: np.ndarray
    ) -> None:
        self.model, self.weights, self.bounds = model, weights, bounds
        self.least_sizes = _POLICY.least_size * model.layout.sizes(start)
        self.widths = np.full(len(start), np.inf)

    def __call__(
        self, params: np.ndarray, batches: Batches, move: float, *, central: bool
    ) -> np.ndarray:
        """The Jacobian in each group, (groups, entries, P), from bumps that `move` the values."""
        columns = [self._column(n, params, batches, move, central) for n in range(len(params))]
        return np.stack(columns, axis=-1)

    def sizes(self, params: np.ndarray) -> np.ndarray:
        """The scale of each parameter."""
        return np.maximum(np.abs(params), self.least_sizes)

    def _column(
        self, n: int, params: np.ndarray, batches: Batches, move: float, central: bool
    ) -> np.ndarray:
        for _ in range(_POLICY.widths):
            widest = _POLICY.widest * self.sizes(params)[n]
            width = min(self.widths[n], widest)
            if (column := self._quotient(n, params, batches, width, central)) is None:
                self.widths[n] = width / _POLICY.too_wide
                continue
            moved = width * np.sqrt(np.mean(column.mean(axis=0) ** 2))
            self.widths[n] = width * move / moved if moved else np.inf
            if moved < _POLICY.idle * move and widest < _POLICY.widest * _POLICY.least_size:
                self.least_sizes[n] = _POLICY.least_size  # near zero, its size is not its scale
            elif moved <= _POLICY.too_wide * move:
                break
        if column is None:
            name = self.model.layout.entry_names()[n]
            raise ValueError(f"the model fails on both sides of {name} = {params[n]:.6g}")
        return column

    def _quotient(
        self, n: int, params: np.ndarray, batches: Batches, width: float, central: bool
    ) -> np.ndarray | None:
        """It is one-sided at a bound, or at the edge of what the model accepts."""

        def end(side: int) -> np.ndarray:
            moved = np.clip(params + side * width * (np.arange(len(params)) == n), *self.bounds)
            moved = np.asarray(jnp.asarray(moved), float)  # as the model will get it
            return params if self.model.values(moved, batches) is None else moved

        upper = end(1)
        is_enough = not central and upper[n] - params[n] > width / 2
        ends = params if is_enough else end(-1), upper
        low, high = (self.model.values(end, batches) for end in ends)
        if low is None or high is None or not (gap := ends[1][n] - ends[0][n]):
            return None
        return self.weights * (high - low) / gap
