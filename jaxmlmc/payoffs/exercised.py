"""The reward that a given policy of early exercise takes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike, Function, Shape
from jaxmlmc._tracing.calls import Call, of_floats
from jaxmlmc._tracing.states import StateTree
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.observed import Observed
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.traced import TracedPayoff


class StoppingRule:
    """What this payoff asks of a policy."""

    times: np.ndarray

    def fits(self, shape: Shape, tree: StateTree | None) -> bool:
        """Whether it was made for states like those of a traced SDE."""
        raise NotImplementedError

    def stops(self, xs: ArrayLike) -> Array:
        """For one path's states at all the times, whether it would stop at each."""
        raise NotImplementedError


def traced_reward(reward: Function, sde: SDE) -> Traced:
    traced = Call("reward", reward, ((), sde.state()), "reward(t, x)").traced()
    if traced.shape:
        raise ValueError(f"reward must return a scalar, got shape {traced.shape}")
    return traced


class Exercised(TracedPayoff):
    """Once traced, it is a function of the states at the policy's dates like any other."""

    reward: Function
    policy: StoppingRule

    host_only = ("policy",)

    def traced(self, sde: SDE) -> Observed:  # type: ignore[override]
        policy, reward = self.policy, traced_reward(self.reward, sde)
        if not policy.fits(sde.x0.shape, sde.tree):
            raise ValueError(
                f"policy was fitted to other states than these, of shape {sde.state()}"
            )

        def paid(xs: Array) -> Array:
            stops = policy.stops(xs)
            is_first = stops & (jnp.cumsum(stops) == 1)
            return jnp.sum(is_first * jax.vmap(reward)(policy.times, xs))

        f = of_floats(paid, (len(policy.times), *sde.x0.shape))
        return Observed(f, policy.times, holds_a_policy=True).traced(sde)


@entry_point
def exercised(reward: Function, policy: StoppingRule) -> Payoff:
    """The reward at the first date on which a policy stops.

    The policy stays as it is when the model or the reward changes. At the best policy that has no
    effect to first order, so `greeks` gives the first derivatives of the option's value. It also
    gives second ones in which a parameter moves only the start, such as gamma, and refuses others.

    Args:
        reward: `reward(t, x)`, a number, discounted to t0.
        policy: that of a result of `exercise`.

    Returns:
        A payoff whose value is a number.

    Example:
        `jm.payoffs.exercised(reward, jm.exercise(sde, reward, dates, key=key, tol=0.01).policy)`
    """
    checks.instance("policy", policy, StoppingRule, "the policy of a result of jaxmlmc.exercise")
    return Exercised(checks.function("reward", reward), policy)
