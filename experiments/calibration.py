"""Recover Heston parameters from a ladder of call prices that come from the Fourier formula."""

import closed_forms
import common
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmlmc as jm

STRIKES, KAPPA = np.linspace(70, 140, 8), 2.0
# One maturity cannot tell v0 from theta, or kappa from xi, so v0 = theta and kappa is known.
TRUTH = {"variance": 0.04, "xi": 0.3, "rho": -0.6}
START = {"variance": 0.09, "xi": 0.2, "rho": -0.1}
# Puts below the spot have less variance than calls, and parity converts between them.
SIGNS = np.where(STRIKES < 100, -1, 1)
LADDER = jm.payoffs.european(lambda x: np.exp(-0.05) * jnp.maximum(SIGNS * (x[0] - STRIKES), 0))


def model(free):
    """Parameters in their ranges, from unconstrained ones."""
    return {
        "variance": jnp.exp(free["variance"]),
        "xi": jnp.exp(free["xi"]),
        "rho": jnp.tanh(free["rho"]),
    }


def build(free):
    p = model(free)
    sde = jm.models.heston(100, p["variance"], 0.05, KAPPA, p["variance"], p["xi"], p["rho"], 1)
    return jm.samplers.uniform(sde, LADDER, steps=4, refinement=4, antithetic=True)


def main() -> None:
    options = common.parser(__doc__).parse_args()
    variance, xi, rho = TRUTH.values()
    calls = np.array(
        [closed_forms.heston_call(k, variance, KAPPA, variance, xi, rho) for k in STRIKES]
    )
    targets = calls - (SIGNS < 0) * (100 - np.exp(-0.05) * STRIKES)
    free = {
        "variance": np.log(START["variance"]),
        "xi": np.log(START["xi"]),
        "rho": np.arctanh(START["rho"]),
    }
    steps, samples = (5, [512]) if options.quick else (300, [16384, 1024, 256])
    optimizer = optax.adam(optax.cosine_decay_schedule(0.08, steps), b2=0.95)

    fit = jm.calibrate(
        build,
        free,
        targets,
        key=jax.random.key(0),
        optimizer=optimizer,
        steps=steps,
        samples=samples,
        weights=1 / targets,
    )
    title = f"After {steps} steps of Adam"
    rows = ((name, START[name], float(model(fit.params)[name]), TRUTH[name]) for name in TRUTH)
    common.table(title, ["parameter", "start", "found", "truth"], rows)
    figure, axes = common.panels(1, 1)
    axes.semilogy(fit.losses)
    axes.set(xlabel="step of the optimiser", ylabel="weighted mean squared residual")
    common.save(figure, options.out, "calibration", "Calibrating Heston's model")


if __name__ == "__main__":
    main()
