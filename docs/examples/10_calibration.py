"""Recover a local volatility's level and skew from the prices of five calls."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxmlmc as jm

strikes = np.array([80.0, 90.0, 100.0, 110.0, 120.0])
calls = jm.payoffs.european(lambda s: jnp.maximum(s - strikes, 0))


def build(p):
    volatility = lambda s: p["level"] * jnp.exp(-p["skew"] * jnp.tanh(s / 100 - 1))
    asset = jm.SDE(lambda t, s: 0.0, lambda t, s: volatility(s) * s, x0=100.0, t1=1.0)
    return jm.samplers.uniform(asset, calls, steps=16)


key = jax.random.key(0)
quotes = jm.estimate(build({"level": 0.25, "skew": 0.8}), key=key, tol=0.01).value

optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 300), b2=0.9)
guess = {"level": 0.15, "skew": 0.0}
fit = jm.calibrate(build, guess, quotes, key=key, optimizer=optimizer, steps=300, samples=[20_000])
print(f"level {fit.params['level']:.3f}, skew {fit.params['skew']:.2f}; the truth is 0.25 and 0.8")

figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
axes.semilogy(fit.losses)
axes.set(xlabel="step", ylabel="mean squared residual")
figure.savefig("10_calibration.png", dpi=150)
