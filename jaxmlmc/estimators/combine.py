"""Functions of several means, by the delta method.

Each sample also gives the function's tangent plane at some earlier means. Those entries have the
output's variance, covariances and all, so the planner and the safeguards treat them as any others.
The answer is the function at the final means. What the plane misses there is added to its errors.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support import books, checks
from jaxmlmc._support.settings import has_float64
from jaxmlmc._support.types import Function, Numbers, PyTree, Shape
from jaxmlmc._tracing.calls import explained
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.policy import POLICY
from jaxmlmc.results.status import Status
from jaxmlmc.runtime.run import Run
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.maps import Tangent
from jaxmlmc.samplers.protocol import Traits
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.variance import guarded_error_variance

_POLICY = POLICY.maps


class Combination:
    """The user's function of the means, on flat arrays and in float64.

    Attributes:
        shape, book: of its output, as in a sampler's traits.
    """

    def __init__(self, fn: Function, payoff: Traits) -> None:
        fn = checks.function("combine", fn)
        parts: list[tuple[tuple[str, ...], Shape]] = []

        def flat(means: Array) -> Array:
            found = fn(books.unpacked(payoff.book, means.reshape(payoff.shape)))
            arrays = [
                (keys, jnp.asarray(x)) for keys, x in books.flattened(books.in_real_parts(found))
            ]
            parts[:] = [(keys, x.shape) for keys, x in arrays]
            return jnp.concatenate([x.ravel().astype(float) for _, x in arrays])

        self.means = math.prod(payoff.shape)
        self.with_derivatives(1, ())
        with (
            _precisely(),
            explained("combine", advice=" It takes the means, shaped like the payoff."),
        ):
            self.traced = Traced(flat, np.zeros(self.means), tames=False)
        if not all(isinstance(key, str) for keys, _ in parts for key in keys):
            raise TypeError("combine must return an array, or a dict whose keys are strings")
        self.book: books.Contents = tuple(parts) if parts[0][0] else ()
        self.shape: Shape = self.traced.shape if self.book else parts[0][1]

    def with_derivatives(self, columns: int, pairs: tuple[tuple[int, int], ...]) -> None:
        """From now on each mean comes with its gradient and these second derivatives."""
        self.columns, self.pairs = columns, pairs

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of its flat outputs and inputs."""
        return math.prod(self.shape) * self.columns, self.means * self.columns

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Its values at each row."""
        with _precisely():
            return np.asarray(_values(self.traced, points, self.columns, self.pairs), float)

    def plane(self, anchor: np.ndarray) -> Tangent:
        """Its tangent, which is zero wherever it is not finite."""
        outputs, inputs = self.sizes
        if outputs * inputs > _POLICY.slopes:
            raise ValueError(
                f"combine's outputs times its means may be at most {_POLICY.slopes:,}, derivatives "
                f"included; got {outputs:,} x {inputs:,}"
            )
        with _precisely():
            slopes = np.asarray(_slopes(self.traced, anchor, self.columns, self.pairs), float)
        value = self(anchor[None])[0]
        is_finite = np.isfinite(value) & np.isfinite(slopes).all(axis=1)
        slopes = np.where(is_finite[:, None], slopes, 0)
        return Tangent(np.nan_to_num(anchor), np.where(is_finite, value, 0), slopes)


def _precisely() -> PyTree:
    return jax.enable_x64(has_float64())


def _chained(fn: Traced, flat: Array, columns: int, pairs: PyTree) -> Array:
    """The chain rule. The columns are a value, its gradient, and the pairs' second derivatives."""
    table = flat.reshape(-1, columns).T
    means, first, second = table[0], table[1 : columns - len(pairs)], table[columns - len(pairs) :]
    if columns == 1:
        return fn(means)
    along = lambda means, direction: jax.jvp(fn, (means,), (direction,))[1]
    curved = lambda one, other: jax.jvp(lambda means: along(means, one), (means,), (other,))[1]
    slopes = jax.vmap(along, (None, 0))
    found = [fn(means)[None], slopes(means, first)]
    if pairs:
        found.append(slopes(means, second) + jax.vmap(curved)(*first[np.transpose(pairs)]))
    return jnp.concatenate(found).T.ravel()


_values = jax.jit(jax.vmap(_chained, (None, 0, None, None)), static_argnums=(2, 3))


def _jacobian(fn: Traced, flat: Array, columns: int, pairs: PyTree) -> Array:
    """Reverse mode makes the work linear in the means, but cannot pass a while loop."""
    is_wide = fn.shape[0] < len(flat) // columns and not fn.structure.uses("while")
    return (jax.jacrev if is_wide else jax.jacfwd)(_chained, 1)(fn, flat, columns, pairs)


_slopes = jax.jit(_jacobian, static_argnums=(2, 3))


