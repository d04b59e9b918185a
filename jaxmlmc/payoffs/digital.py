"""The digital option, smoothed by a conditional expectation over the last fine step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import ArrayLike, Function, PyTree, Scalar
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.protocol import Payoff, Segment, Traits
from jaxmlmc.payoffs.traced import TracedPayoff


class LastStep(NamedTuple):
    """What is known before the last fine step."""

    t: Array  # where the scheme's last step starts
    x: Array
    walked: Array  # the Brownian increment since then
    remaining: Scalar  # the time left


class Digital(TracedPayoff):
    strike: ArrayLike
    amount: ArrayLike
    sign: int  # 1 if it pays above the strike, and -1 if below

    def init(self, sde: SDE, normals: PyTree) -> LastStep:
        return LastStep(jnp.zeros(()), sde.x0, jnp.zeros(sde.noise_shape), sde.t1)

    def update(self, state: LastStep, segment: Segment) -> LastStep:
        start = segment.step.start
        return LastStep(start.t, start.x, segment.walked, segment.duration)

    def finish(self, sde: SDE, last: LastStep, x: Array) -> Array:
        b, gradient = sde.b(last.t, last.x), self.monitor_gradient(last.x)
        move = sde.a(last.t, last.x) * (sde.t1 - last.t) + sde.apply(b, last.walked)
        gap = self.sign * (self.monitor(last.x) + jnp.sum(gradient * move) - self.strike)
        variance = jnp.sum(gradient * sde.covary(b, gradient)) * last.remaining
        certain = variance <= 0
        smooth = jax.lax.erfc(-gap / jnp.sqrt(2 * jnp.where(certain, 1, variance))) / 2
        return self.amount * jnp.where(certain, gap > 0, smooth)

    def unsmoothed(self, sde: SDE) -> TracedPayoff:
        return European(Partial(Digital.paid, self)).traced(sde.replace(tree=None))

    def traits(self) -> Traits:
        return Traits("last step")

    def spec(self) -> Spec:
        terms = {"strike": self.strike, "amount": self.amount, "sign": self.sign}
        return {"kind": "digital", **terms, "underlying": self.underlying}

    def paid(self, x: Array) -> Array:
        """What the contract itself pays in the final state x."""
        return self.amount * (self.sign * (self.monitor(x) - self.strike) > 0)


@entry_point
def digital(
    strike: ArrayLike,
    *,
    amount: ArrayLike = 1.0,
    side: str = "above",
    underlying: Function | None = None,
) -> Payoff:
    """A fixed amount, if the monitored scalar ends on one side of a strike.

    The last fine step is replaced by its conditional expectation: equations (23) and (24) of Giles,
    Debrabant and Rößler. Under Milstein beta is 3/2. With one step, level 0 has no variance at all.

    Args:
        strike, amount: numbers, or arrays that broadcast together.
        side: "above" or "below".
        underlying: maps the state to the monitored scalar. A vector state needs one.

    Returns:
        A payoff whose value has the shape of `strike * amount`.

    Raises:
        ValueError: if the shapes do not match, or `side` is neither of its choices.
    """
    strike, amount = checks.floats("strike", strike), checks.floats("amount", amount)
    try:
        np.broadcast_shapes(strike.shape, amount.shape)
    except ValueError:
        raise ValueError(
            f"strike has shape {strike.shape} and amount has shape {amount.shape}; they must match"
        ) from None
    sign = 1 if checks.choice("side", side, ("above", "below")) == "above" else -1
    underlying = checks.optional_function("underlying", underlying)
    return Digital(strike, amount, sign, underlying=underlying)
