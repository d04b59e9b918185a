"""The audit's families of early exercise. A geometric basket is log-normal, like one asset."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import closed_forms
import jax
import jax.numpy as jnp
import numpy as np
from families import between
from numpy.random import Generator

import jaxmlmc as jm


class Bermudan(NamedTuple):
    """A put or a call on the geometric mean of some assets. The parameters: spot, vol, rate."""

    params: np.ndarray
    assets: int
    correlation: float
    dividend: float
    side: float  # 1 for a call, and -1 for a put
    dates: np.ndarray

    @classmethod
    def drawn(cls, rng: Generator, assets: list[int], dates: list[int]) -> "Bermudan":
        vol, t1, side = between(rng, 0.1, 0.45), between(rng, 0.25, 3), rng.choice([-1.0, 1.0])
        params = [100 * np.exp(rng.uniform(-0.7, 0.7) * vol * t1**0.5), vol, rng.uniform(0, 0.1)]
        gaps = rng.uniform(0.3, 1, rng.choice(dates))
        dividend = rng.uniform(0, 0.12) if side == 1 else 0.0
        terms = int(rng.choice(assets)), rng.uniform(0.2, 0.7), dividend, side
        return cls(np.array(params), *terms, gaps.cumsum() / gaps.sum() * t1)

    def __str__(self) -> str:
        kind, (spot, vol, _) = "call" if self.side == 1 else "put", self.params
        return f"{kind} on {self.assets}, {len(self.dates)} dates, spot {spot:.3g}, vol {vol:.2f}"

    def problem(self, params: Any) -> tuple[jm.SDE, Callable[..., Any]]:
        spots, growth = params[0] * np.ones(self.assets), params[2] - self.dividend
        sde = jm.models.gbm(spots, growth, params[1], self.dates[-1], correlation=self.correlation)
        gain = lambda s: self.side * (jnp.exp(jnp.log(s).mean()) - 100)
        return sde, lambda t, s: jnp.exp(-params[2] * t) * jnp.maximum(gain(s), 0)

    def price(self, params: np.ndarray) -> float:
        spot, vol, rate = params
        sigma = vol * (self.correlation + (1 - self.correlation) / self.assets) ** 0.5
        reward = lambda t, s: np.exp(-rate * t) * np.maximum(self.side * (s - 100), 0)
        growth = rate - self.dividend + (sigma**2 - vol**2) / 2
        return closed_forms.bermudan(reward, spot, growth, sigma, self.dates)

    @property
    def spread(self) -> float:
        return 100 * self.params[1] * self.dates[-1] ** 0.5


class Draw(NamedTuple):
    description: str
    solve: Callable[..., Any]
    truth: Any
    needs_auto: bool = True

    def solver(self, make: Callable[..., Any]) -> Callable[..., Any]:
        return self.solve


def values(rng: Generator) -> Draw:
    option = Bermudan.drawn(rng, [1, 1, 3, 10], [2, 5, 12, 50])
    tol = between(rng, 3e-4, 5e-3) * option.spread
    solve = partial(jm.exercise, *option.problem(option.params), option.dates, tol=tol)
    return Draw(str(option), solve, option.price(option.params))


def greeks(rng: Generator) -> Draw:
    """The value, delta, vega, rho and gamma, of a policy fitted to the same tolerance."""
    option = Bermudan.drawn(rng, [1, 1, 4], [4, 16])
    (_, vol, _), spread, t1 = option.params, option.spread, option.dates[-1]
    tol = between(rng, 5e-4, 3e-3) * np.array([spread, 3, 3 * spread / vol, 300 * t1, 30 / spread])

    def solve(key: jax.Array, max_cost: float) -> jm.Result:
        first, second = jax.random.split(key)
        found = jm.exercise(*option.problem(option.params), option.dates, key=first, tol=tol[0])

        def build(params: Any) -> Any:
            sde, reward = option.problem(params)
            return jm.samplers.auto(sde, jm.payoffs.exercised(reward, found.policy))

        gamma = np.full((3, 3), np.inf)
        gamma[0, 0] = tol[-1]
        wanted = {"tol": tol[0], "grad_tol": tol[1:4], "hessian_tol": gamma}
        return jm.greeks(build, option.params, key=second, max_cost=max_cost, **wanted)._result

    bumps, value = np.diag([spread / 200, 1e-3, 1e-3]), option.price(option.params)
    up, down = (np.array([option.price(option.params + s * b) for b in bumps]) for s in (1, -1))
    slopes, gamma = (
        (up - down) / 2 / bumps.diagonal(),
        (up + down - 2 * value)[0] / bumps[0, 0] ** 2,
    )
    return Draw(str(option), solve, np.r_[value, slopes, gamma])


FAMILIES = {"early exercise": values, "exercised Greeks": greeks}
