"""What is averaged: functionals of one path, each written as a fold along it.

`underlying` maps the state to the monitored scalar, and a vector state needs one. `f` and `g` may
return arrays or booleans. An infinite boundary is absent, as outside the window of
`lambda t: jnp.where(t <= 0.25, 95, -jnp.inf)`.
"""

from jaxmlmc.payoffs.asian import asian
from jaxmlmc.payoffs.barrier import barrier
from jaxmlmc.payoffs.book import book
from jaxmlmc.payoffs.controlled import controlled
from jaxmlmc.payoffs.digital import digital
from jaxmlmc.payoffs.european import european
from jaxmlmc.payoffs.exercised import exercised
from jaxmlmc.payoffs.lookback import lookback
from jaxmlmc.payoffs.observed import observed
from jaxmlmc.payoffs.protocol import Needs, Payoff, Traits
from jaxmlmc.payoffs.stopped import stopped

__all__ = [
    "Needs",
    "Payoff",
    "Traits",
    "asian",
    "barrier",
    "book",
    "controlled",
    "digital",
    "european",
    "exercised",
    "lookback",
    "observed",
    "stopped",
]
