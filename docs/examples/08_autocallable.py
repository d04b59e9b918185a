"""The risk report of an autocallable on the worst of three assets, under a curve of rates."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmlmc as jm

quarters = np.arange(1, 13)


def build(p):
    rate = lambda t: p["rates"][jnp.minimum(t, 2).astype(int)]  # one for each year
    discounts = jnp.exp(-jnp.cumsum(jnp.repeat(p["rates"], 4)) / 4)

    def pays(prices):
        """It ends in the first quarter with all at 100 or more. Below 60 the holder loses."""
        worst = prices.min(axis=1)
        called = worst >= 100
        first = called & (called.cumsum() == 1)
        at_the_end = ~called.any() * jnp.where(worst[-1] < 60, worst[-1], 100)
        return jnp.sum(first * (100 + 2 * quarters) * discounts) + at_the_end * discounts[-1]

    assets = jm.models.gbm(p["spots"], rate, p["vols"], t1=3.0, correlation=p["correlation"])
    return jm.samplers.auto(assets, jm.payoffs.observed(pays, quarters / 4))


market = {
    "spots": np.full(3, 100.0),
    "vols": np.array([0.2, 0.25, 0.3]),
    "rates": np.array([0.025, 0.03, 0.035]),
    "correlation": 0.5,
}
first = {"spots": 0.005, "vols": 0.5, "rates": 0.5, "correlation": 0.2}
risk = jm.greeks(
    build, market, key=jax.random.key(0), tol=0.02, grad_tol=first, hessian_tol={"spots": 3e-4}
)
print(f"price {risk.value:.2f}, with derivatives {risk.method}")
for name, slopes in risk.grad.items():
    print(name, np.round(slopes, 2))
print("gammas", risk.hessian["spots"]["spots"].diagonal().round(4))
risk.plot().savefig("08_autocallable.png", dpi=150)
