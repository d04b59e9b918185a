"""The audit's families from outside finance. Their truths come from linear algebra and quadrature.

Each is drawn in natural units, and about half are then moved to awkward units and offsets.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from families import Draw, between
from numpy.random import Generator
from scipy.linalg import eigh_tridiagonal, expm, solve_banded
from scipy.special import ndtr

import jaxmlmc as jm


class Units(NamedTuple):
    """The user's time is `t0 + second * t`, and the user's state `origin + metre * x`."""

    second: float = 1.0
    metre: float = 1.0
    origin: float = 0.0
    t0: float = 0.0

    @classmethod
    def random(cls, rng: Generator) -> "Units":
        if rng.random() < 0.5:
            return cls()
        second, metre = between(rng, 1e-6, 1e6), between(rng, 1e-9, 1e9)
        origin, t0 = between(rng, 10, 1e6, 2) * rng.integers(2, size=2)
        return cls(second, metre, metre * origin, second * t0)

    def __str__(self) -> str:
        return (
            "" if self == Units() else ", in units ({:.0e}, {:.0e}, {:.0e}, {:.0e})".format(*self)
        )

    def natural(self, x: Any) -> Any:
        return (x - self.origin) / self.metre

    def problem(self, drift: Any, diffusion: Any, x0: Any, t1: float, f: Any) -> tuple[Any, Any]:
        """The SDE and the payoff. The three functions take the natural state alone."""
        scaled = lambda function, factor: lambda t, x: factor * function(self.natural(x))
        sde = jm.SDE(
            scaled(drift, self.metre / self.second),
            scaled(diffusion, self.metre / self.second**0.5),
            self.origin + self.metre * x0,
            self.t0 + self.second * t1,
            t0=self.t0,
        )
        return sde, jm.payoffs.european(lambda x: f(self.natural(x)))


# Linear systems: dX = A X dt + diag(b) dW up to t = 1. Each maker gives (A, b, x0, weights).


def _chain(rng: Generator) -> tuple[np.ndarray, ...]:
    size = rng.choice([3, 10, 30])
    rates = np.append(size * between(rng, 0.7, 2) * between(rng, 0.7, 1.4, size - 1), 0)
    first, last = np.eye(size)[[0, -1]]
    noise = between(rng, 0.02, 0.3) * (last if rng.random() < 0.5 else np.ones(size) / size)
    return np.diag(rates[:-1], -1) - np.diag(rates), noise, first, last


def _oscillators(rng: Generator) -> tuple[np.ndarray, ...]:
    """Masses in a row, joined by springs, with friction and noise on their velocities."""
    count, frequency, friction = rng.choice([1, 3]), between(rng, 2, 200), between(rng, 0.1, 10)
    springs = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    eye = np.eye(count)
    matrix = np.block([[0 * eye, frequency * eye], [-frequency * springs, -friction * eye]])
    noise = np.repeat([0, between(rng, 0.3, 2)], count)
    return matrix, noise, rng.normal(size=2 * count), np.eye(2 * count)[0]


def _stiff(rng: Generator) -> tuple[np.ndarray, ...]:
    size = rng.choice([2, 5])
    rates = np.append(between(rng, 0.3, 3), between(rng, 3, 1e5, size - 1))
    basis = np.eye(size) + 0.3 * rng.normal(size=(size, size))
    matrix = -basis @ np.diag(rates) @ np.linalg.inv(basis)
    return matrix, between(rng, 0.1, 1, size), rng.normal(size=size), rng.normal(size=size)


def _heat(rng: Generator) -> tuple[np.ndarray, ...]:
    """The heat equation on a rod with cold ends, under white noise."""
    size = rng.choice([20, 100])
    places = np.arange(1, size + 1) / (size + 1)
    laplacian = (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)) * (size + 1) ** 2
    weights = np.eye(size)[size // 2] if rng.random() < 0.5 else np.ones(size) / size
    noise = between(rng, 0.1, 1) * np.full(size, (size + 1) ** 0.5)
    return between(rng, 0.02, 0.3) * laplacian, noise, 1.0 * (places < 0.5), weights


def _covariance(matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """At t = 1, by Van Loan's exponential over a short time, which is then doubled."""
    doublings, size = int(np.log2(1 + np.abs(matrix).sum(axis=1).max())) + 2, len(noise)
    joined = np.block([[-matrix, np.diag(noise**2)], [0 * matrix, matrix.T]])
    found = expm(joined / 2**doublings)
    flow = found[size:, size:].T
    covariance = flow @ found[:size, size:]
    for _ in range(doublings):
        covariance, flow = covariance + flow @ covariance @ flow.T, flow @ flow
    return covariance


