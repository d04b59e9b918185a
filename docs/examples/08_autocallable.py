"""An autocallable on the worst of three assets, with its deltas and vegas."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmlmc as jm

quarters = np.arange(1, 13)
coupons = jnp.asarray((100 + 2 * quarters) * np.exp(-0.03 * quarters / 4))


def pays(prices):
    """It ends in the first quarter in which all are at 100 or more. Below 60 the holder loses."""
    worst = prices.min(axis=1)
    at_the_end = np.exp(-0.09) * jnp.where(worst[-1] < 60, worst[-1], 100)
    return jnp.where((worst >= 100).any(), coupons[jnp.argmax(worst >= 100)], at_the_end)


def build(p):
    assets = jm.models.gbm(p["spot"], 0.03, p["sigma"], t1=3.0, correlation=0.5)
    return jm.samplers.auto(assets, jm.payoffs.observed(pays, quarters / 4))


params = {"spot": np.full(3, 100.0), "sigma": np.array([0.2, 0.25, 0.3])}
tolerances = {"tol": 0.02, "grad_tol": {"spot": 0.005, "sigma": 0.5}}
greeks = jm.greeks(build, params, key=jax.random.key(0), **tolerances)
print(f"price {greeks.value:.2f}, with derivatives {greeks.method}")
print("deltas", greeks.grad["spot"].round(2))
print("vegas", greeks.grad["sigma"].round())

figure, panels = plt.subplots(1, 2, figsize=(6, 3.4), layout="constrained")
for axes, name, title in zip(panels, params, ("delta", "vega")):
    axes.bar(["1", "2", "3"], greeks.grad[name], yerr=2 * greeks.grad_std_error[name], capsize=4)
    axes.set(xlabel="asset", title=title)
figure.savefig("08_autocallable.png", dpi=150)
