"""Problems whose error is made in a short time.

Each is (sde, payoff, truth, the options of `uniform` that suit it best).
"""

import jax.numpy as jnp
import numpy as np

import jaxmlmc as jm

STATE = jm.payoffs.european(lambda x: x)


def growing_at(rate):
    """The mean of this SDE is the exponential of the rate's integral."""
    return jm.SDE(lambda t, x: rate(t) * x, lambda t, x: 0.2 * x, 1, 1)


UNEVEN = {
    "spike": (
        growing_at(lambda t: 0.5 / jnp.sqrt(jnp.abs(t - 1 / 3) + 1e-8)),
        STATE,
        np.exp(np.sqrt(1 / 3 + 1e-8) + np.sqrt(2 / 3 + 1e-8) - 2e-4),
        {"scheme": "exact"},
    ),
    "early transient": (
        growing_at(lambda t: 300 * jnp.exp(-300 * t)),
        STATE,
        np.e,
        {"scheme": "exact", "steps": 1024},
    ),
    "late payoff": (
        jm.SDE(lambda t, x: 1 - x, lambda t, x: x / 2, 0, 1000),
        jm.payoffs.european(lambda x: x * x),
        8 / 7,
        {"scheme": "midpoint", "steps": 128},
    ),
}
