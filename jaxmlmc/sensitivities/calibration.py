"""Least-squares calibration by stochastic gradients."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.drivers.estimate import estimate
from jaxmlmc.drivers.run import concrete_key
from jaxmlmc.noise.threefry import fold, to_key
from jaxmlmc.report.greeks import Calibration
from jaxmlmc.report.results import Result, shaped
from jaxmlmc.samplers.protocol import following
from jaxmlmc.sensitivities.expectation import checked_samples, flat_expectation
from jaxmlmc.sensitivities.greeks import differentiated
from jaxmlmc.sensitivities.guard import refuse_jumps
from jaxmlmc.support import books, checks
from jaxmlmc.support.checks import Function
from jaxmlmc.support.compiling import compiler_options
from jaxmlmc.support.settings import lenient

_TOLERANCE = 2e-3  # of the targets' size: the default bias
_AVERAGED = 16  # steps whose noise the optimiser is trusted to average


@lenient
def calibrate(
    build: Function,
    params: Any,
    targets: Any,
    *,
    key: Any,
    optimizer: Any,
    steps: int,
    samples: Any = None,
    weights: Any = 1.0,
) -> Calibration:
    """Minimise the mean of `weights * (expectation - targets)**2` over `params`.

    Each step multiplies the residuals of two independent estimates, so its gradient is unbiased.
    One estimate squared would also minimise its own variance. The step is compiled once.

    Args:
        build: maps a pytree like `params` to a sampler whose payoff has the shape of `targets`.
        optimizer: any optax optimiser. Parameters keep the noise of the last steps, so let the
            learning rate decay.
        steps: of the optimiser.
        samples: paths on each level, for each estimate. The default is a sixteenth of what
            `estimate` needs, at the first parameters, for 0.2% of the targets' size.
    """
    import optax

    sampler, steps = differentiated(build, params), checks.integer("steps", steps, 1)
    words, shape, layout = concrete_key(sampler, key), sampler.base.traits().shape, sampler.layout
    if book := sampler.base.traits().book:
        targets, weights = (
            books.packed(book, "targets", targets, _broadcast),
            books.packed(book, "weights", weights, _broadcast),
        )
    targets, weights = checks.floats("targets", targets), checks.floats("weights", weights)
    if targets.shape != shape or weights.shape not in ((), shape) or weights.min() < 0:
        raise ValueError(
            f"targets and weights must have the payoff's shape {shape}, and weights must not be "
            f"negative; got shapes {targets.shape} and {weights.shape}"
        )
    checks.instance(
        "optimizer", optimizer, optax.GradientTransformation, "optax, such as adam(0.01)"
    )
    if samples is not None:
        samples = checked_samples(sampler.base, samples)
    refuse_jumps(sampler, fold(words, 0), None)
    if samples is None:
        tol = _TOLERANCE * (np.sqrt(np.mean(targets**2)) or 1.0)
        pilot = estimate(sampler.base, key=to_key(fold(words, 1)), tol=tol, batch_size=512)
        samples = np.maximum(pilot.levels.samples[: _levels_needed(pilot, tol)] // _AVERAGED, 256)
    optimizer = optax.with_extra_args_support(optimizer)

    whole = lambda params: layout.filled(jax.tree.leaves(params), others=True)
    made = lambda params: following(build(whole(params)), sampler.traits().choices)

    def step(params: Any, state: Any, key: Array) -> tuple[Any, Any, Array, Any]:
        def product(params: Any) -> tuple[Array, Array]:
            residual = lambda key: flat_expectation(made(params), key, samples) - targets
            first, second = jax.lax.map(residual, jax.random.split(to_key(key)))
            return jnp.mean(weights * first * second), jnp.mean(
                weights * ((first + second) / 2) ** 2
            )

        (value, loss), grad = jax.value_and_grad(product, has_aux=True)(params)
        extras = {"value": value, "grad": grad, "value_fn": lambda params: product(params)[0]}
        updates, state = optimizer.update(grad, state, params, **extras)
        return optax.apply_updates(params, updates), state, loss, grad

    compiled = jax.jit(step, compiler_options=compiler_options(jax.default_backend()))
    params = layout.alone(jnp.asarray(sampler.params))
    state, losses = optimizer.init(params), []
    for number in range(steps):
        # Weakly typed leaves would make the second step compile again.
        before, state = jax.tree.map(_strong, (params, state))
        params, state, loss, grad = compiled(before, state, fold(words, 2 + number))
        broken = [
            name
            for name, leaf in zip(layout.names, jax.tree.leaves(grad))
            if not np.isfinite(leaf).all()
        ]
        if broken or not np.isfinite(loss):
            raise FloatingPointError(
                f"step {number} gave a non-finite loss or gradient in "
                f"{', '.join(broken) or 'params'}, at {before}. Lower the learning rate, or keep "
                "parameters in range with exp or tanh."
            )
        losses.append(float(loss))
    on_host = lambda leaf: shaped(np.asarray(leaf, np.float64), leaf.shape)
    return Calibration(whole(jax.tree.map(on_host, params)), np.array(losses))


def _broadcast(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    if (array := checks.floats(name, value)).shape not in ((), shape):
        raise ValueError(f"{name} must have its payoff's shape {shape}, got {array.shape}")
    return np.broadcast_to(array, shape)


def _levels_needed(result: Result, tol: float) -> int:
    """Without those that only confirmed the bias, which every step would pay for again."""
    means = result.levels.mean.reshape(len(result.levels.mean), -1)
    dropped = np.abs(np.cumsum(means[:0:-1], axis=0))[::-1] + books.joined(result.bias).ravel()
    return 2 + int(np.flatnonzero(dropped.max(axis=1) > tol / 2).max(initial=-1))


def _strong(leaf: Any) -> Any:
    return np.asarray(leaf) if getattr(leaf, "weak_type", False) else leaf