def linear_system(rng: Generator) -> Draw:
    """The mean, the mean square or the positive part of one weighted sum of the components."""
    make, kind = rng.choice([_chain, _oscillators, _stiff, _heat]), rng.integers(3)
    (matrix, noise, x0, weights), units = make(rng), Units.random(rng)
    mean = weights @ expm(matrix) @ x0
    spread = (weights @ _covariance(matrix, noise) @ weights) ** 0.5
    score = mean / spread
    positive = mean * ndtr(score) + spread * np.exp(-(score**2) / 2) / (2 * np.pi) ** 0.5
    truth, scale, f = [
        (mean, spread, lambda y: y),
        (mean**2 + spread**2, spread * np.hypot(2 * mean, 1.4 * spread), jnp.square),
        (positive, spread, jax.nn.relu),
    ][kind]
    problem = units.problem(lambda x: matrix @ x, lambda x: noise, x0, 1, lambda x: f(weights @ x))
    name = f"{make.__name__[1:]} of {len(x0)}, {['mean', 'square', 'positive part'][kind]}{units}"
    return Draw(name, *problem, truth, between(rng, 0.01, 0.05) * scale, needs_auto=True)


# Gradient systems: dX = -V'(X) dt + sqrt(2 temperature) dW, which settle to Gibbs' law.


def force(shape: Any, x: Any) -> Any:
    well, tilt, ripple, frequency = shape
    return well * x - x**3 + tilt + ripple * frequency * jnp.sin(frequency * x)


