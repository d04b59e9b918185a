"""The picture on the manual's first page: coupled paths, and the samples on each level."""

import common
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmlmc as jm
from jaxmlmc.results import plots

SDE = jm.models.gbm(1.0, 0.8, 0.6, 1.0)


def path(brownian: np.ndarray, steps: int) -> tuple[np.ndarray, list[float]]:
    times, states = np.linspace(0, 1, steps + 1), [jnp.asarray(SDE.x0)]
    for t, dw in zip(times, brownian.reshape(steps, -1).sum(axis=1)):
        states.append(jm.schemes.milstein(SDE, t, states[-1], 1 / steps, dw))
    return times, states


def main() -> None:
    options = common.parser(__doc__).parse_args()
    brownian = np.random.default_rng(1).standard_normal(32) / 32**0.5
    figure, (*pairs, counts) = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
    for axes, level in zip(pairs, (1, 3, 5)):
        axes.plot(*path(brownian, 2**level), "C0.-", markersize=3, label="fine")
        axes.plot(*path(brownian, 2 ** (level - 1)), "C1.--", markersize=3, label="coarse")
        axes.set(xlabel=f"time, on level {level}", xticks=[0, 0.5, 1])
    for axes in pairs:
        axes.set_ylim(pairs[-1].get_ylim())
    plots.legend(pairs[1])
    payoff = jm.payoffs.european(lambda x: jnp.maximum(x - 1, 0))
    result = jm.estimate(jm.samplers.uniform(SDE, payoff), key=jax.random.key(0), tol=2e-3)
    counts.bar(range(len(result.levels.samples)), result.levels.samples, log=True)
    counts.set(xlabel="level", ylabel="pairs needed")
    common.save(figure, options.out, "idea", "")


if __name__ == "__main__":
    main()
