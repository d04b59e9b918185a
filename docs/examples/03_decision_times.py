"""Evidence gathers until it reaches +1, the right answer, or -1, the wrong one."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmlmc as jm

evidence = jm.models.abm(x0=0.0, mu=0.8, sigma=1.0, t1=8.0)
deadlines = np.arange(1, 13) / 4


def outcome(t, x):
    """It gets the time and the state at the exit."""
    in_time = t <= deadlines
    return jnp.concatenate([jnp.stack([t, x > 0]), in_time & (x > 0), in_time & (x < 0)])


decision = jm.payoffs.stopped(outcome, lower=-1.0, upper=1.0)
sampler = jm.samplers.uniform(evidence, decision, steps=32)
value = jm.estimate(sampler, key=jax.random.key(0), tol=0.003).value
print(f"mean time: {value[0]:.3f}; exact {np.tanh(0.8) / 0.8:.3f}")
print(f"accuracy: {value[1]:.3f}; exact {1 / (1 + np.exp(-1.6)):.3f}")

figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
for share, name in zip(value[2:].reshape(2, -1), ("right", "wrong")):
    axes.plot(deadlines, share, "o-", label=name)
axes.set(xlabel="time", ylabel="share of trials decided")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("03_decision_times.png", dpi=150)
