"""A call on the better of two assets, which may be exercised on nine dates."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmlmc as jm

assets = jm.models.gbm([100.0, 100.0], mu=0.05 - 0.1, sigma=0.2, t1=3.0)
reward = lambda t, s: jnp.exp(-0.05 * t) * jnp.maximum(s.max() - 100, 0)

option = jm.exercise(assets, reward, np.arange(1, 10) / 3, key=jax.random.key(0), tol=0.02)
print(f"between {option.lower:.2f} and {option.upper:.2f}; the published value is 13.90")
option.plot().savefig("11_early_exercise.png", dpi=150)
