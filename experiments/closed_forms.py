"""Independent answers, in NumPy and SciPy, for the experiments and the tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, optimize, signal, stats
from scipy.special import ndtr


def _d2(spot: Any, strike: Any, sigma: float, rate: float, t1: float) -> Any:
    return (np.log(spot / strike) + (rate - sigma**2 / 2) * t1) / (sigma * np.sqrt(t1))


def digital(
    spot: Any = 100, strike: Any = 100, sigma: float = 0.2, rate: float = 0.05, t1: float = 1
) -> Any:
    """Black and Scholes' price of one unit paid above the strike."""
    return np.exp(-rate * t1) * ndtr(_d2(spot, strike, sigma, rate, t1))


def call(
    spot: Any = 100, strike: Any = 100, sigma: float = 0.2, rate: float = 0.05, t1: float = 1
) -> Any:
    asset = spot * ndtr(_d2(spot, strike, sigma, rate, t1) + sigma * np.sqrt(t1))
    return asset - strike * digital(spot, strike, sigma, rate, t1)


def down_and_out(spot: float = 100, barrier: float = 85, **market: Any) -> float:
    """A call whose barrier lies below the strike, by reflection."""
    power = 2 * market.get("rate", 0.05) / market.get("sigma", 0.2) ** 2 - 1
    return call(spot, **market) - (barrier / spot) ** power * call(barrier**2 / spot, **market)


def exit_cdf(t: Any, distance: float, drift: float, sigma: float) -> Any:
    """P[tau <= t] for a Brownian motion `distance` above a barrier: Primožič's equation (3)."""
    spread, mirror = sigma * np.sqrt(t), np.exp(-2 * drift * distance / sigma**2)
    return ndtr((-distance - drift * t) / spread) + mirror * ndtr((drift * t - distance) / spread)


def one_touch(spot: float, level: float, sigma: float, rate: float, t1: float) -> float:
    """One unit paid on touching `level` before t1: the discounted exit law, by parts."""
    distance = np.log(spot / level)
    cdf = lambda t: exit_cdf(t, abs(distance), np.sign(distance) * (rate - sigma**2 / 2), sigma)
    earlier = integrate.quad(lambda u: 2 * u * np.exp(-rate * u * u) * cdf(u * u), 0, t1**0.5)[0]
    return np.exp(-rate * t1) * cdf(t1) + rate * earlier


def lookback(spot: float = 100, sigma: float = 0.2, rate: float = 0.05) -> float:
    """The floating-strike call over one year, from the distribution of the minimum."""
    above = lambda low: 1 - exit_cdf(1, -np.log(low), rate - sigma**2 / 2, sigma)
    return spot * (1 - np.exp(-rate) * integrate.quad(above, 0, 1, epsabs=1e-12)[0])


def mean_exit_time(
    spot: float = 1, barrier: float = 0.95, sigma: float = 0.2, mu: float = 0.01
) -> float:
    """E[min(tau, 1)] for geometric Brownian motion."""
    survival = lambda t: 1 - exit_cdf(t, np.log(spot / barrier), mu - sigma**2 / 2, sigma)
    return integrate.quad(survival, 0, 1, epsabs=1e-12)[0]


