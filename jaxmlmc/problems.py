"""The papers' test problems, with reference values that were computed independently.

`PROBLEMS[name]` has a `description`, an `sde`, a `payoff`, the `reference` value with its own
standard error `reference_error`, a sensible `tol`, and `sampler(**options)`.
Prices are discounted.
"""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmlmc import models, payoffs, samplers
from jaxmlmc._support.types import Function
from jaxmlmc.equations.sde import SDE
from jaxmlmc.samplers.protocol import Sampler

__all__ = ["PROBLEMS"]

_DISCOUNT = math.exp(-0.05)


class Problem(NamedTuple):
    description: str
    sde: SDE
    payoff: payoffs.Payoff
    reference: float
    reference_error: float
    tol: float
    family: str = "uniform"  # of the sampler that suits it
    options: Mapping[str, Any] = MappingProxyType({})

    def sampler(self, **options: Any) -> Sampler:
        return getattr(samplers, self.family)(self.sde, self.payoff, **{**self.options, **options})


def _call(s: Array) -> Array:
    return _DISCOUNT * jnp.maximum(s - 100, 0)


def _options(
    prefix: str,
    assets: str,
    sde: SDE,
    underlying: Function | None,
    references: list[tuple[float, float]],
) -> dict[str, Problem]:
    """Section 2.2 of Giles, Debrabant and Rößler: strike 100, rate 0.05, one year."""
    on: dict[str, Any] = {"underlying": underlying}
    contracts = {
        "call": ("European call", payoffs.european(lambda x: _call(jnp.mean(x)))),
        "asian": ("Asian call", payoffs.asian(lambda mean, s: _call(mean), **on)),
        "lookback": (
            "floating lookback call",
            payoffs.lookback(lambda low, s: _DISCOUNT * (s - low), **on),
        ),
        "barrier": ("down-and-out call, barrier 85", payoffs.barrier(_call, lower=85, **on)),
        "digital": ("digital paying 100", payoffs.digital(100, amount=100 * _DISCOUNT, **on)),
    }
    return {
        prefix + name: Problem(f"{contract} on {assets}", sde, payoff, *reference, 0.01)
        for (name, (contract, payoff)), reference in zip(contracts.items(), references)
    }


def _probabilities() -> dict[str, Problem]:
    """Equations (12) and (20) of Giles and Haji-Ali. The references are by quadrature."""
    below_one, antithetic = payoffs.european(lambda x: jnp.mean(x) <= 1), {"antithetic": True}
    problems = {
        f"probability-{d}d": Problem(
            f"P[mean X <= 1] for {d}-dimensional GBM",
            models.gbm([1] * d, 0.05, 0.2, 1, correlation=1 - 0.7**2),
            below_one,
            *(reference, 0, 5e-4, "branching"),
        )
        for d, reference in ((1, 0.440382), (2, 0.420542), (3, 0.412045))
    }
    for name, event, inside, reference in (
        ("min", "min(X1, X2) >= 1", lambda x: (x[0] >= 1) & (x[1] >= 1), 0.0215122),
        ("x2", "X2 >= 1", lambda x: x[1] >= 1, 0.0633868),
    ):
        problems[f"clark-cameron-{name}"] = Problem(
            f"P[{event}] for the Clark-Cameron SDE",
            models.clark_cameron(),
            payoffs.european(inside),
            *(reference, 0, 5e-4, "branching", antithetic),
        )
    return problems


def _stopped() -> dict[str, Problem]:
    """Section 5 of Primožič, and equation (36) of Hoel, von Schwerin, Szepessy and Tempone."""
    falling = models.gbm(1, 0.01, 0.2, 1)
    return {
        "first-passage": Problem(
            "E[min(tau, 1)] for GBM from 1 down to 0.95",
            falling,
            payoffs.stopped(lambda t, x: t, lower=0.95),
            *(0.339648, 0, 5e-4),
        ),
        "survival": Problem(
            "P[tau > 1] for GBM from 1 down to 0.95",
            falling,
            payoffs.barrier(jnp.ones_like, lower=0.95),
            *(0.192300, 0, 5e-4),
        ),
        "stopped": Problem(
            "E[X^3 exp(-t)] for GBM from 1.6, stopped at 2",
            models.gbm(1.6, 11 / 36, 1 / 6, 2),
            payoffs.stopped(lambda t, x: x**3 * jnp.exp(-t), upper=2),
            *(4.096, 0, 2e-3),
        ),
    }


PROBLEMS: Mapping[str, Problem] = MappingProxyType(
    {
        **_options(
            "",
            "one asset",
            models.gbm(100, 0.05, 0.2, 1),
            None,
            [(10.450584, 0), (5.763087, 0), (17.216802, 0), (9.949270, 0), (53.232482, 0)],
        ),
        **_options(
            "basket-",
            "a basket of five",
            models.gbm(100, 0.05, [0.2, 0.25, 0.3, 0.35, 0.4], 1, correlation=0.25),
            jnp.mean,
            [(10.15590, 2e-5), (5.5860, 5e-4), (16.6292, 5e-4), (9.7567, 5e-4), (53.401, 2e-3)],
        ),
        "heston": Problem(
            "European call under Heston's model",
            models.heston(100, 0.04, 0.05, 5, 0.04, 0.25, -0.5, 1),
            payoffs.european(lambda x: _call(x[0])),
            *(10.459672, 0, 0.01, "uniform", {"antithetic": True}),
        ),
        **_stopped(),
        **_probabilities(),
    }
)
