"""A population in a noisy environment: some paths, and the mean through time."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxmlmc as jm

key = jax.random.key(0)
population = jm.SDE(lambda t, n: n * (1 - n / 100), lambda t, n: 0.4 * n, x0=5.0, t1=12.0)

years = jnp.arange(1.0, 13.0)
census = jm.payoffs.observed(lambda sizes: sizes, years)
result = jm.estimate(population, census, key=key, tol=0.1)
print(f"mean after 3 years: {result.value[2]:.1f}")
print(f"mean after 12 years: {result.value[-1]:.1f}; in the long run it is 92")

times = jnp.linspace(0, 12, 301)
paths = jm.simulate(population, times, key=key, paths=8)

figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
axes.plot(times, paths.T, color="0.7", linewidth=0.7)
axes.plot(years, result.value, "o-")
axes.set(xlabel="years", ylabel="population", title="Eight paths, and the mean")
figure.savefig("01_population.png", dpi=150)
