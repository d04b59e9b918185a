"""Calibration by stochastic gradients, which suits networks and other large problems."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._backend import compiler_options
from jaxmlmc._support import books, checks
from jaxmlmc._support.progress import Progress
from jaxmlmc._support.types import (
    ArrayLike,
    Function,
    Key,
    PyTree,
    Scalar,
    Words,
)
from jaxmlmc.calibration import optimizers
from jaxmlmc.calibration.loss import Goal
from jaxmlmc.calibration.optimizers import Iterate, Optimizer
from jaxmlmc.estimators.estimate import estimate
from jaxmlmc.noise.keys import fold, to_key
from jaxmlmc.policy import POLICY
from jaxmlmc.pure.evaluate import checked_samples
from jaxmlmc.pure.guard import Checks
from jaxmlmc.pure.schedule import Schedule
from jaxmlmc.pure.unbiased import random_schedule
from jaxmlmc.results.calibration import Calibration
from jaxmlmc.results.result import Result, shaped
from jaxmlmc.runtime.run import concrete_key
from jaxmlmc.samplers.protocol import Choices, Sampler
from jaxmlmc.sensitivities.derivatives import Derivatives
from jaxmlmc.sensitivities.greeks import differentiated
from jaxmlmc.sensitivities.methods import Chooser


class Reached(NamedTuple):
    """What a fit continues from."""

    iterate: Iterate
    samples: ArrayLike
    choices: Choices
    method: str


def descend(
    build: Function,
    params: PyTree,
    targets: PyTree,
    weights: PyTree,
    *,
    key: Key,
    optimizer: Optimizer,
    steps: int,
    samples: ArrayLike,
    unbiased: bool,
    progress: bool | None,
    resume: Calibration | None,
) -> Calibration:
    """Take so many steps of an optimiser from optax. The arguments are those of `calibrate`."""
    steps, optimizer = checks.integer("steps", steps, 1), optimizers.checked_optimizer(optimizer)
    earlier: Reached | None = resume._progress if resume else None
    if resume is not None and not isinstance(earlier, Reached):
        raise ValueError("resume comes from a fit with no optimizer. Start from its params.")
    with Progress(progress) as bar:
        sampler = differentiated(build, params, choices=earlier.choices if earlier else ())
        words = concrete_key(sampler, key)
        goal = Goal.checked(sampler.base.traits(), targets, weights)
        is_unbiased = checks.choice("unbiased", unbiased, (False, True))
        if samples is not None:  # a bad one is refused before any pilot runs
            _schedule(sampler.base, samples, is_unbiased)
        iterate = optimizers.start(optimizer, sampler.layout.alone(jnp.asarray(sampler.params)))
        if earlier:
            iterate = _continued(earlier.iterate, iterate)
        chooser = Chooser(sampler)
        method = earlier.method if earlier else chooser.first(None, differences=False)
        sampler = chooser.sampler.by(method, None, ())
        if samples is None:
            samples = earlier.samples if earlier else _usual_samples(sampler, goal, words)
            is_unbiased = is_unbiased or np.ndim(samples) == 0
            samples = np.ravel(samples)[0] if is_unbiased else samples

        step = _stepper(sampler, goal, optimizer, _schedule(sampler.base, samples, is_unbiased))
        losses = [*resume.losses] if resume else []
        for number in range(len(losses), last := len(losses) + steps):
            after, loss, grad = step(optimizers.strong(iterate), fold(words, 2 + number))
            _check_finite(sampler, number, iterate, loss, grad)
            iterate = after
            losses.append(float(loss))
            bar.update(number + 1, last, f"loss {losses[-1]:.3g}")
    found = (
        shaped(np.asarray(x, float), x.shape)
        for x in jax.tree.leaves(optimizers.evaluated(iterate))
    )
    reached = Reached(iterate, samples, sampler.traits().choices, method)
    return Calibration(
        sampler.layout.filled(found, others=True), np.array(losses), iterate.state, reached
    )


def _schedule(sampler: Sampler, samples: ArrayLike, is_unbiased: bool) -> Schedule:
    if is_unbiased:
        return random_schedule(sampler, samples)
    return Schedule.of(sampler, checked_samples(sampler, samples))


def _continued(earlier: Iterate, fresh: Iterate) -> Iterate:
    outline = lambda tree: (jax.tree.structure(tree), [*map(np.shape, jax.tree.leaves(tree))])
    if outline(earlier) != outline(fresh):
        raise ValueError("resume comes from another optimizer, or from other params")
    return earlier


def _stepper(
    sampler: Derivatives, goal: Goal, optimizer: Optimizer, schedule: Schedule
) -> Function:
    import optax

    def step(iterate: Iterate, key: Words) -> tuple[Iterate, Array, PyTree]:
        def losses(params: PyTree) -> tuple[Array, Array]:
            whole = sampler.layout.filled(jax.tree.leaves(params), others=True)
            return goal.losses(sampler.made(whole, sampler.order), key, schedule, Checks.NONE)

        point = optimizers.trained(iterate.params)
        (value, loss), grad = jax.value_and_grad(losses, has_aux=True)(point)
        extras = {"value": value, "grad": grad, "value_fn": lambda params: losses(params)[0]}
        updates, state = optimizer.update(grad, iterate.state, iterate.params, **extras)
        return Iterate(optax.apply_updates(iterate.params, updates), state), loss, grad

    return jax.jit(step, compiler_options=compiler_options())


def _check_finite(
    sampler: Derivatives, number: int, iterate: Iterate, loss: Scalar, grad: PyTree
) -> None:
    leaves = zip(sampler.layout.names, jax.tree.leaves(grad))
    broken = [name for name, leaf in leaves if not np.isfinite(leaf).all()]
    if broken or not np.isfinite(loss):
        raise FloatingPointError(
            f"step {number} gave a non-finite loss or gradient in {', '.join(broken) or 'params'}, "
            f"at {iterate.params}. Lower the learning rate, or keep parameters in range with exp "
            "or tanh."
        )


def _usual_samples(sampler: Derivatives, goal: Goal, key: Words) -> np.ndarray:
    tol = POLICY.calibration.tolerance * (np.sqrt(np.mean(goal.targets**2)) or 1.0)
    pilot = estimate(
        sampler.base,
        key=to_key(fold(key, 1)),
        tol=tol,
        batch_size=POLICY.calibration.pilot_batch,
        progress=False,
    )
    return np.maximum(
        pilot.levels.samples[: _levels_needed(pilot, tol)] // POLICY.calibration.averaged_steps,
        POLICY.calibration.least_samples,
    )


def _levels_needed(result: Result, tol: float) -> int:
    """The number of levels, less those that only confirmed the bias and would slow each step."""
    means = result.levels.mean.reshape(len(result.levels.mean), -1)
    dropped = np.abs(np.cumsum(means[:0:-1], axis=0))[::-1] + books.joined(result.bias).ravel()
    return 2 + int(np.flatnonzero(dropped.max(axis=1) > tol / 2).max(initial=-1))
