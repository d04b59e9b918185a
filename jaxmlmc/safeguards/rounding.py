"""Repeat in float64: does rounding matter at this tolerance?

The same paths, on the same noise, are taken in both precisions. Their mean difference is the
rounding error, whether it arises in the state, the time or the user's own arithmetic.

That takes a second compilation, so it is skipped if rounding cannot matter. By backward error
analysis, one rounding does about what a change in the last bit of the problem's numbers does. The
run's own kernel measures that, and a path has only so many steps in which to round.
"""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from jaxmlmc._support.settings import x64_enabled
from jaxmlmc._support.types import PyTree
from jaxmlmc._tracing.traced import Traced
from jaxmlmc._tracing.zeros import may_be_nonzero
from jaxmlmc.equations.mesh import Mesh
from jaxmlmc.policy import POLICY
from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.looks import Looks
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.protocol import Level, Sampler

_EPS = float(np.finfo(np.float32).eps)
_TRIALS, _DIGITS = 3, 4  # so that any two of 63 numbers are once nudged by different amounts
_LEAST_TOL = 1e-30, 1e-75  # without x64 and with it. Below these the moments underflow.


def repeat_in_float64(evidence: Evidence) -> Objection | None:
    looks, run = evidence.looks, evidence.run
    if looks is None or x64_enabled() or run.traits.always_x64:
        return None
    beyond_range = tolerance_in_range(evidence)
    rounding = Rounding(evidence, looks)
    if not beyond_range and rounding.is_harmless():
        return None
    message = (
        f"float32 cannot resolve {run.asked} here: rounding in the state, the time or the "
        'functions moves the mean by too much. Call jax.config.update("jax_enable_x64", True).'
    )
    may_promote = evidence.may("x64") and rounding.has_float64 and keeps_its_law(evidence.sampler)
    changes = {"x64": True} if may_promote else None
    return (beyond_range or Objection(Status.ROUNDING, message))._replace(changes=changes)


def tolerance_in_range(evidence: Evidence) -> Objection | None:
    """Whatever the paths do, their precision must be able to hold the answer."""
    run, x64 = evidence.run, x64_enabled() or evidence.run.traits.always_x64
    dtype, size = np.float64 if x64 else np.float32, np.abs(evidence.value)
    spacing = np.finfo(dtype).eps * 2.0 ** np.floor(np.log2(np.maximum(size, 1e-300)))
    worst = np.argmax(spacing / run.tol)
    remedy = (
        f"Raise {run.asked.name}." if x64 else 'Call jax.config.update("jax_enable_x64", True).'
    )
    if run.tol.min() < (least := _LEAST_TOL[x64]):
        cause = f"below {least:g} the moments underflow. {remedy} Or change the payoff's units."
    elif run.tol[worst] < spacing[worst]:
        cause = f"near {size[worst]:.3g} its numbers are {spacing[worst]:.2g} apart. {remedy}"
    else:
        return None
    return Objection(Status.ROUNDING, f"{dtype.__name__} cannot resolve {run.asked}: {cause}")


def keeps_its_law(sampler: Sampler) -> bool:
    """Whether the user's functions draw from the same laws under x64."""
    return not any(function.reads_raw_bits for function in sampler.functions().values())


def _is_float(leaf: PyTree) -> bool:
    return isinstance(leaf, float) or getattr(getattr(leaf, "dtype", None), "kind", "") == "f"


def _numbers(tree: PyTree) -> Iterator[PyTree]:
    """The floats that enter its arithmetic. A guard, such as that of `jnp.interp`, does not."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced)):
        idle = node.structure.thresholds if isinstance(node, Traced) else ()
        yield from (
            x for n, x in enumerate(jax.tree.leaves(node)) if n not in idle and _is_float(x)
        )


def has_ordinary_numbers(sampler: Sampler) -> bool:
    """Whether its numbers are so far inside float32's range that their products stay there too."""
    plain = sampler.uniform() if sampler.traits().columns > 1 else None
    problem = sampler.on(0) if plain is None else plain.paths.replace(weights=None)
    floats = (np.abs(np.asarray(x)) for x in _numbers(problem))
    # Tiny entries of a long array, such as a network's weights, say nothing of its units.
    policy = POLICY.rounding
    sizes = (x if x.size <= policy.long_array else x.max(keepdims=True) for x in floats)
    low, high = policy.ordinary
    return not any(np.any((x > 0) & (x < low) | (high < x) & (x < np.inf)) for x in sizes)