def _as_a_multiple(
    slopes: Numbers, old: Numbers, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each output's slopes as a factor times its old ones, and the size of what is left over.

    The factor is fitted by least squares, in which a mean counts by its standard error.
    """
    weighted = old * errors**2
    size = np.sum(weighted * old, axis=1)
    factor = np.where(size > 0, np.sum(weighted * slopes, axis=1) / np.where(size > 0, size, 1), 1)
    return factor, np.abs(slopes - factor[:, None] * old)


def _infinite_if_unknown(errors: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(errors), np.inf, errors)


class Reading(NamedTuple):
    """The function at a run's means. Each array has an entry for each output."""

    value: np.ndarray
    std_error: np.ndarray
    bias: np.ndarray
    curvature: np.ndarray  # what the tangent misses within the noise. It is part of that bias.
    drift: np.ndarray  # what it misses within the bias of the means, likewise
    is_stale: np.ndarray  # whether the samples' plane is no longer the tangent


class Linearisation:
    """The safeguard of a function of means, which also gives the run its answer."""

    def __init__(self, combination: Combination, plane: Tangent) -> None:
        self.combination, self.plane = combination, plane

    def reading(self, run: Run, table: Table) -> Reading:
        """The samples' entries are the means, and then the outputs of their plane."""
        outputs, inputs = self.combination.sizes
        means = table.mean.sum(axis=0)[:inputs]
        errors = np.sqrt(guarded_error_variance(table).sum(axis=0))
        biases = run.bias(table).reported + run.missed_bias(table)
        slopes = self.combination.plane(means).slopes
        factor, rest = _as_a_multiple(slopes, self.plane.slopes, errors[:inputs])
        error, stray = np.abs(factor) * errors[-outputs:], rest @ errors[:inputs]

        signs = np.random.default_rng(0).choice([-1, 1], (_POLICY.probes, inputs))
        tail = _POLICY.tail * table.mean[-1, :inputs] * (len(table.mean) > 1)
        moves = np.vstack([_POLICY.reach * signs * errors[:inputs], tail])
        value, missed = self._departures(means, slopes, moves)
        curvature, drift = missed[:-1].max(axis=0), missed[-1]
        with np.errstate(all="ignore"):
            linear = np.abs(factor) * biases[-outputs:] + rest @ biases[:inputs]
            bias = _infinite_if_unknown(linear + drift + curvature / 2)
        is_stale = (np.abs(factor - 1) > _POLICY.stale) | (stray > _POLICY.stale * error)
        return Reading(value, error + stray, bias, curvature, drift, is_stale)

    def _departures(
        self, means: np.ndarray, slopes: Numbers, moves: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The function at the means, and how far it is from its tangent after each of the moves.

        A move is taken both ways, and the worse counts.
        """
        both = np.vstack([moves, -moves])
        values = self.combination(np.vstack([means, means + both]))
        with np.errstate(all="ignore"):
            missed = _infinite_if_unknown(np.abs(values[1:] - values[0] - both @ slopes.T))
        return values[0], missed.reshape(2, len(moves), -1).max(axis=0)

    def __call__(self, evidence: Evidence) -> Objection | None:
        """Before each round, since a plane that is wrong would misguide it."""
        found, outputs = self.reading(evidence.run, evidence.table), self.combination.sizes[0]
        allowed = _POLICY.negligible * evidence.bias[-outputs:]
        is_flat = found.curvature <= _POLICY.flat * _POLICY.reach * found.std_error
        if (is_flat & found.is_stale).any() and evidence.may("anchor"):
            anchor = evidence.value[: self.combination.sizes[1]].tolist()
            return Objection(Status.NONLINEAR, "The tangent has moved.", {"anchor": anchor})
        if (is_doubted := ~is_flat & ~(found.curvature <= allowed)).any():
            return self._more_samples(evidence, is_doubted, _POLICY.search_calls)
        return None

    def at_the_end(self, evidence: Evidence) -> Objection | None:
        """The plane's entries meet the tolerance. So must the function itself."""
        found, outputs = self.reading(evidence.run, evidence.table), self.combination.sizes[0]
        allowed, variance = evidence.bias[-outputs:], evidence.variance[-outputs:]
        is_noisy = found.std_error > (1 + _POLICY.stale) * np.sqrt(variance)
        if (is_doubted := is_noisy | ~(found.curvature <= allowed)).any():
            return self._more_samples(evidence, is_doubted, np.inf)
        if (is_doubted := ~(found.drift <= _POLICY.negligible * allowed)).any():
            message = self._message(evidence, is_doubted, "bias")
            return Objection(Status.NONLINEAR, message, level=evidence.finest + 1)
        return None

    def _more_samples(self, evidence: Evidence, is_doubted: np.ndarray, calls: float) -> Objection:
        has_searched = evidence.run.cost > calls * evidence.run.traits.batching.work
        batches = None if has_searched else [2 * count for count in evidence.batches]
        return Objection(
            Status.NONLINEAR, self._message(evidence, is_doubted, "noise"), batches=batches
        )

    def _message(self, evidence: Evidence, is_doubted: np.ndarray, cause: str) -> str:
        name = evidence.sampler.name_entry(
            len(evidence.value) - len(is_doubted) + int(is_doubted.argmax())
        )
        return (
            f"Within the {cause} of the means, {name} is far from linear or is not finite, so its "
            "error bar cannot be trusted. A denominator may be near zero, or a mean near the edge "
            "of the function's domain."
        )
