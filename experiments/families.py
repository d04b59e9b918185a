"""Families of problems with closed forms, from which the audit draws at random.

Numbers are bound with `Partial`, so a family compiles once for each noise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import closed_forms
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.random import Generator

import jaxmlmc as jm


class Draw(NamedTuple):
    description: str
    sde: jm.SDE
    payoff: jm.payoffs.Payoff
    truth: Any
    tol: Any
    needs_auto: bool = False

    def solver(self, make: Callable[..., Any]) -> Callable[..., jm.Result]:
        return partial(jm.estimate, make(self.sde, self.payoff), tol=self.tol)


def between(rng: Generator, low: float, high: float, size: int | None = None) -> Any:
    """Uniform in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def market(rng: Generator) -> tuple[float, float, float]:
    """A rate, a volatility and a maturity."""
    return rng.uniform(-0.02, 0.1), between(rng, 0.1, 0.5), between(rng, 0.1, 4)


def _calls(strikes, s):
    return jnp.maximum(s - strikes, 0)


def _touch(rate, t1, t, s):
    return jnp.exp(-rate * t) * (t < t1)


def one_touch(rng: Generator) -> Draw:
    """One unit, paid on touching a level from 0.01 to 3 standard deviations away."""
    (rate, sigma, t1), away, side = market(rng), between(rng, 0.01, 3), rng.choice([-1, 1])
    level = 100 * np.exp(side * away * sigma * t1**0.5)
    truth = closed_forms.one_touch(100, level, sigma, rate, t1)
    boundary = {"upper" if side == 1 else "lower": level}
    return Draw(
        f"level {level:.4g}, sigma {sigma:.2f}, t1 {t1:.2g}",
        jm.models.gbm(100, rate, sigma, t1),
        jm.payoffs.stopped(Partial(_touch, rate, t1), **boundary),
        truth,
        between(rng, 1e-3, 3e-2) * np.sqrt(truth * (1 - truth)),
    )


def _rebated_call(cash, strike, s):
    return cash + jnp.maximum(s - strike, 0)


def barrier(rng: Generator) -> Draw:
    """A down-and-out call or a survival probability, 0.003 to 3 standard deviations away."""
    (rate, sigma, t1), away = market(rng), between(rng, 0.003, 3)
    spread = sigma * t1**0.5
    level = 100 * np.exp(-away * spread)
    if rng.random() < 0.5:
        kind, f = "survival", Partial(_rebated_call, 1.0, 1e9)
        truth = 1 - closed_forms.exit_cdf(t1, away * spread, rate - sigma**2 / 2, sigma)
        scale = min(truth, 1 - truth) ** 0.75
    else:
        strike = max(level, 100 * np.exp(rng.uniform(-1, 1) * spread))
        kind, f = f"call at {strike:.4g}", Partial(_rebated_call, 0.0, strike)
        terms = {"strike": strike, "sigma": sigma, "rate": rate, "t1": t1}
        truth = scale = closed_forms.down_and_out(100, level, **terms) * np.exp(rate * t1)
    return Draw(
        f"{kind}, barrier {level:.4g}, sigma {sigma:.2f}, t1 {t1:.2g}",
        jm.models.gbm(100, rate, sigma, t1),
        jm.payoffs.barrier(f, lower=level),
        truth,
        between(rng, 3e-3, 6e-2) * scale,
    )


def _nothing(t, x):
    return 0.0


def _stepped(knots, sigmas, t, s):
    return jnp.asarray(sigmas)[jnp.sum(t >= knots)] * s


