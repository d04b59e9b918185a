"""The audit's fixed cases: the papers' problems under every sampler, and some hard ones."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import closed_forms
import jax
import jax.numpy as jnp
import misleading
import numpy as np
from scipy.special import ndtr

import jaxmlmc as jm
from jaxmlmc.problems import PROBLEMS

STOPPED = ("first-passage", "stopped")


class Case(NamedTuple):
    name: str
    method: str
    sampler: Any  # or (sde, payoff) for estimate_adaptive, or a function that solves it
    truth: Any
    tols: tuple[float, ...]

    def run(self, seed: int, tol: float, batch_size: int | None) -> jm.Result:
        key = jax.random.key(seed)
        if self.method == "safeguards":
            return self.sampler(key=key, tol=tol, batch_size=batch_size)
        if self.method == "estimate_adaptive":
            return jm.estimate_adaptive(*self.sampler, key=key, tol=tol)
        return jm.estimate(self.sampler, key=key, tol=tol, batch_size=batch_size)


def problems() -> Iterator[Case]:
    for name, problem in PROBLEMS.items():
        sde, payoff, truth, tol = problem.sde, problem.payoff, problem.reference, problem.tol
        for noise in ("fast", "jax", "sobol"):
            sampler = jm.samplers.uniform(sde, payoff, noise=noise, **problem.options)
            yield Case(name, noise, sampler, truth, (10 * tol, 4 * tol))
        yield Case(name, "auto", jm.samplers.auto(sde, payoff), truth, (10 * tol, 4 * tol))
        final = problem.family == "branching" or name in ("call", "basket-call", "heston")
        if final:
            sampler = jm.samplers.branching(sde, payoff, **problem.options)
            yield Case(name, "branching", sampler, truth, (10 * tol, 4 * tol))
        if final or name in STOPPED:
            tols = 60 * tol, 30 * tol
            yield Case(name, "adaptive", jm.samplers.adaptive(sde, payoff), truth, tols)
            yield Case(name, "estimate_adaptive", (sde, payoff), truth, tols)


def cancelling(key: jax.Array, level: int) -> tuple[jax.Array, jax.Array]:
    """The bias is sqrt(h) - 4 h, so the corrections pass through zero near level 7."""
    common_part, own = jax.random.normal(key, (2,))
    value = lambda h: common_part + h**0.5 - 4 * h + own * h
    return value(2.0**-level), value(2.0 ** (1 - level))


def hard_cases() -> Iterator[Case]:
    uniform, european = jm.samplers.uniform, jm.payoffs.european
    rare = closed_forms.digital(strike=230) * math.exp(0.05)
    sampler = uniform(PROBLEMS["call"].sde, european(lambda s: s > 230))
    yield Case(f"rare event, p = {rare:.1e}", "fast", sampler, rare, (rare, rare / 3))
    rarer = ndtr(-4.75)
    sampler = uniform(jm.models.abm(0, 0, 1, 1), european(lambda x: x > 4.75))
    yield Case(f"rare event, p = {rarer:.1e}", "fast", sampler, rarer, (10 * rarer, rarer))

    sampler = jm.samplers.custom(cancelling, lambda level: 2**level)
    yield Case("corrections change sign", "custom", sampler, 0.0, (0.1, 0.03))
    passage = PROBLEMS["first-passage"]
    yield Case(
        "first passage, Euler",
        "fast",
        passage.sampler(scheme=jm.schemes.euler),
        passage.reference,
        (5e-3, 2e-3),
    )
    simple = jm.payoffs.stopped(lambda t, x: t, lower=0.95, method="simple")
    yield Case(
        "first passage, simple method",
        "fast",
        uniform(passage.sde, simple),
        passage.reference,
        (0.04, 0.02),
    )

    feller = {"v0": 0.04, "kappa": 0.5, "theta": 0.04, "xi": 1.0, "rho": -0.9}
    sampler = uniform(jm.models.heston(s0=100, mu=0.05, t1=1, **feller), PROBLEMS["heston"].payoff)
    yield Case(
        "Heston, Feller violated",
        "fast",
        sampler,
        closed_forms.heston_call(100, **feller),
        (0.2, 0.08),
    )

    sampler = uniform(jm.models.abm(1e6, 0.3, 1, 1), european(lambda x: x))
    yield Case("mean 1e6 in float32", "fast", sampler, 1e6 + 0.3, (0.1, 0.01))
    for kappa in (8, 50):
        sampler = uniform(jm.models.ornstein_uhlenbeck(1, kappa, 0, 1, 1), european(jnp.square))
        truth = math.exp(-2 * kappa) + (1 - math.exp(-2 * kappa)) / (2 * kappa)
        yield Case(f"stiff, kappa = {kappa}", "fast", sampler, truth, (0.1, 0.03))


def misleading_cases() -> Iterator[Case]:
    for name, (solve, truth, tol) in misleading.PROBLEMS.items():
        yield Case(name, "safeguards", solve, np.array(truth), (tol,))
