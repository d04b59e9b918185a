"""Backward induction: the value of holding on at each date, by regression on that of the next.

It is the value iteration of Tsitsiklis and Van Roy, *Regression methods for pricing complex
American-style options*. But each target is a mean over several branches, and so has little noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend import map_over_paths
from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support.types import Function, Index, Words
from jaxmlmc.noise.keys import fold
from jaxmlmc.policy import POLICY
from jaxmlmc.policy.estimators import Effort
from jaxmlmc.stopping import network
from jaxmlmc.stopping.chain import Branches, Chain
from jaxmlmc.stopping.network import Layers, Network, Scaling
from jaxmlmc.stopping.policy import Date, ExercisePolicy
from jaxmlmc.stopping.problem import Problem

_POLICY = POLICY.stopping


class Fit(NamedTuple):
    """What the regression has found, for each point of the problem's chain."""

    problem: Problem
    dates: Date
    states: np.ndarray  # (points, *state, paths): a few of those that it saw
    value: float  # at the start. It is no bound.
    at_once: float  # the reward at a certain start, if that may be taken, or else minus infinity

    def policy(self, waiting: float) -> ExercisePolicy:
        """A certain start counts as a date only if it beats `waiting`, the value of the others."""
        problem, sde = self.problem, self.problem.plain.paths.sde
        kept, dates = problem.may_stop.copy(), self.dates
        if sde.start is None:
            kept[0] = self.at_once >= waiting
            constants = np.append(waiting, dates.holding.constant[1:])
            dates = dates._replace(holding=dates.holding._replace(constant=constants))
        dates = jax.tree.map(lambda table: table[kept], dates)
        return ExercisePolicy(problem.times[kept], dates, problem.reward, sde.x0.shape, sde.tree)


def expected_value(
    chain: Chain, reward: Function, later: Date, move: tuple[Index, Array, Branches, Index]
) -> Array:
    """The fitted value's mean over each state's branches. `move` is for `Chain.moved`."""
    moved = chain.moved(*move)
    values = map_over_paths(moved.shape[-1], lambda x: later.prospect(reward, x).value, moved)
    return values.reshape(move[1].shape[-1], -1).mean(axis=1)


def _starts(chain: Chain, key: Words, size: int) -> Array:
    return chain.starts(key, size)


def _spread_out(chain: Chain, n: Index, states: Array, key: Words, halvings: Index) -> Array:
    """Some paths have larger noise, so that the fit also holds where few ordinary ones go."""
    inflation = np.linspace(1, _POLICY.inflation, states.shape[-1])
    return chain.moved(n, states, Branches(key, inflation=jnp.asarray(inflation, float)), halvings)


def _inputs(reward: Function, time: Array, may_stop: Array, states: Array) -> Array:
    one = lambda x: jnp.append(x, jnp.where(may_stop, reward(time, x), 0))
    return map_over_paths(states.shape[-1], one, states)


def _targets(
    chain: Chain, reward: Function, later: Date, move: tuple[Index, Array, Words, Index], count: int
) -> Array:
    n, states, key, halvings = move
    parts = states.shape[-1] // min(states.shape[-1], _POLICY.lanes // count)

    def some(part: tuple[Array, Array]) -> Array:
        move = n, part[1], Branches(fold(key, part[0]), count), halvings
        return expected_value(chain, reward, later, move)

    grouped = jnp.moveaxis(states.reshape(*states.shape[:-1], parts, -1), -2, 0)
    return jax.lax.map(some, (jnp.arange(parts), grouped)).ravel()


def _scaled(scaling: Scaling, raw: Array) -> Array:
    return jax.vmap(scaling.__call__, -1)(raw)


def _features(layers: Layers, inputs: Array) -> Array:
    return jnp.concatenate(jax.vmap(lambda x: network.features(layers, x))(inputs), axis=1)


