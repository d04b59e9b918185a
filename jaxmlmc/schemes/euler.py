"""The Euler-Maruyama scheme."""

from jax import Array

from jaxmlmc._support.types import Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.protocol import NamedScheme, Traits


def euler(sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array) -> Array:
    """The Euler-Maruyama step, which has weak order 1 and strong order 1/2.

    Args:
        sde: the equation.
        t, x: the time and the state at the start of the step.
        h: the length of the step.
        dw: the increment of the Brownian motions, already correlated.

    Returns:
        `x + a(t, x) h + b(t, x) dw`, shaped like `x`.

    Example:
        `jm.samplers.uniform(sde, payoff, scheme=jm.schemes.euler)`
    """
    return x + (sde.a(t, x) * h + sde.apply(sde.b(t, x), dw))


class Euler(NamedScheme):
    name = "euler"

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: None) -> Array:
        return euler(sde, t, x, h, dw)

    def traits(self, sde: SDE) -> Traits:
        return Traits(componentwise=True)
