"""Train a neural drift with optax, so that the mean follows a curve and the spread stays small."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxmlmc as jm

times = np.arange(1, 9) / 8
curve = np.sin(2 * np.pi * times)
misses = jm.payoffs.observed(lambda xs: jnp.mean((xs - curve) ** 2), times)


def model(weights):
    def drift(t, x):
        return jnp.tanh(weights["t"] * t + weights["x"] * x + weights["bias"]) @ weights["out"]

    return jm.SDE(drift, lambda t, x: 0.3, x0=0.0, t1=1.0)


def loss(weights, key):
    """`unbiased` is a pure function: here 256 paths of 16 steps, and a few finer ones."""
    sampler = jm.samplers.uniform(model(weights), misses, scheme="euler", steps=16)
    return jm.unbiased(sampler, key, 256).value


@jax.jit
def train(weights, state, key):
    updates, state = optimizer.update(jax.grad(loss)(weights, key), state)
    return optax.apply_updates(weights, updates), state


key, optimizer = jax.random.key(0), optax.adam(optax.cosine_decay_schedule(0.1, 400))
t, x, bias = np.random.default_rng(0).normal(size=(3, 16))
weights = {"t": 4 * t, "x": x / 4, "bias": 2 * bias, "out": np.zeros(16)}
state = optimizer.init(weights)
for step in range(400):
    weights, state = train(weights, state, jax.random.fold_in(key, step))

# Check what training found, to a tolerance.
result = jm.estimate(jm.samplers.uniform(model(weights), misses, steps=32), key=key, rtol=0.02)
print(
    f"mean squared miss: {result.value:.3f}; with no drift {np.mean(curve**2 + 0.09 * times):.3f}"
)

fine = np.linspace(0, 1, 201)
figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
axes.plot(fine, jm.simulate(model(weights), fine, key=key, paths=12).T, color="0.7", linewidth=0.7)
axes.plot(times, curve, "o")
axes.set(xlabel="t", ylabel="x", title="Trained paths, and their targets")
figure.savefig("07_neural_sde.png", dpi=150)
