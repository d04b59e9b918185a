"""A sweep into pandas: the chance that a leaky neuron fires within three time constants."""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxmlmc as jm

fires = jm.payoffs.barrier(jnp.ones_like, upper=1.0, knock="in")


def row(current, noise):
    voltage = jm.models.ornstein_uhlenbeck(0.0, kappa=1.0, theta=current, sigma=noise, t1=3.0)
    sampler = jm.samplers.uniform(voltage, fires, steps=16)  # new numbers compile nothing
    result = jm.estimate(sampler, key=jax.random.key(0), tol=0.003)
    return {"current": current, "noise": noise, **result.to_dict()}


grid = itertools.product(np.linspace(0.6, 1.2, 4), [0.25, 0.5, 1.0])
runs = pd.DataFrame(itertools.starmap(row, grid))
table = runs.pivot(index="current", columns="noise", values="value")
print(table.round(2))

figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
table.plot(ax=axes, marker="o", ylabel="chance of firing", legend=False)
figure.legend(title="noise", loc="outside right upper", frameon=False)
figure.savefig("05_sweep.png", dpi=150)
