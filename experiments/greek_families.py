"""The audit's families of Greeks. Each has a value, two first derivatives and a gamma."""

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


FAMILIES = {"Greeks by parts": local_volatility, "Greeks by windows": moving_thresholds}
