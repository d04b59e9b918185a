"""The PDE u_t - x u_x + u_xx / 2 + x^2 = 0 with u(1, x) = cos x, at t = 0.

By Feynman and Kac, u(0, x) is the mean of cos X(1) plus the integral of X^2, where
dX = -X dt + dW starts at x.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmlmc as jm

# `asian` averages a function of the state over time. Here that time is 1.
running = jm.payoffs.asian(lambda average, final: average, underlying=lambda x: x**2)
costs = jm.payoffs.book({"running": running, "final": jm.payoffs.european(jnp.cos)})


def solved(x):
    sde = jm.SDE(lambda t, x: -x, lambda t, x: 1.0, x0=x, t1=1.0)
    sampler = jm.samplers.uniform(sde, costs, steps=8)  # a new start compiles nothing
    return sum(jm.estimate(sampler, key=jax.random.key(0), tol=0.002).value.values())


def exact(x):
    variance = (1 - np.exp(-2)) / 2
    return np.cos(x / np.e) * np.exp(-variance / 2) + (x**2 - 0.5) * variance + 0.5


points = np.linspace(-2, 2, 9)
values = [solved(x) for x in points]
print(f"u(0, 1) = {values[6]:.3f}; exact {exact(1):.3f}")

figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
axes.plot(np.linspace(-2, 2), exact(np.linspace(-2, 2)), color="0.6", label="exact")
axes.plot(points, values, "o", label="estimated")
axes.set(xlabel="x", ylabel="u(0, x)")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("04_feynman_kac.png", dpi=150)