def gibbs(shape: np.ndarray, temperature: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Points, their chances in the long run, and the rate at which the start is forgotten."""
    (well, tilt, ripple, frequency), x = shape, np.linspace(-4.5, 4.5, 2001)
    potential = x**4 / 4 - well * x**2 / 2 - tilt * x + ripple * np.cos(frequency * x)
    weights, rises = np.exp((potential.min() - potential) / temperature), np.diff(potential)
    up, down = (np.exp(side * rises / temperature / 2) for side in (-1, 1))
    leaving = np.append(up, 0) + np.append(0, down)
    gap = eigh_tridiagonal(leaving, -np.ones(len(up)), True, "i", (1, 1))[0]
    return x, weights / weights.sum(), gap * temperature / (x[1] - x[0]) ** 2


def gradient_system(rng: Generator) -> Draw:
    """One well or two, smooth or rippled. A plane has two such potentials along turned axes."""
    size, temperature, kind = rng.choice([1, 2]), between(rng, 0.3, 1.5), rng.integers(3)
    ripples = rng.uniform(0, 0.2, size) * rng.integers(2)
    shape = np.array(
        [rng.uniform(-1, 1.5, size), rng.uniform(-0.4, 0.4, size), ripples, rng.uniform(2, 6, size)]
    )
    laws, angle = [gibbs(own, temperature) for own in shape.T], rng.uniform(0, np.pi) * (size - 1)
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])[:size, :size]
    f = [lambda y: y, lambda y: y * y, lambda y: abs(y - 0.5)][kind]
    (points, chances, _), t1 = laws[0], between(rng, 12, 100) / min(law[2] for law in laws)
    truth, units = chances @ f(points), Units.random(rng)
    problem = units.problem(
        lambda x: axes.T @ force(shape, axes @ x),
        lambda x: (2 * temperature) ** 0.5,
        rng.normal(0, 2, size),
        t1,
        lambda x: f(axes[0] @ x),
    )
    tol = between(rng, 0.01, 0.05) * (chances @ (f(points) - truth) ** 2) ** 0.5
    name = f"{size} dimensions, temperature {temperature:.2f}, t1 {t1:.3g}{units}"
    return Draw(name, *problem, truth, tol, needs_auto=True)


# Rough coefficients in one dimension. Each is written for NumPy and for JAX, of x less a place.

_DRIFTS = {
    "no drift": lambda xp, size, x: 0 * x,
    "dry friction": lambda xp, size, x: -size * xp.sign(x),
    "repulsion": lambda xp, size, x: size * xp.sign(x),
    "root": lambda xp, size, x: -size * xp.sign(x) * xp.sqrt(abs(x)),
    "sawtooth": lambda xp, size, x: 2 * size * (2 * x % 1 - 0.5),
}
_DIFFUSIONS = {
    "constant": lambda xp, size, x: 1 + 0 * x,
    "step": lambda xp, size, x: 1 + size * (x > 0),
    "cusp": lambda xp, size, x: 0.5 + size * xp.sqrt(abs(x)),
    "kinks": lambda xp, size, x: 0.6 + size * abs(xp.sin(5 * x)),
    "layers": lambda xp, size, x: 1 + size * (x % 1 < 0.5) / 2,
}


def _backward_equation(
    drift: Any, diffusion: Any, ends: np.ndarray, x: np.ndarray, steps: int
) -> np.ndarray:
    """u(0, x) for u_t + drift u_x + diffusion^2 u_xx / 2 = 0 up to t = 1, by implicit steps."""
    dx = x[1] - x[0]
    spread, push = diffusion(x) ** 2 / (2 * dx**2 * steps), drift(x) / (2 * dx * steps)
    spread[[0, -1]] = push[[0, -1]] = 0
    bands = np.array([np.roll(-spread - push, 1), 1 + 2 * spread, np.roll(push - spread, -1)])
    for _ in range(steps):
        ends = solve_banded((1, 1), bands, ends)
    return ends


def rough_equation(rng: Generator) -> Draw:
    drift_name, diffusion_name = rng.choice(list(_DRIFTS)), rng.choice(list(_DIFFUSIONS))
    push, noise, kind = between(rng, 0.5, 3), between(rng, 0.3, 1), rng.integers(3)
    # The jumps lie midway between the grid's points.
    x, (here, there) = (np.arange(-6000, 6000) + 0.5) / 400, rng.integers(-200, 200, 2) / 400
    drift = lambda xp: lambda x: _DRIFTS[drift_name](xp, push, x - here)
    diffusion = lambda xp: lambda x: _DIFFUSIONS[diffusion_name](xp, noise, x - there)
    f = [lambda y: y, lambda y: y * y, lambda y: (y + abs(y)) / 2][kind]
    ends = np.column_stack([f(x), f(x) ** 2])
    coarse, fine = (_backward_equation(drift(np), diffusion(np), ends, x, n) for n in (100, 200))
    truth, square = (2 * fine - coarse)[5999:6001].mean(axis=0)
    problem = (units := Units.random(rng)).problem(drift(jnp), diffusion(jnp), 0.0, 1, f)
    tol = between(rng, 0.01, 0.05) * (square - truth**2) ** 0.5
    return Draw(f"{drift_name}, {diffusion_name}{units}", *problem, truth, tol, needs_auto=True)


# Derivatives through compositions of jax.numpy's functions, of a normal variable.

_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "tanh": jnp.tanh,
    "sin": lambda x: jnp.sin(2 * x),
    "softplus": jax.nn.softplus,
    "erf": jax.scipy.special.erf,
    "hypot": lambda x: jnp.hypot(x, 0.5),
    "abs": jnp.abs,
    "clip": lambda x: jnp.clip(x, -0.5, 1),
    "interp": lambda x: jnp.interp(x, jnp.array([-1, 0, 0.5, 2]), jnp.array([0, 1, -0.5, 1])),
    "median": lambda x: jnp.median(jnp.stack([x, 1 - x, x / 2])),
    "floor": lambda x: x + jnp.floor(x) / 2,
    "round": lambda x: x - jnp.round(x),
    "trunc": lambda x: x + jnp.trunc(2 * x) / 4,
    "mod": lambda x: jnp.mod(x, 1.5),
    "heaviside": lambda x: x + jnp.heaviside(x, 0.5),
    "copysign": lambda x: jnp.copysign(1 + x * x / 4, x),
    "digitize": lambda x: x + jnp.digitize(x, jnp.array([-0.5, 0.7])) / 2,
    "argmax": lambda x: x + jnp.argmax(jnp.stack([x, -x, 0.5 + 0 * x])) / 2,
    "arctan2": lambda x: jnp.arctan2(x, -1.0),
    "nan_to_num": lambda x: jnp.nan_to_num(1 + jnp.log1p(jnp.sqrt(x)) ** 2),
    "frexp": lambda x: jnp.frexp(1 + x * x)[0],
    "steep": lambda x: x + jnp.tanh(1e7 * x) / 2,
    "over abs": lambda x: x + x / jnp.sqrt(x * x + 1e-30) / 2,
}


class Composition(NamedTuple):
    """The value, and its derivatives in the volatility and the start of a Brownian motion."""

    description: str
    f: Any
    units: Units
    truth: np.ndarray
    tol: np.ndarray
    needs_auto: bool = True

    def solver(self, make: Callable[..., Any]) -> Callable[..., jm.Result]:
        units, payoff = self.units, jm.payoffs.european(lambda x: self.f(self.units.natural(x)))
        build = lambda p: make(jm.models.abm(p[1], 0, p[0], units.second), payoff)
        params = units.metre / units.second**0.5, units.origin
        tols = {"tol": self.tol[0], "grad_tol": tuple(self.tol[1:])}
        return lambda **options: jm.greeks(build, params, **tols, **options)._result


def composition(rng: Generator) -> Composition:
    names = rng.choice(list(_FUNCTIONS), rng.integers(1, 4))
    maps = rng.uniform(0.6, 1.4, len(names)), rng.uniform(-0.5, 0.5, len(names))

    def f(x: Any) -> Any:
        for name, slope, shift in zip(names, *maps):
            x = _FUNCTIONS[name](slope * x + shift)
        return x

    z, units = (np.arange(-400_000, 400_000) + 0.5) / 50_000, Units.random(rng)
    with jax.enable_x64(True):
        values = np.asarray(jax.jit(jax.vmap(f))(z))
    chances = np.exp(-z * z / 2) / (2 * np.pi) ** 0.5 / 50_000
    # The density's derivatives, so that f need have none.
    truth = np.array([1 + 0 * z, z * z - 1, z]) * values @ chances
    spread = max((chances @ (values - truth[0]) ** 2) ** 0.5, 0.01)
    per_unit = np.array([1, units.second**0.5 / units.metre, 1 / units.metre])
    tol = between(rng, 0.005, 0.03) * spread * per_unit
    return Composition(f"{' of '.join(names[::-1])}{units}", f, units, truth * per_unit, tol)


FAMILIES = {
    "linear systems": linear_system,
    "gradient systems": gradient_system,
    "rough coefficients": rough_equation,
    "compositions": composition,
}
