"""A down-and-out call when the interest rate is random, and correlated with the asset."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmlmc as jm

# The state carries the integral of the rate, for discounting.
start = {"asset": 100.0, "rate": 0.05, "accrued": 0.0}
call = jm.payoffs.european(lambda x: jnp.exp(-x["accrued"]) * jnp.maximum(x["asset"] - 100, 0))
option = jm.payoffs.barrier(call, lower=85.0, underlying=lambda x: x["asset"])


def drift(t, x):
    return {"asset": x["rate"] * x["asset"], "rate": 0.5 * (0.05 - x["rate"]), "accrued": x["rate"]}


def price(rate_volatility, correlation):
    diffusion = lambda t, x: {"asset": 0.2 * x["asset"], "rate": rate_volatility, "accrued": 0}
    market = jm.SDE(drift, diffusion, start, t1=1.0, correlation=correlation)
    return jm.estimate(market, option, key=jax.random.key(0), tol=0.01).value


correlations = np.linspace(-0.8, 0.8, 5)
prices = [price(0.03, correlation) for correlation in correlations]
print(f"from {prices[0]:.2f} at correlation -0.8 to {prices[-1]:.2f} at 0.8")
print(f"with an almost fixed rate: {price(1e-6, 0.0):.2f}; the closed form is 9.95")

figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
axes.plot(correlations, prices, "o-")
axes.set(xlabel="correlation of the asset and the rate", ylabel="price")
figure.savefig("09_stochastic_rates.png", dpi=150)
