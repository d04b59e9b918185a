"""One mesh for all paths, with short steps at the times where the error is made.

Hoel, von Schwerin, Szepessy and Tempone refine each path's own mesh by an error density: a step's
local error, times the dual that carries it to the payoff, over h^2. Where that density is large at
the same times on most paths, it is enough to refine once. Every level then halves the steps of that
mesh, so the ordinary kernel runs on it and the ordinary tests of the bias hold.
"""

import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend import Shared
from jaxmlmc._backend.compiling import cached_jit
from jaxmlmc._support.settings import x64_enabled
from jaxmlmc._support.types import PyTree
from jaxmlmc.equations.mesh import rounding_of
from jaxmlmc.noise.keys import to_key
from jaxmlmc.noise.sources import Draws
from jaxmlmc.paths.coupling import Coupling, Pair
from jaxmlmc.paths.pilot import pilot_words
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.steps import Path, PathState
from jaxmlmc.policy import POLICY

_POLICY = POLICY.grading


class Density(NamedTuple):
    """An error density. A step of length h makes an error of h^2 times it."""

    times: np.ndarray  # (steps + 1,)
    values: np.ndarray  # (steps,), each of which holds between two of those times

    def integral(self, power: float = 1) -> np.ndarray:
        """The integral of a power of the density, from 0 to each of the times."""
        return np.append(0, np.cumsum(self.values**power * np.diff(self.times)))

    @property
    def error(self) -> float:
        """The error of the mesh on which it was measured."""
        return float(self.values @ np.diff(self.times) ** 2)

    @property
    def gain(self) -> float:
        """How many even steps are worth one step of the best mesh.

        The best steps go like one over the root of the density, by Cauchy and Schwarz's inequality.
        """
        return float(self.times[-1] * self.integral()[-1] / self.integral(1 / 2)[-1] ** 2)

    def refined(self, times: np.ndarray, steps: int) -> np.ndarray:
        """Halve the worst steps of a mesh until it has so many.

        A step is judged by the error that it makes once a level has split it evenly. So one that
        holds a spike is halved until the spike has steps of its own on every level.
        """
        t1 = self.times[-1]
        least = (_POLICY.even_share * self.integral(1 / 2)[-1] / t1) ** 2
        integral = self._replace(values=np.maximum(self.values, least)).integral()
        while (room := steps + 1 - len(times)) > 0:
            lengths = np.diff(times)
            errors = lengths * np.diff(np.interp(times, self.times, integral))
            errors[lengths < _POLICY.shortest * rounding_of(times[1:], t1)] = 0
            worst = np.argsort(-errors, stable=True)[:room]
            worst = worst[errors[worst] >= errors.max() / 2]
            times = np.sort(np.append(times, times[worst] + lengths[worst] / 2))
        return times


def _local_errors(paths: Paths, times: Array, words: Array, once: Draws, draws: Draws) -> Array:
    """What halving each step would change in the value, as a root mean square over some paths.

    A path goes on from each coarse step plus a weight times what two fine steps would add. The
    weights are zero, and the derivative in each is that step's local error times its dual.
    """
    path = Path(paths)
    coupling = Coupling(path, 1)

    def step(state: PathState, row: PyTree) -> tuple[PathState, None]:
        start, end, weight, draws = row
        at = lambda j: (start, (start + end) / 2, end)[j]
        (fine,), (coarse,) = coupling.advanced(
            Pair((state,), (state,)), at, (end - start) / 2, draws
        )

        def blend(fine: PyTree, coarse: PyTree) -> PyTree:
            if isinstance(coarse, Shared) or not jnp.issubdtype(coarse.dtype, jnp.floating):
                return coarse
            return coarse + weight * lax.stop_gradient(fine - coarse)

        state = jax.tree.map(blend, fine, coarse, is_leaf=lambda x: isinstance(x, Shared))
        return coupling.arrived(Pair((state,), ()), at, 2).fine[0], None

    def value(weights: Array, words: Array, once: Draws, draws: Draws) -> Array:
        first = path.start(once | {"x0": paths.sde.one_start(to_key(words))})
        rows = times[:-1], times[1:], weights, draws
        return path.value(lax.scan(jax.checkpoint(step), first, rows)[0]).ravel()

    def total(weights: Array) -> Array:
        values = jax.vmap(value)(weights, words, once, draws)
        least = POLICY.pilot.noiseless_spread * jnp.abs(values).mean(axis=0)
        spreads = lax.stop_gradient(values.std(axis=0) + least)
        return jnp.sum(values / jnp.where(spreads > 0, spreads, 1))

    return jnp.sqrt(jnp.mean(jax.grad(total)(jnp.zeros((len(words), len(times) - 1))) ** 2, axis=0))


def _pilot_draws(paths: Paths, steps: int) -> tuple[PyTree, PyTree]:
    """What the pilot's paths draw once, and for the two halves of each step."""
    rng, once, draws = np.random.default_rng(3), {}, {}
    for name, request in paths.requests().items():
        law = (lambda shape: 1 - rng.random(shape)) if request.uniform else rng.standard_normal
        if not request.once:
            draws[name] = law((_POLICY.paths, steps, 2, *request.shape))
        elif not request.bits:
            once[name] = law((_POLICY.paths, *request.shape))
    return once, draws


def _measured(paths: Paths, steps: int) -> Density | None:
    """Each pass runs on the mesh that the last one suggests, and so looks closer at any spike."""
    paths, base = paths.replace(sde=paths.sde.replace(jumps=None)), paths.mesh.points()
    noise = pilot_words(_POLICY.paths), *_pilot_draws(paths, steps)
    density, passes = Density(base, np.ones(len(base) - 1)), []
    for _ in range(_POLICY.passes):
        times = density.refined(base, steps)
        try:
            errors = np.asarray(cached_jit(_local_errors)(paths, times, *noise), float)
        except (ValueError, TypeError, NotImplementedError):  # the model has no reverse mode
            return None
        if not 0 < errors.sum() < np.inf:
            break
        passes.append(density := Density(times, errors / np.diff(times) ** 2))
    return min(passes, key=lambda found: found.error, default=None)


_densities: weakref.WeakKeyDictionary[Paths, dict[tuple[int, bool], Density | None]] = (
    weakref.WeakKeyDictionary()
)


def error_density(paths: Paths, stable_steps: int) -> Density | None:
    """The error density of these paths, or None if a pilot cannot measure it.

    `stable_steps` is a number of even steps on which the scheme is known to be stable. Jumps are
    left out, and an indicator has no duals.
    """
    steps = max(_POLICY.pilot_steps, 2 ** stable_steps.bit_length())
    kept = sum(part.traits().states_kept for part in paths.payoff.parts())
    if paths.sde.reactions or paths.sde.events_at_levels:  # they have no duals
        return None
    if steps * (paths.sde.x0.size * (1 + kept) + paths.sde.motions) > _POLICY.most_floats:
        return None
    known = _densities.setdefault(paths, {})
    if (name := (steps, x64_enabled())) not in known:
        known[name] = _measured(paths, steps)
    return known[name]
