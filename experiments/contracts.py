"""Contracts with fixing dates, each as (sde, payoff, reference value)."""

import jax.numpy as jnp
import numpy as np

import jaxmlmc as jm

ASSET, DAYS = jm.models.gbm(100, 0.05, 0.2, 1), np.arange(1, 253) / 252
QUARTERS = np.arange(1, 13)


def call(s):
    return np.exp(-0.05) * jnp.maximum(s - 100, 0)


def autocall(xs):
    """It pays 100 + 2 n in the first quarter n in which the worst asset is at 100 or more."""
    worst = jnp.min(xs, axis=1)
    coupons = (100 + 2 * QUARTERS) * np.exp(-0.03 * QUARTERS / 4)
    at_the_end = np.exp(-0.09) * jnp.where(worst[-1] < 60, worst[-1], 100)
    return jnp.where(
        jnp.any(worst >= 100), jnp.asarray(coupons)[jnp.argmax(worst >= 100)], at_the_end
    )


CONTRACTS = {
    "Asian, 252 dates": (ASSET, jm.payoffs.observed(lambda xs: call(jnp.mean(xs)), DAYS), 5.78180),
    "barrier, 252 dates": (
        ASSET,
        jm.payoffs.observed(lambda xs: call(xs[-1]) * jnp.all(xs > 90), DAYS),
        8.91387,
    ),
    "autocallable": (
        jm.models.gbm(100, 0.03, [0.2, 0.25, 0.3], 3, correlation=0.5),
        jm.payoffs.observed(autocall, QUARTERS / 4),
        89.233,
    ),
}