def volatility_curve(rng: Generator) -> Draw:
    """A call under a volatility with one to four knots, of which two may be very close."""
    t1, count = between(rng, 0.25, 5), rng.integers(1, 5)
    knots, sigmas = rng.uniform(0, t1, 4), rng.uniform(0.1, 0.4, 5)
    knots[count:] = t1
    knots.sort()
    if count > 1 and rng.random() < 0.5:  # an announcement: much variance in a short time
        width = min(between(rng, 1e-3, 3e-2), 1 - knots[0] / t1)
        knots[1] = knots[0] + width * t1
        sigmas[1] = between(rng, 0.03, 0.15) / (width + 1e-3) ** 0.5
        knots = np.maximum.accumulate(knots)
    sigma = np.sqrt(np.diff(knots, prepend=0, append=t1) @ sigmas**2 / t1)
    strike = 100 * np.exp(rng.uniform(-1, 1.5) * sigma * t1**0.5)
    truth = closed_forms.call(100, strike, sigma, 0, t1)
    return Draw(
        f"knots at {np.round(knots[:count] / t1, 3)} t1",
        jm.SDE(_nothing, Partial(_stepped, knots, sigmas), 100, t1),
        jm.payoffs.european(Partial(_calls, strike)),
        truth,
        between(rng, 5e-3, 5e-2) * truth,
    )


def _forced(kappa, force, omega, phase, t, x):
    return force * jnp.sin(omega * t + phase) - kappa * x


def _waving(sigma, depth, omega, phase, t, x):
    return sigma * (1 + depth * jnp.cos(omega * t + phase))


def seasonal(rng: Generator) -> Draw:
    """Two moments of a mean-reverting process whose drift and noise have 1 to 128 periods."""
    t1, sigma, depth = between(rng, 0.5, 8), between(rng, 0.1, 1), rng.uniform(0, 0.9)
    kappa, periods = rng.uniform(0.1, 2) / t1, between(rng, 1, 128)
    periods = rng.choice([periods, np.round(periods), 2 ** np.round(np.log2(periods))])
    wave = 2 * np.pi * periods / t1, rng.choice([0, rng.uniform(0, 2 * np.pi)])
    force = between(rng, 0.3, 10) * sigma / t1**0.5
    t = (np.arange(2**18) + 0.5) * t1 / 2**18
    memory, angle = np.exp(-kappa * (t1 - t)), wave[0] * t + wave[1]
    mean = t1 * np.mean(memory * force * np.sin(angle))
    variance = t1 * np.mean((memory * sigma * (1 + depth * np.cos(angle))) ** 2)
    return Draw(
        f"{periods:.4g} periods, phase {wave[1]:.2g}",
        jm.SDE(Partial(_forced, kappa, force, *wave), Partial(_waving, sigma, depth, *wave), 0, t1),
        jm.payoffs.european(_two_moments),
        np.array([mean, mean**2 + variance]),
        between(rng, 6e-3, 6e-2) * np.array([variance**0.5, mean**2 + variance]),
    )


def _two_moments(x):
    return jnp.stack([x, x * x])


def ladder(rng: Generator) -> Draw:
    """Five calls or digitals, the last of them 2 to 5.5 standard deviations out of the money."""
    (rate, sigma, t1), last = market(rng), rng.uniform(2, 5.5)
    away = np.linspace(rng.uniform(0, min(last, 3.5)), last, 5)
    strikes = 100 * np.exp((rate - sigma**2 / 2) * t1 + away * sigma * t1**0.5)
    kind = rng.choice(["call", "digital"])
    truth = getattr(closed_forms, kind)(100, strikes, sigma, rate, t1) * np.exp(rate * t1)
    calls = jm.payoffs.european(Partial(_calls, strikes))
    return Draw(
        f"{kind}s {away[0]:.1f} to {last:.1f} deviations out, sigma {sigma:.2f}, t1 {t1:.2g}",
        jm.models.gbm(100, rate, sigma, t1),
        calls if kind == "call" else jm.payoffs.digital(strikes),
        truth,
        between(rng, 1e-2, 0.2) * truth[0] * (1 + away[0]) / 2,
    )


def _power(power, s):
    return jnp.abs(s) ** power


