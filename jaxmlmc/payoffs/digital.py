"""The digital option, smoothed by a conditional expectation over the last fine step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.protocol import Payoff, Segment
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Function
from jaxmlmc.support.settings import lenient


class LastStep(NamedTuple):
    """What is known before the last fine step."""

    t: Array  # where the scheme's last step starts
    x: Array
    walked: Array  # the Brownian increment since then
    remaining: Array  # the time left


class Digital(Fold):
    strike: Any
    amount: Any
    sign: int

    def init(self, sde: SDE, normals: Any) -> LastStep:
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

    def unsmoothed(self, sde: SDE) -> Fold:
        return European(Partial(Digital.paid, self)).traced(sde.replace(tree=None))

    def paid(self, x: Array) -> Array:
        return self.amount * (self.sign * (self.monitor(x) - self.strike) > 0)


@lenient
def digital(
    strike: Any, *, amount: Any = 1.0, side: str = "above", underlying: Function | None = None
) -> Payoff:
    """`amount` if the monitored scalar ends on that `side` of `strike`, "above" or "below".

    `strike` and `amount` may be arrays. Equations (23) and (24) of Giles, Debrabant and Rößler;
    beta is 3/2 under Milstein. With one step, level 0 has no variance at all.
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
