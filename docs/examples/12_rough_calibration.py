"""Fit the rough Bergomi model to a surface of five strikes at three dates."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmlmc as jm

dates, scores = np.array([0.125, 0.5, 1.0]), np.linspace(-1.5, 1, 5)
strikes, sides = np.exp(0.2 * np.sqrt(dates)[:, None] * scores), np.where(scores < 0, -1, 1)
options = jm.payoffs.observed(lambda xs: jnp.maximum(sides * (xs[:, :1] - strikes), 0), dates)
model = lambda p: jm.models.rough_bergomi(s0=1.0, t1=1.0, **p)
build = lambda p: jm.samplers.uniform(model(p), options, steps=4, mesh=dates, noise="sobol")

truth = {"xi": 0.05, "eta": 1.5, "hurst": 0.15, "rho": -0.7}
samples = [2**17] * 4  # paths on each level. The last takes 40 steps.
quotes = jm.expectation(build(truth), jax.random.key(1), [4 * count for count in samples])

guess = {"xi": 0.04, "eta": 1.0, "hurst": 0.3, "rho": -0.5}
fit = jm.calibrate(build, guess, quotes, key=jax.random.key(0), samples=samples)
for name, value in truth.items():
    print(f"{name} {fit.params[name]:.2g}; the truth is {value}")

figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
axes.plot(strikes.T, quotes.T, "k.")
axes.plot(strikes.T, (quotes + fit.residuals).T, label=[f"t = {t}" for t in dates])
axes.set(xlabel="strike", ylabel="price of the option out of the money")
axes.legend()
figure.savefig("12_rough_calibration.png", dpi=150)
