"""The audit's families of functions of means, and of control variates."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import closed_forms
import jax.numpy as jnp
import numpy as np
from families import Draw, between, market
from numpy.random import Generator
from scipy.special import ndtr

import jaxmlmc as jm
from jaxmlmc.payoffs import asian, book, controlled, european


class Combined(NamedTuple):
    description: str
    sde: jm.SDE
    payoff: jm.payoffs.Payoff
    combine: Callable[[Any], Any]
    truth: Any
    tol: Any
    needs_auto: bool = False

    def solver(self, make: Callable[..., Any]) -> Callable[..., jm.Result]:
        return partial(jm.estimate, make(self.sde, self.payoff), tol=self.tol, combine=self.combine)


_FUNCTIONS = {
    "deviation": lambda m: (m[1] - m[0] ** 2) ** 0.5,
    "conditional mean": lambda m: m[3] / m[2],
    "correlation": lambda m: (m[3] - m[0] * m[2]) / ((m[1] - m[0] ** 2) * m[2] * (1 - m[2])) ** 0.5,
    "ratio to a small mean": lambda m: m[2] / (m[0] - 0.9),
}


def function_of_means(rng: Generator) -> Combined:
    """Of S, S^2, a steep sigmoid H of S, and S H."""
    (rate, sigma, t1), name = market(rng), rng.choice(list(_FUNCTIONS))
    spread, z = sigma * t1**0.5, np.linspace(-9, 9, 18_001)
    level, ends = (
        np.exp(rng.uniform(-1, 1.5) * spread),
        np.exp(rate * t1 + spread * (z - spread / 2)),
    )

    def values(xp: Any, s: Any) -> Any:
        above = (1 + xp.tanh(4 * (s - level) / spread)) / 2
        return xp.stack([s, s * s, above, s * above])

    truth = _FUNCTIONS[name](np.average(values(np, ends), axis=1, weights=np.exp(-z * z / 2)))
    problem = jm.models.gbm(1, rate, sigma, t1), european(partial(values, jnp)), _FUNCTIONS[name]
    tol = between(rng, 0.003, 0.03) * abs(truth)
    return Combined(f"{name}, spread {spread:.2f}", *problem, truth, tol)


def control_variates(rng: Generator) -> Draw:
    """A geometric Asian call, controlled by one of another strike, or by the stock and a call."""
    rate, sigma, t1 = market(rng)
    spread, discount = sigma * t1**0.5, np.exp(-rate * t1)
    strike, other = 100 * np.exp(spread * rng.uniform(-0.5, 0.5, 2))
    price = lambda k: closed_forms.geometric_asian(k, sigma, rate, t1)
    option = lambda k: asian(
        lambda y, _: discount * jnp.maximum(jnp.exp(y) - k, 0), underlying=jnp.log
    )
    if rng.random() < 0.5:
        name, controls, means = "an Asian", option(other), price(other)
    else:
        d = (np.log(100 / other) + rate * t1) / spread + spread / 2
        calls = european(lambda s: jnp.maximum(s - other, 0))
        name, controls = "two Europeans", book({"stock": european(lambda s: s), "call": calls})
        means = {
            "stock": 100 / discount,
            "call": 100 / discount * ndtr(d) - other * ndtr(d - spread),
        }
    sde, payoff = jm.models.gbm(100, rate, sigma, t1), controlled(option(strike), controls, means)
    tol = between(rng, 5e-4, 1e-2) * price(strike)
    return Draw(f"{name}, spread {spread:.2f}", sde, payoff, price(strike), tol)


FAMILIES = {"functions of means": function_of_means, "control variates": control_variates}
