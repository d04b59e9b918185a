"""One batch of samples of any `Paths`: the path loop, inside the wrapper that its weights need."""

from jax import Array

from jaxmlmc.noise.sources import Source
from jaxmlmc.paths import conditional_heston, gaussian, loop, malliavin
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.steps import Path
from jaxmlmc.payoffs.shared_dates import with_shared_dates


def sample(paths: Paths, source: Source, batch: loop.Batch) -> tuple[Array, Array]:
    """The fine and the coarse values, each with the paths on its last axis."""
    paths = paths.replace(payoff=with_shared_dates(paths.payoff, paths.mesh))
    path, weights = Path(paths), paths.weights
    if weights and weights.held == "final state":
        ends = malliavin.holding_the_final_state(paths, source, batch, weights.order)
        return loop.samples(source, ends)
    if weights and weights.held == "gaussian steps":
        return loop.samples(source, gaussian.holding_every_state(paths, source, batch))
    if weights and weights.held == "every state":
        path = malliavin.HoldingEveryState(paths, weights.order)
    elif weights:
        path = Path(paths.replace(payoff=conditional_heston.holding_the_price(paths.payoff)))
    return loop.samples(source, loop.valued(path, loop.walk(path, source, batch), batch.size))
