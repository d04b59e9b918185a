"""Problems whose error is made in a short time.

Each is (sde, payoff, truth, the options of `uniform` that suit it best).
"""

import jax.numpy as jnp
import numpy as np

import jaxmlmc as jm

STATE = jm.payoffs.european(lambda x: x)


def growing_at(rate, floor=0.02):
    """The mean of this SDE is the exponential of the rate's integral.

    With no floor under its diffusion it is log-normal, and `auto` averages the rate over one step.
    """
    diffusion = (lambda t, x: 0.2 * x + floor) if floor else lambda t, x: 0.2 * x
    return jm.SDE(lambda t, x: rate(t) * x, diffusion, 1, 1)


def spike(t):
    return 0.5 / jnp.sqrt(jnp.abs(t - 1 / 3) + 1e-8)


def transient(t):
    return 300 * jnp.exp(-300 * t)


AFTER_THE_SPIKE = np.exp(np.sqrt(1 / 3 + 1e-8) + np.sqrt(2 / 3 + 1e-8) - 2e-4)
UNEVEN = {
    "spike": (growing_at(spike), STATE, AFTER_THE_SPIKE, {}),
    "early transient": (growing_at(transient), STATE, np.e, {"steps": 1024}),
    "late payoff": (
        jm.SDE(lambda t, x: 1 - x, lambda t, x: x / 2, 0, 1000),
        jm.payoffs.european(lambda x: x * x),
        8 / 7,
        {"scheme": "midpoint", "steps": 128},
    ),
}