def heston_call(
    strike: float,
    v0: float,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
    rate: float = 0.05,
    t1: float = 1.0,
) -> float:
    """Spot 100, by Lewis's Fourier integral."""

    def integrand(u: float) -> float:
        z = u - 0.5j
        b = kappa - 1j * rho * xi * z
        root = np.sqrt(b**2 + xi**2 * (z**2 + 1j * z))
        ratio, decay = (b - root) / (b + root), np.exp(-root * t1)
        level = kappa * theta * ((b - root) * t1 - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        exponent = (level + v0 * (b - root) * (1 - decay) / (1 - ratio * decay)) / xi**2
        return np.exp(1j * u * (np.log(100 / strike) + rate * t1) + exponent).real / (u**2 + 0.25)

    integral = integrate.quad(integrand, 0, np.inf, limit=500)[0]
    return 100 - np.sqrt(100 * strike) * np.exp(-rate * t1 / 2) / np.pi * integral


class Law(NamedTuple):
    """Of a positive price, from its undiscounted calls."""

    call: Callable[[float], float]
    mean: float

    def above(self, level: float) -> float:
        return -derivative(lambda strike: self.call(strike), "strike", level)

    def density(self, level: float) -> float:
        return derivative(lambda strike: self.call(strike), "strike", level, 2)

    def quantile(self, q: float) -> float:
        return optimize.brentq(lambda x: self.above(x) - 1 + q, self.mean / 100, 4 * self.mean)

    def shortfall(self, q: float, side: str = "above") -> float:
        excess = self.call(level := self.quantile(q))
        above = side == "above"
        return level + excess / (1 - q) if above else level - (excess + level - self.mean) / q


def heston_law(rate: float = 0.05, t1: float = 1.0, **terms: float) -> Law:
    growth = np.exp(rate * t1)
    return Law(lambda k: growth * heston_call(k, rate=rate, t1=t1, **terms), 100 * growth)


def merton_call(
    spot: float = 100,
    strike: float = 100,
    sigma: float = 0.2,
    rate: float = 1.0,
    mean: float = -0.1,
    spread: float = 0.15,
    t1: float = 1.0,
) -> float:
    """Merton's series, with no interest. `rate` is that of the jumps."""
    from scipy.stats import poisson

    n, growth = np.arange(100), mean + spread**2 / 2
    spots = spot * np.exp(n * growth - rate * t1 * np.expm1(growth))
    return poisson.pmf(n, rate * t1) @ call(
        spots, strike, (sigma**2 + n * spread**2 / t1) ** 0.5, 0, t1
    )


def root_diffusion(spot: float, strike: float, sigma: float, rate: float, t1: float) -> np.ndarray:
    """A call and a digital, undiscounted, under dS = rate S dt + sigma sqrt(100 S) dW."""
    from scipy.stats import ncx2

    scale, forward = 25 * sigma**2 * np.expm1(rate * t1) / rate, spot * np.exp(rate * t1)
    above = ncx2.cdf(forward / scale, 2, strike / scale)
    return np.array([forward * ncx2.sf(strike / scale, 4, forward / scale) - strike * above, above])


def cir_bond(x0: float, kappa: float, theta: float, sigma: float, t1: float) -> float:
    root = np.sqrt(kappa**2 + 2 * sigma**2)
    below = (root + kappa) * np.expm1(root * t1) + 2 * root
    level = (2 * root * np.exp((kappa + root) * t1 / 2) / below) ** (2 * kappa * theta / sigma**2)
    return level * np.exp(-2 * x0 * np.expm1(root * t1) / below)


def asian_call(sigma: float = 0.2, rate: float = 0.05, points: int = 4000) -> float:
    """Spot and strike 100, one year, averaged continuously: Večeř's PDE by Crank-Nicolson."""
    holding = lambda t: -np.expm1(-rate * (1 - t)) / rate
    z, dt = np.linspace(-1, 1, 2 * points + 1), 2 / points
    u = np.maximum(z, 0)
    for t in np.arange(1 - dt / 2, 0, -dt):
        weight = dt * (sigma * (holding(t) - z) * points) ** 2 / 4
        weight[[0, -1]] = 0
        bands = np.array([-np.roll(weight, 1), 1 + 2 * weight, -np.roll(weight, -1)])
        u = 2 * linalg.solve_banded((1, 1), bands, u) - u
    return 100 * np.interp(holding(0) - np.exp(-rate), z, u)


def bermudan(
    reward: Callable[..., Any], spot: float, growth: float, sigma: float, dates: np.ndarray
) -> float:
    """Backward induction by quadrature, for `reward(t, s)` on a log-normal asset near 100."""
    logs, step = np.linspace(-5, 5, 20_001, retstep=True)
    prices, gaps = 100 * np.exp(logs), np.diff(dates, prepend=0)
    law = lambda h: stats.norm((growth - sigma**2 / 2) * h, sigma * h**0.5)
    weights = lambda moves, h: step * law(h).pdf(moves)
    values = reward(dates[-1], prices)
    for t, h in zip(dates[-2::-1], gaps[:0:-1]):
        holding = signal.fftconvolve(values, weights(-logs, h), "same")
        values = np.maximum(reward(t, prices), holding)
    return float(values @ weights(logs - np.log(spot / 100), gaps[0]))


def derivative(price: Callable[..., Any], name: str, at: float, order: int = 1) -> Any:
    """Of a closed form in one of its arguments, by central differences."""
    step = 1e-3 * abs(at)
    low, middle, high = (price(**{name: at + shift}) for shift in (-step, 0, step))
    return (high - low) / (2 * step) if order == 1 else (high - 2 * middle + low) / step**2


def geometric_asian(
    strike: float = 100, sigma: float = 0.2, rate: float = 0.05, t1: float = 1.0
) -> float:
    """A call on the continuous geometric average, from a spot of 100: Kemna and Vorst's formula."""
    spread = sigma * (t1 / 3) ** 0.5
    forward = 100 * np.exp((rate - sigma**2 / 6) * t1 / 2)
    d = np.log(forward / strike) / spread + spread / 2
    return np.exp(-rate * t1) * (forward * ndtr(d) - strike * ndtr(d - spread))
