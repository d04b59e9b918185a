"""Families for the audit: quantiles, shortfalls, densities, rare events and jumps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import closed_forms
import families
import jax.numpy as jnp
import numpy as np
from families import between, market
from jax.tree_util import Partial
from numpy.random import Generator
from scipy import stats

import jaxmlmc as jm


class Draw(NamedTuple):
    description: str
    solve: Callable[..., jm.Result]
    truth: Any
    needs_auto: bool = True

    def solver(self, make: Any) -> Callable[..., jm.Result]:
        return self.solve


def _price(x):
    return jnp.ravel(x)[0]


def _price_law(rng: Generator) -> tuple[str, jm.SDE, closed_forms.Law, float]:
    """Log-normal or Heston, and a chance from 0.1% to 99.9%."""
    rate, sigma, t1 = rng.uniform(-0.02, 0.1), between(rng, 0.1, 0.3), between(rng, 0.25, 1.5)
    q = stats.norm.cdf(rng.uniform(-3.09, 3.09))
    if rng.random() < 0.6:
        call = lambda strike: np.exp(rate * t1) * closed_forms.call(100, strike, sigma, rate, t1)
        law = closed_forms.Law(call, 100 * np.exp(rate * t1))
        return f"log-normal, q {q:.3g}", jm.models.gbm(100, rate, sigma, t1), law, q
    terms = {"v0": sigma**2, "kappa": between(rng, 0.5, 4), "theta": sigma**2}
    terms |= {"xi": sigma * rng.uniform(0.5, 2.5), "rho": rng.uniform(-0.8, 0.2)}
    sde = jm.models.heston(100, mu=rate, t1=t1, **terms)
    return f"Heston, q {q:.3g}", sde, closed_forms.heston_law(rate, t1, **terms), q


def quantile(rng: Generator) -> Draw:
    name, sde, law, q = _price_law(rng)
    solve = partial(jm.quantile, sde, jm.payoffs.european(_price), q, rtol=between(rng, 3e-3, 2e-2))
    return Draw(name, solve, law.quantile(q))


def shortfall(rng: Generator) -> Draw:
    (name, sde, law, q), side = _price_law(rng), rng.choice(["above", "below"])
    options = {"side": str(side), "rtol": between(rng, 2e-3, 2e-2)}
    solve = partial(jm.shortfall, sde, jm.payoffs.european(_price), q, **options)
    return Draw(f"{name}, {side}", solve, law.shortfall(q, side))


def density(rng: Generator) -> Draw:
    name, sde, law, q = _price_law(rng)
    point, tol = law.quantile(q), between(rng, 3e-3, 3e-2) * law.density(law.mean)
    solve = partial(jm.density, sde, jm.payoffs.european(_price), point, tol=tol)
    return Draw(name, solve, law.density(point))


def _basket_tail(level, x):
    return x.mean() > level


def rare_event(rng: Generator) -> Draw:
    """From 1e-5 to 1e-10: a digital, a barrier, a corridor with unequal sides, or a basket."""
    (rate, sigma, t1), away = market(rng), rng.uniform(4.3, 6.4)
    sde, drift = jm.models.gbm(100, rate, sigma, t1), rate - sigma**2 / 2
    down, up = (
        sigma * t1**0.5 * np.array([away, away + rng.uniform(-0.5, 0.5)])
        + np.array([-1, 1]) * drift * t1
    )
    touch = partial(jm.payoffs.barrier, jnp.ones_like, lower=100 * np.exp(-down), knock="in")
    falls = closed_forms.exit_cdf(t1, down, drift, sigma)
    kind, payoff, truth = [
        ("digital", jm.payoffs.digital(100 * np.exp(-down), side="below"), stats.norm.sf(away)),
        ("barrier", touch(), falls),
        (
            "corridor",
            touch(upper=100 * np.exp(up)),
            falls + closed_forms.exit_cdf(t1, up, -drift, sigma),
        ),
        (
            "basket",
            jm.payoffs.european(Partial(_basket_tail, away * 0.4**0.5)),
            stats.norm.sf(away),
        ),
    ][rng.integers(4)]
    sde = jm.models.abm([0] * 5, 0, 1, 1, correlation=0.25) if kind == "basket" else sde
    solve = partial(jm.estimate, jm.samplers.tilted(sde, payoff), rtol=0.02)
    return Draw(f"{kind}, p {truth:.1e}", solve, truth)


def _call(strike, s):
    return jnp.maximum(s - strike, 0)


def jumps(rng: Generator) -> families.Draw:
    """A call under Merton's model, with 0.02 to 10 jumps a year."""
    (_, sigma, t1), rate, strike = market(rng), between(rng, 0.02, 10), between(rng, 80, 125)
    terms = {"mean": rng.uniform(-0.3, 0.1) / (1 + rate) ** 0.5, "spread": between(rng, 0.02, 0.2)}
    truth = closed_forms.merton_call(100, strike, sigma, rate, t1=t1, **terms)
    return families.Draw(
        f"rate {rate:.2g}, strike {strike:.3g}, t1 {t1:.2g}",
        jm.models.merton(100, 0, sigma, rate, t1=t1, **terms),
        jm.payoffs.european(Partial(_call, strike)),
        truth,
        between(rng, 2e-3, 2e-2) * max(truth, 1),
    )


FAMILIES = {
    "jumps": jumps,
    "quantiles": quantile,
    "shortfalls": shortfall,
    "densities": density,
    "rare events": rare_event,
}