def moment(rng: Generator) -> Draw:
    """A power of a log-normal, whose logarithm has a standard deviation of 0.2 to 3."""
    power, spread, t1 = rng.uniform(1, 4), between(rng, 0.2, 3), between(rng, 0.25, 5)
    rate, sigma = rng.uniform(-0.1, 0.1), spread / power / t1**0.5
    truth = np.exp(power * (rate + (power - 1) * sigma**2 / 2) * t1)
    return Draw(
        f"power {power:.1f}, spread {spread:.2f}",
        jm.models.gbm(1, rate, sigma, t1),
        jm.payoffs.european(Partial(_power, power)),
        truth,
        between(rng, 3e-3, 6e-2) * truth * spread,
    )


def _dated(strikes, forward_strike, s):
    return jnp.append(_calls(strikes, s), _calls(forward_strike * s[1], s[2]))


def dates(rng: Generator) -> Draw:
    """Calls on three dates, as early as t1 / 500, and one that starts on the second."""
    rate, sigma, _ = market(rng)
    t1 = between(rng, 0.2, 1) ** 2 / sigma**2
    times = np.sort(between(rng, 2e-3, 1, 3)) * t1
    terms = np.append(times, times[2] - times[1])
    strikes = 100 * np.exp(rng.uniform(-1, 2, 4) * sigma * terms**0.5)
    rate /= max(1, t1 / 4)
    truth = closed_forms.call(100, strikes, sigma, rate, terms) * np.exp(rate * times[[0, 1, 2, 2]])
    return Draw(
        f"dates at {np.round(times / t1, 3)} t1",
        jm.models.gbm(100, rate, sigma, t1),
        jm.payoffs.observed(Partial(_dated, strikes[:3], strikes[3] / 100), times),
        truth,
        between(rng, 1e-2, 0.1) * truth,
    )


def _call_on_the_price(strike, x):
    return _calls(strike, x[0])


def _discount(t1, mean, x):
    return jnp.exp(-t1 * mean)


def square_root(rng: Generator) -> Draw:
    """A Heston call or a CIR bond, with 2 kappa theta / xi^2 from 0.03 to 1."""
    kappa, theta, t1 = between(rng, 0.2, 5), between(rng, 0.02, 0.2), between(rng, 0.25, 10)
    feller, v0 = between(rng, 0.03, 1), theta * between(rng, 0.3, 3)
    xi, share = min(2.5, (2 * kappa * theta / feller) ** 0.5), between(rng, 4e-3, 3e-2)
    terms = f"kappa {kappa:.2g}, theta {theta:.2g}, xi {xi:.2g}, t1 {t1:.2g}"
    if rng.random() < 0.3:
        truth = closed_forms.cir_bond(v0, kappa, theta, xi, t1)
        sde, bond = jm.models.cir(v0, kappa, theta, xi, t1), Partial(_discount, t1)
        return Draw(
            f"bond, {terms}", sde, jm.payoffs.asian(bond), truth, share * truth * (1 - truth), True
        )
    rho, strike = rng.uniform(-0.95, 0.3), 100 * np.exp(rng.uniform(-1, 1) * (theta * t1) ** 0.5)
    return Draw(
        f"call at {strike:.4g}, {terms}, rho {rho:.2f}",
        jm.models.heston(100, v0, 0, kappa, theta, xi, rho, t1),
        jm.payoffs.european(Partial(_call_on_the_price, strike)),
        closed_forms.heston_call(strike, v0, kappa, theta, xi, rho, 0, t1),
        share * closed_forms.heston_call(100, v0, kappa, theta, xi, rho, 0, t1),
        needs_auto=True,
    )


FAMILIES: dict[str, Callable[[Generator], Draw]] = {
    "one-touches": one_touch,
    "barriers": barrier,
    "volatility curves": volatility_curve,
    "seasonal terms": seasonal,
    "far ladders": ladder,
    "moments": moment,
    "several dates": dates,
    "Feller broken": square_root,
}
