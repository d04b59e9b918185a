"""The audit's families of Greeks. Two have a gamma, and one has theta and buckets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import closed_forms
import jax.numpy as jnp
import numpy as np
from families import between
from numpy.random import Generator

import jaxmlmc as jm


class Draw(NamedTuple):
    description: str
    problem: Callable[[Any], tuple[jm.SDE, jm.payoffs.Payoff]]  # of the parameters
    params: dict[str, float]  # the gamma is in the first
    truth: np.ndarray
    tol: np.ndarray
    needs_auto: bool = True

    def solver(self, make: Callable[..., Any]) -> Callable[..., jm.Result]:
        build, (value, *slopes, gamma) = lambda params: make(*self.problem(params)), self.tol
        wanted = {
            "grad_tol": dict(zip(self.params, slopes)),
            "hessian_tol": {min(self.params): gamma},
        }
        return lambda **options: (
            jm.greeks(build, self.params, tol=value, **wanted, **options)._result
        )


def _drawn(kind: str, problem: Any, price: Any, params: dict[str, float], tol: Any) -> Draw:
    along = lambda name, *order: closed_forms.derivative(
        lambda **moved: price(**params | moved), name, params[name], *order
    )
    truth = np.array([price(**params), *map(along, params), along(min(params), 2)])
    described = ", ".join(f"{name} {value:.3g}" for name, value in params.items())
    return Draw(f"{kind}, {described}", problem, params, truth, np.asarray(tol))


def _units(spread: float, sigma: float, size: float) -> np.ndarray:
    """Typical sizes of the four answers."""
    return size * np.array([1, 1 / spread, 1 / sigma, 1 / spread**2])


def local_volatility(rng: Generator) -> Draw:
    """A call or a plain indicator, by parts on many levels."""
    sigma, t1, kind = between(rng, 0.1, 0.3), between(rng, 0.2, 1.5), rng.integers(2)
    spread = 100 * sigma * t1**0.5
    strike = 100 + rng.uniform(-1.5, 1.5) * spread
    f = [lambda s: jnp.maximum(s - strike, 0), lambda s: s > strike][kind]

    def problem(p):
        diffusion = lambda t, s: p["vol"] * jnp.sqrt(100 * jnp.maximum(s, 0))
        return jm.SDE(lambda t, s: 0.05 * s, diffusion, p["spot"], t1), jm.payoffs.european(f)

    price = lambda spot, vol: closed_forms.root_diffusion(spot, strike, vol, 0.05, t1)[kind]
    tol = between(rng, 3e-3, 3e-2) * _units(spread, sigma, [spread, 1][kind])
    return _drawn(["call", "digital"][kind], problem, price, {"spot": 100.0, "vol": sigma}, tol)


def moving_thresholds(rng: Generator) -> Draw:
    """An indicator's strike or a call's barrier is a parameter, which takes a window."""
    sigma, t1, is_barrier = between(rng, 0.1, 0.4), between(rng, 0.2, 2), rng.random() < 0.3
    spread, market = 100 * sigma * t1**0.5, {"rate": 0.0, "t1": t1}
    asset = lambda p: jm.models.gbm(100, 0, p["vol"], t1)
    if is_barrier:
        level = 100 * np.exp(-rng.uniform(0.5, 1.5) * spread / 100)
        tol = between(rng, 0.06, 0.2) * spread
        payoff = lambda p: jm.payoffs.barrier(lambda s: jnp.maximum(s - 100, 0), lower=p["level"])
        price = lambda level, vol: closed_forms.down_and_out(100, level, sigma=vol, **market)
    else:
        level, tol = 100 * np.exp(rng.uniform(-1.5, 1.5) * spread / 100), between(rng, 0.02, 0.1)
        payoff = lambda p: jm.payoffs.european(lambda s: s > p["level"])
        price = lambda level, vol: closed_forms.digital(100, level, vol, **market)
    kind, problem = "barrier" if is_barrier else "digital", lambda p: (asset(p), payoff(p))
    tols = _units(spread, sigma, tol) * [0.1, 0.1, 0.1, 1]
    return _drawn(kind, problem, price, {"level": level, "vol": sigma}, tols)


class Buckets(NamedTuple):
    description: str
    problem: Callable[[Any], tuple[jm.SDE, jm.payoffs.Payoff]]  # of a vector of parameters
    params: np.ndarray
    truth: np.ndarray  # the value and its gradient
    tol: np.ndarray
    needs_auto: bool = True

    def solver(self, make: Callable[..., Any]) -> Callable[..., jm.Result]:
        build = lambda params: make(*self.problem(params))
        wanted = {"tol": self.tol[0], "grad_tol": self.tol[1:]}
        return lambda **options: jm.greeks(build, self.params, **wanted, **options)._result


def curves(rng: Generator) -> Buckets:
    """A call or an indicator. The parameters are the spot, t1, and four knots of each curve."""
    t1, is_digital, is_stepped = between(rng, 0.2, 5), rng.random() < 0.5, rng.random() < 0.5
    knots = np.sort(np.append(0, rng.uniform(0.02, 1.1, 3))) * t1
    rates, vols = rng.uniform(-0.01, 0.08, 4), rng.uniform(0.1, 0.5, 4)
    vols = np.full(4, vols[0]) if rng.random() < 0.3 else vols  # then no knot shows
    spread = vols.mean() * t1**0.5
    strike = 100 * np.exp(rng.uniform(-1.5, 1.5) * spread)

    def curve(values, t, xp):
        if is_stepped:
            return values[xp.sum(xp.asarray(t)[..., None] >= knots, axis=-1) - 1]
        return xp.interp(t, knots, values)

    def problem(p):
        mu, sigma = (lambda t: curve(p[2:6], t, jnp)), (lambda t: curve(p[6:], t, jnp))
        f = (lambda s: s > strike) if is_digital else lambda s: jnp.maximum(s - strike, 0)
        return jm.models.gbm(p[0], mu, sigma, p[1]), jm.payoffs.european(f)

    def price(p):
        """Two Gauss points between the knots integrate these curves and their squares exactly."""
        ends = np.append(np.minimum(knots, p[1]), p[1])
        t = ends[:-1] + np.diff(ends) * (0.5 + np.c_[[-1, 1]] / 12**0.5)
        mean = lambda values: values.mean(axis=0) @ np.diff(ends) / p[1]
        rate, sigma = mean(curve(p[2:6], t, np)), mean(curve(p[6:], t, np) ** 2) ** 0.5
        form = closed_forms.digital if is_digital else closed_forms.call
        return np.exp(rate * p[1]) * form(p[0], strike, sigma, rate, p[1])

    params = np.r_[100, t1, rates, vols]
    slopes = [(price(params + bump) - price(params - bump)) / 2e-6 for bump in 1e-6 * np.eye(10)]
    units = np.r_[1, 1 / (100 * spread), 1 / t1, [t1 / spread] * 4, [1 / vols.mean()] * 4]
    tol = between(rng, 5e-4, 1e-2) * (1 if is_digital else 100 * spread) * units
    kind = ["call", "digital"][is_digital] + [", lines", ", steps"][is_stepped] + f", t1 {t1:.2g}"
    return Buckets(kind, problem, params, np.array([price(params), *slopes]), tol)


FAMILIES = {
    "Greeks by parts": local_volatility,
    "Greeks by windows": moving_thresholds,
    "Greeks in curves": curves,
}
