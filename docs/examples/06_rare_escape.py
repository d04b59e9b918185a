"""A particle in the double well (x^2 - 1)^2 / 4 seldom reaches the top between the wells."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmlmc as jm

escapes = jm.payoffs.barrier(jnp.ones_like, upper=0.0, knock="in")


def chance(temperature):
    noise = np.sqrt(2 * temperature)
    particle = jm.SDE(lambda t, x: x - x**3, lambda t, x: noise, x0=-1.0, t1=2.0)
    sampler = jm.samplers.tilted(particle, escapes)  # it pushes paths over, and weights them back
    return jm.estimate(sampler, key=jax.random.key(0), rtol=0.03).value


temperatures = np.array([0.05, 0.025, 0.015])
chances = [chance(temperature) for temperature in temperatures]
for temperature, value in zip(temperatures, chances):
    print(f"temperature {temperature}: chance {value:.1e}")

figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
axes.semilogy(1 / temperatures, chances, "o-")
axes.set(xlabel="1 / temperature", ylabel="chance of escape by t = 2")
figure.savefig("06_rare_escape.png", dpi=150)