def _least_squares(
    features: np.ndarray, targets: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the constant. A slight ridge keeps them small enough for float32."""
    shares = shares / shares.sum()
    means, mean = shares @ features, shares @ targets
    weighted = (centred := features - means) * shares[:, None]
    gram = weighted.T @ centred
    gram += np.diag(_POLICY.ridge * (gram.diagonal() + 1))
    weights = np.linalg.solve(gram, weighted.T @ (targets - mean))
    return weights, mean - means @ weights


def _regression(
    features: np.ndarray, targets: np.ndarray, rewards: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares, twice. The states that the first finds close to a decision then count more.

    A target far beyond the usual ones has noise in proportion, so it counts for less.
    """
    low, middle, high = np.quantile(targets, [0.1, 0.5, 0.9])
    shares = 1 / (1 + ((targets - middle) / (_POLICY.outlying * (high - low) or np.inf)) ** 2)
    weights, constant = _least_squares(features, targets, shares)
    margins = np.where(rewards > floor, np.abs(features @ weights + constant - rewards), np.inf)
    is_close = margins < np.sort(margins)[int(_POLICY.close_share * len(margins))]
    return _least_squares(features, targets, shares * np.where(is_close, _POLICY.emphasis, 1))


def _is_better_logged(states: np.ndarray) -> np.ndarray:
    """For each component of (dates, components, paths): is it positive, with a less skewed log?"""
    is_positive = states.min(axis=(0, 2)) > 0
    last = np.where(is_positive[:, None], states[-1], 1.0).astype(float)

    def skewness(x: np.ndarray) -> np.ndarray:
        x = x - x.mean(axis=1, keepdims=True)
        return np.abs((x**3).mean(axis=1)) / (x.std(axis=1) ** 3 + np.finfo(float).tiny)

    return is_positive & (skewness(np.log(last)) < skewness(last))


def _design(problem: Problem, key: Words, size: int, halvings: int) -> np.ndarray:
    """The states to fit on, (points, *state, paths). A path that breaks joins a sound one."""
    found = [np.asarray(tuned_jit(_starts, "size")(problem.chain, fold(key, 0), size))]
    for n in range(problem.moves):
        moving = problem.chain, n, found[-1], fold(key, 1 + n), halvings
        states = np.asarray(tuned_jit(_spread_out)(*moving))
        is_sound = np.isfinite(states).reshape(-1, size).all(axis=0)
        found.append(np.where(is_sound, states, states[..., is_sound.argmax(), None]))
    return np.stack(found)


def _size(problem: Problem, effort: Effort) -> int:
    """The paths to fit on. There are few sizes, since each is compiled."""
    wanted = effort.paths if problem.moves <= _POLICY.few_dates else effort.paths // 4
    fitting = _POLICY.stored_floats // (len(problem.times) * problem.plain.paths.sde.x0.size)
    return 1 << (max(_POLICY.shown_paths, min(wanted, fitting)).bit_length() - 1)


def cost_of_a_fit(problem: Problem, effort: Effort) -> float:
    return _size(problem, effort) * problem.steps(effort.halvings) * (1 + effort.branches)


def has_one_random_component(problem: Problem, key: Words) -> bool:
    if problem.plain.paths.sde.x0.size == 1:
        return True
    states = _design(problem, key, _size(problem, _POLICY.efforts[0]), problem.halvings)
    return np.ptp(states, axis=-1).any(axis=0).sum() <= 1


def fitted(
    problem: Problem, effort: Effort, key: Words, has_time: Callable[[int, int], bool]
) -> Fit:
    """Go back through the dates. `has_time(done, all)` is told of each, and may stop the training.

    Raises:
        FloatingPointError: if the reward or the states are seldom finite.
    """
    size, halvings = _size(problem, effort), problem.halvings + effort.halvings
    states = _design(problem, fold(key, 0), size, halvings)
    flat = states.reshape(len(states), -1, size)
    is_logged, inputs = np.append(_is_better_logged(flat), False), 1 + flat.shape[1]
    layers = network.untrained(inputs, effort.width)
    if not effort.steps:
        layers = network.splines(np.ptp(flat, axis=2).any(axis=0), effort.width)
    training = layers, np.zeros(1 + inputs + effort.width * len(layers))
    steps = max(effort.steps // problem.moves, effort.steps // _POLICY.most_dates_trained)

    dates: list[Date] = []
    for n in reversed(range(len(states))):
        time, may_stop = problem.times[n], problem.may_stop[n]
        raw = np.asarray(tuned_jit(_inputs)(problem.reward, time, may_stop, states[n]), float)
        targets = raw[-1]
        if dates:
            move = n, states[n], fold(key, 1 + n), halvings
            moving = problem.chain, problem.reward, dates[-1], move, effort.branches
            targets = np.asarray(tuned_jit(_targets, "count")(*moving), float)
        raw, targets = _sound(raw, targets, time)
        scaling = Scaling.of(raw, is_logged)
        scaled = tuned_jit(_scaled)(scaling, raw)
        if has_time(len(dates), len(states)) and dates and steps and targets.std():
            unit = (targets - targets.mean()) / targets.std()
            count = steps if len(dates) > 1 else max(steps, effort.steps // _POLICY.first_share)
            training = tuned_jit(network.trained)(
                training, scaled, unit, fold(key, 2**31 + n), count
            )
        layers = jax.tree.map(np.asarray, training[0])
        features = np.asarray(tuned_jit(_features)(layers, scaled), float)
        floor = np.asarray(dates[0].floor if dates else targets.min())
        holding = Network(scaling, layers, *_regression(features, targets, raw[-1], floor))
        dates.append(
            jax.tree.map(_as_array, Date(time, may_stop, np.array(not dates), floor, holding))
        )
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *reversed(dates))
    first = np.where(problem.may_stop[0], raw[-1], -np.inf)
    at_once = first[0] if problem.plain.paths.sde.start is None else -np.inf
    shown = states[..., : _POLICY.shown_paths].copy()
    return Fit(problem, stacked, shown, np.maximum(first, targets).mean(), float(at_once))


def _as_array(leaf: float | np.ndarray) -> np.ndarray:
    array = np.asarray(leaf)
    return array if array.dtype == bool else array.astype(float)


def _sound(raw: np.ndarray, targets: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
    """The paths with larger noise may leave the domain of a function. Others take their places."""
    is_sound = np.isfinite(raw).all(axis=0) & np.isfinite(targets)
    if is_sound.mean() < 1 / 2:
        raise FloatingPointError(
            f"NaN or infinity in the reward or the state, on most paths at t = {time:g} or at the "
            "next date. Either a square root, logarithm or division met a state outside its domain "
            "(guard it with jnp.maximum), or the SDE explodes."
        )
    rows = np.resize(np.flatnonzero(is_sound), len(targets))
    return raw[:, rows], targets[rows]
