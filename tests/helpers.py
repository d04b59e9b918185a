import math
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmlmc as jm

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
DISCOUNT = math.exp(-0.05)
GBM = jm.models.gbm(100, 0.05, 0.2, 1)
BROWNIAN = jm.models.abm(0, 0, 1, 1)


def call(s):
    return DISCOUNT * jnp.maximum(s - 100, 0)


CALL = jm.samplers.uniform(GBM, jm.payoffs.european(call))


def assert_meets(sampler, truth, tol, **options):
    """Three tolerances are at least 3.7 standard errors."""
    result = jm.estimate(sampler, key=KEY, tol=tol, **options)
    assert result.converged
    np.testing.assert_allclose(result.value, truth, rtol=0, atol=3 * tol)
    return result


def assert_telescopes(sampler, levels=2, samples=400_000):
    """Consistency counts three standard errors, so 4/3 is four."""
    diagnosis = jm.diagnose(sampler, key=KEY, levels=levels, samples=samples)
    assert diagnosis.consistency.max() < 4 / 3
    return diagnosis


def assert_identical(first, second):
    assert first.cost == second.cost
    for a, b in zip(
        (first.value, first.std_error, *first.levels),
        (second.value, second.std_error, *second.levels),
    ):
        np.testing.assert_array_equal(a, b)


def python(*arguments, check=True, **options):
    options.setdefault("cwd", ROOT)
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def backward_equation(drift, sigma, low, high, terminal, edge, source=0.0, t1=1.0, points=801):
    """u(0, x) for u_t + drift u_x + sigma^2 u_xx / 2 + source = 0, with u = edge at both ends."""
    from scipy.linalg import solve_banded

    x, steps = np.linspace(low, high, points), 4000
    dx, dt = x[1] - x[0], t1 / steps
    spread, push = sigma**2 / (2 * dx**2), drift(x) / (2 * dx)
    bands = np.array(
        [
            np.roll(-dt * (spread + push), 1),
            1 + 2 * dt * spread + 0 * x,
            np.roll(-dt * (spread - push), -1),
        ]
    )
    bands[0, 1] = bands[2, -2] = 0
    bands[1, [0, -1]] = 1
    u = terminal(x)
    for _ in range(steps):
        u = u + dt * source
        u[[0, -1]] = edge
        u = solve_banded((1, 1), bands, u)
    return lambda start: np.interp(start, x, u)
