"""The audit's families of Lévy areas, Lévy processes, SABR and rough Bergomi."""

from collections.abc import Callable
from functools import partial
from typing import Any

import closed_forms
import jax.numpy as jnp
import model_truths
import numpy as np
from families import Draw, between
from numpy.random import Generator

import jaxmlmc as jm
from jaxmlmc.payoffs import barrier, european, lookback


class WithAreas(Draw):
    def solver(self, make: Callable[..., Any]) -> Callable[..., jm.Result]:
        return super().solver(partial(jm.samplers.uniform, scheme="quadratic", steps=4, areas=True))


def heston_barrier(rng: Generator) -> Draw:
    v0, theta, kappa, t1 = *between(rng, 0.02, 0.1, 2), between(rng, 1, 5), between(rng, 0.3, 2)
    xi, spread = rng.uniform(0.4, 0.9) * (2 * kappa * theta) ** 0.5, (theta * t1) ** 0.5
    lower, strike = 100 * np.exp(spread * rng.uniform([-1, -0.1], [-0.1, 0.7]))
    terms = {"v0": v0, "kappa": kappa, "theta": theta, "xi": xi, "rho": 0, "rate": 0, "t1": t1}
    truth = model_truths.reflected_call(partial(closed_forms.heston_call, **terms), strike, lower)
    payoff = barrier(lambda s: jnp.maximum(s - strike, 0), lower=lower, underlying=lambda x: x[0])
    sde, tol = jm.models.heston(100, v0, 0, kappa, theta, xi, 0, t1), between(rng, 4e-3, 2e-2)
    return WithAreas(
        f"barrier {lower:.3g}, xi {xi:.2f}, t1 {t1:.2g}", sde, payoff, truth, tol * truth
    )


def levy(rng: Generator) -> Draw:
    """A call, or the logarithm of the running maximum."""
    mu, t1, sigma = rng.uniform(-0.02, 0.1), between(rng, 0.1, 3), between(rng, 0.1, 0.4)
    if rng.random() < 0.5:
        name, terms = "variance_gamma", (mu, sigma, rng.uniform(-0.3, 0.1), between(rng, 0.03, 1))
    else:
        alpha = between(rng, 6, 40)
        name, terms = "nig", (mu, alpha, alpha * rng.uniform(-0.6, 0.2), alpha * sigma**2)
    sde, exponent = getattr(jm.models, name)(1, *terms, t1), getattr(model_truths, name)(*terms)
    if rng.random() < 0.4:
        strike = np.exp(rng.uniform(-1, 1) * sigma * t1**0.5)
        kind, truth = "call", model_truths.levy_call(exponent, strike, t1)
        payoff = european(lambda s: jnp.maximum(s - strike, 0))
    else:
        kind, truth = "maximum", model_truths.levy_maximum(exponent, t1)
        payoff = lookback(lambda top, _: jnp.log(top), extreme="max")
    tol = between(rng, 0.002, 0.02) * truth
    return Draw(f"{name}, {kind}, t1 {t1:.2g}", sde, payoff, truth, tol, needs_auto=True)


def sabr(rng: Generator) -> Draw:
    """A put, under volatilities so high that many paths may be absorbed."""
    f0, beta, t1, vol = between(rng, 0.01, 100), rng.uniform(0, 0.9), *between(rng, 0.2, [10, 1])
    nu, sigma0 = between(rng, 0.2, 1.3) / max(1, t1) ** 0.5, vol * f0 ** (1 - beta)
    strike = f0 * rng.uniform(0.8, 1.6)
    truth = model_truths.sabr_call(f0, sigma0, nu, beta, t1, strike) + strike - f0
    sde, tol = jm.models.sabr(f0, sigma0, nu, 0, beta, t1), between(rng, 1e-3, 1e-2) * truth
    name = f"beta {beta:.2f}, nu {nu:.2f}, vol {vol:.2f}, t1 {t1:.2g}"
    return Draw(name, sde, european(lambda x: jnp.maximum(strike - x[0], 0)), truth, tol, True)


def rough_bergomi(rng: Generator) -> Draw:
    """The mean square of log S, which is the one moment that quadrature gives and rho changes."""
    hurst, rho, t1 = between(rng, 0.04, 0.5), rng.uniform(-1, 0), between(rng, 0.1, 3)
    eta, level = rng.uniform(0.5, 1.4) / t1**hurst, between(rng, 0.03, 0.3)
    slope = rng.uniform(-0.5, 1) / t1
    xi = lambda t: level * (1 + slope * t)
    truth = model_truths.rough_square(xi, eta, hurst, rho, t1)
    sde, tol = jm.models.rough_bergomi(1, xi, eta, hurst, rho, t1), between(rng, 0.005, 0.02)
    name = f"hurst {hurst:.2f}, eta {eta:.2f}, rho {rho:.2f}, t1 {t1:.2g}"
    return Draw(name, sde, european(lambda x: jnp.log(x[0]) ** 2), truth, tol * truth, True)


FAMILIES = {
    "Lévy areas": heston_barrier,
    "Lévy processes": levy,
    "SABR": sabr,
    "rough Bergomi": rough_bergomi,
}