def _nudged(kernel: Level, trial: int, units: int) -> Level:
    """The kernel with each number larger by a few times so many units in its last place.

    None shrinks, since a whole number may be about to become an index. A mesh is stretched as a
    whole, since rounding one of its times only gives another mesh that is as good.
    """
    count = itertools.count()

    def nudge(leaf: PyTree) -> PyTree:
        if isinstance(leaf, Mesh):
            stretch = nudge(1.0)
            return jax.tree.map(lambda times: times * stretch, leaf)
        if not _is_float(leaf) or np.size(leaf) > POLICY.rounding.large_array:
            return leaf
        names = 1 + np.fromiter(count, int, np.size(leaf)) % (_DIGITS**_TRIALS - 1)
        digits = (names // _DIGITS**trial % _DIGITS).reshape(np.shape(leaf))
        moved = np.asarray(leaf) * (1 + units * _EPS * digits)
        return float(moved) if type(leaf) is float else np.asarray(moved, leaf.dtype)

    return jax.tree.map(nudge, kernel, is_leaf=lambda node: isinstance(node, Mesh))


class Rounding:
    """What float32 does to a run, as far as its looks show."""

    def __init__(self, evidence: Evidence, looks: Looks) -> None:
        self.evidence, self.looks, self.sampler = evidence, looks, evidence.sampler
        self.steps = evidence.table.cost[:, 0] / evidence.run.traits.unit
        self.policy = policy = evidence.policy.rounding
        cheap = looks.deepest(evidence.run, policy.nudged_share * looks.free)
        self.level = min(cheap, policy.nudged_level)
        self.has_float64 = True  # until the user's functions are seen to fail in it

    @functools.cached_property
    def allowed(self) -> np.ndarray:
        """Rounding is in no error bar, so it must also be small beside one that beats tol."""
        table = self.evidence.table.filled()
        size = np.sqrt(table.fine_mean[-1] ** 2 + table.fine_variance[-1])
        error = np.sqrt(table.error_variance.sum(axis=0))
        unavoidable = self.policy.usual_effect * _EPS * self.steps[-1] * size
        # An entry that no path has touched has no error bar to spoil.
        bar = np.where(table.fine_variance.any(axis=0) | (size > 0), error, np.inf)
        allowed = np.minimum(self.evidence.bias, np.maximum(bar, unavoidable)) / 2
        return np.where(self.looks.on_a_knife_edge, np.inf, allowed)

    def is_harmless(self) -> bool:
        is_ordinary = self.looks.once("sizes", lambda: has_ordinary_numbers(self.sampler))
        if is_ordinary and self._is_bounded_by(self._effect_on_a_path()):
            return True
        if (is_cleared := self._is_cleared_in_float64()) is not None:
            return is_cleared
        # The two precisions' paths part, as in a chaotic system, so only means can be compared.
        return is_ordinary and self._is_bounded_by(self._effect_on_the_mean())

    def _is_bounded_by(self, effect: np.ndarray) -> bool:
        """Whether a path's roundings are harmless, if one nudge has this effect."""
        at_worst = effect * (1 + self.steps[-1] / self.policy.steps_per_nudge)
        return bool(
            np.all(at_worst <= self.allowed) or np.all(effect * self._roundings(-1) <= self.allowed)
        )

    def _roundings(self, level: int) -> float:
        """How many nudges a path's roundings add up to.

        Noise throughout makes them random, but for a small share that goes one way in every step.
        """
        is_random = self.looks.once("noisy", lambda: _has_noise_throughout(self.sampler))
        steps = self.steps[level]
        at_random = 2 * steps**0.5 + self.policy.one_way_share * steps
        return 1 + (min(at_random, steps) if is_random else steps) / self.policy.steps_per_nudge

    def _values(self, trial: int = 0, units: int = 0) -> np.ndarray:
        """The fine values of one batch, once the problem's numbers are nudged: (entries, paths)."""
        kernel = self.sampler.on(self.level)
        draw = lambda: self.looks.samples(_nudged(kernel, trial, units), self.level)
        return self.looks.once(("nudged", self.level, trial, units), draw)[1]

    def _changes(self, units: int) -> np.ndarray:
        """The changes in those, for each unit of the nudge: (trials, entries, paths)."""
        trials = np.broadcast_arrays(*(self._values(trial, units) for trial in range(_TRIALS)))
        return (np.array(trials) - self._values()) / units

    def _effect_on_a_path(self) -> np.ndarray:
        """The mean size of the change in a path's value. It is NaN if that is unknown."""
        effects = (np.abs(self._changes(units)).mean(axis=-1) for units in self.policy.nudges[:2])
        find = lambda: np.max(list(effects), axis=(0, 1))
        effect, table = self.looks.once(("effect", self.level), find), self.evidence.table
        # A look that has met a rare event, which the run has not, would overstate it.
        looked = np.abs(self._values()).mean(axis=-1)
        usual = np.sqrt(table.fine_mean**2 + table.fine_variance).max(axis=0)
        most = self.policy.rare_event * usual
        is_overstated = (usual > 0) & (looked > most)
        return effect * np.where(is_overstated, most / np.maximum(looked, 1e-300), 1)

    def _effect_on_the_mean(self) -> np.ndarray:
        """What the largest nudge cannot rule out, or what a smaller one surely shows."""
        bias = self.evidence.policy.bias
        sizes = [_size_of_the_mean(self._changes(units)) for units in self.policy.nudges]
        at_least = [mean - bias.sure * error for mean, error in sizes]
        mean, error = sizes[-1]
        return np.max([*at_least, mean + bias.clear * error], axis=(0, 1))

    def _is_cleared_in_float64(self) -> bool | None:
        """Whether the same paths in both precisions show it harmless. None if they cannot tell."""
        evidence, looks, effect = self.evidence, self.looks, self._effect_on_a_path()
        budget = looks.budget(evidence.run, self.policy.share)
        level = looks.deepest(evidence.run, budget / 2)
        most = max(1, int(budget / (2 * looks.size * evidence.sampler.cost(level))))
        # What survives in a mean is the part that goes one way, which grows like the steps.
        growth = np.divide(*(self.policy.steps_per_nudge + self.steps[[-1, level]]))
        for paths, differences in _differences(looks, level, most):
            if not np.isfinite(differences).any():
                self.has_float64 = False
                break
            mean, error = _size_of_the_mean(differences)
            # A change that is rare but large may not have been met yet.
            rare = np.sqrt(evidence.table.fine_variance[level]) / paths
            at_most = growth * (mean + evidence.policy.bias.clear * error) + np.fmin(effect, rare)
            if np.all(at_most <= self.allowed):
                return True
            certain = mean - looks.sure(mean.size) * error
            if np.any((certain > 0) & (growth * mean > self.allowed)):
                return False
        return None


def _size_of_the_mean(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The size of the mean along the last axis, and its standard error."""
    return np.abs(samples.mean(axis=-1)), samples.std(axis=-1) / samples.shape[-1] ** 0.5


def _has_noise_throughout(sampler: Sampler) -> bool:
    if (plain := sampler.uniform()) is None:
        return False
    sde = plain.paths.sde
    noisy = may_be_nonzero(sde.diffusion)
    return bool(np.all(noisy.any(axis=1) if sde.structure == "matrix" else noisy))


def _differences(looks: Looks, level: int, most: int) -> Iterator[tuple[int, np.ndarray]]:
    """Ever more paths, and the differences of their fine values in the two precisions.

    Those are (entries, columns), and a column is one path or the mean of a group.
    """

    def difference(batch: int) -> np.ndarray:
        single = looks.samples(looks.sampler.on(level), level, batch)[1]
        with jax.enable_x64(True):
            return single - looks.samples(looks.sampler.on(level), level, batch)[1]

    for count in 2 ** np.arange(min(most, POLICY.rounding.most_batches).bit_length()):
        batches = (
            looks.once(("float64", level, n), functools.partial(difference, n))
            for n in range(count)
        )
        yield int(count) * looks.size, np.concatenate(list(batches), axis=-1)
