"""A drug is infused, and each patient clears it at an unknown rate."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmlmc as jm


def patient(key):
    """A random parameter is a part of the state that starts at random and never moves."""
    return {"level": 0.0, "clearance": 0.5 * jnp.exp(0.4 * jax.random.normal(key))}


drift = lambda t, x: {"level": 1 - x["clearance"] * x["level"], "clearance": 0}
diffusion = lambda t, x: {"level": 0.2 * x["level"], "clearance": 0}
infusion = jm.SDE(drift, diffusion, x0=patient, t1=8.0)

hours = np.arange(1.0, 9.0)
moments = jm.payoffs.observed(lambda xs: jnp.stack([xs["level"], xs["level"] ** 2]), hours)
tol = np.array([[0.005], [0.03]]) * np.ones(8)
mean, square = jm.estimate(infusion, moments, key=jax.random.key(0), tol=tol).value
spread = np.sqrt(square - mean**2)

normals, weights = np.polynomial.hermite_e.hermegauss(20)
rates = 0.5 * np.exp(0.4 * normals)
exact = np.average((1 - np.exp(-8 * rates)) / rates, weights=weights)
print(f"mean level after 8 hours: {mean[-1]:.3f}; by quadrature {exact:.3f}")
print(f"standard deviation between patients: {spread[-1]:.2f}")

figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
axes.plot(hours, mean, "o-")
axes.fill_between(hours, mean - spread, mean + spread, alpha=0.2)
axes.set(xlabel="hours", ylabel="drug level", title="The mean, and one standard deviation")
figure.savefig("02_uncertain_parameter.png", dpi=150)
