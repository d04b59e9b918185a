"""Independent answers under Lévy, SABR and rough Bergomi models, and for Heston's barrier."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import quad
from scipy.special import hyp2f1, ndtr

Exponent = Callable[[complex], complex]  # psi(u), where E[exp(u X(t))] = exp(t psi(u))


def _compensated(exponent: Exponent, mu: float) -> Exponent:
    return lambda u: exponent(u) + u * (mu - exponent(1.0))


def variance_gamma(mu: float, sigma: float, theta: float, nu: float) -> Exponent:
    return _compensated(lambda u: -np.log(1 - nu * u * (theta + sigma**2 * u / 2)) / nu, mu)


def nig(mu: float, alpha: float, beta: float, delta: float) -> Exponent:
    root = lambda b: np.sqrt(alpha**2 - b**2)
    return _compensated(lambda u: delta * (root(beta) - root(beta + u)), mu)


def _along_a_line(integrand: Callable[[np.ndarray], np.ndarray]) -> float:
    """The integral over u = 1/2 + i v, divided by 2 pi i. The integrand falls like 1 / v^2."""
    x = np.linspace(0, 13, 130_001)
    return np.trapezoid(integrand(0.5 + 1j * np.sinh(x)).real * np.cosh(x), x) / np.pi


def levy_call(exponent: Exponent, strike: float, t1: float) -> float:
    """Undiscounted and from a spot of 1, by Lewis's Fourier integral."""
    transform = lambda u: np.exp(t1 * exponent(u)) * strike ** (1 - u) / (u * (u - 1))
    return np.exp(t1 * exponent(1.0)) + _along_a_line(transform)


def levy_maximum(exponent: Exponent, t1: float) -> float:
    """The mean maximum of log S. By Spitzer's identity it is the integral of E[X(t)^+] / t."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    positive = lambda t: _along_a_line(lambda u: np.expm1(t * exponent(u)) / u**2)
    shares = (nodes + 1) / 2
    return sum(w / share * positive(t1 * share**2) for share, w in zip(shares, weights))


def sabr_call(f0: float, sigma0: float, nu: float, beta: float, t1: float, strike: float) -> float:
    """With no correlation: Antonov and Spector, *Advanced analytics for the SABR model*."""
    order, t, (nodes, weights) = 0.5 / (1 - beta), nu**2 * t1, np.polynomial.legendre.leggauss(96)
    q, q0 = (nu / sigma0 * x ** (1 - beta) / (1 - beta) for x in (strike, f0))
    low, high = (q - q0) ** 2, (q + q0) ** 2

    def kernel(s: float) -> float:
        roots = (nodes + 1) / 2 * (8 * t**0.5 + t) ** 0.5
        u = s + roots**2
        terms = u * np.exp(-u * u / (2 * t)) * np.sqrt(np.cosh(u) - np.cosh(s)) * roots
        return (
            2 * np.exp(-t / 8) / (t**1.5 * np.pi**0.5) * (weights @ terms) * (8 * t**0.5 + t) ** 0.5
        )

    def integrand(s: float) -> float:
        square = np.sinh(s) ** 2
        ratio = np.sqrt(abs((square - low) / (high - square)))
        if square < high:
            return np.sin(2 * order * np.arctan(ratio)) * kernel(s) / np.sinh(s)
        fading = ((ratio - 1) / (ratio + 1)) ** order
        return np.sin(order * np.pi) * fading * kernel(s) / np.sinh(s)

    first, middle = np.arcsinh(np.sqrt([low, high]))
    total = quad(integrand, first, middle)[0] + quad(integrand, middle, middle + 8 * t**0.5)[0]
    return max(f0 - strike, 0) + 2 / np.pi * (strike * f0) ** 0.5 * total


def _rough_covariance(hurst: float, s: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Of Y at times s <= t."""
    power = hurst + 0.5
    return 2 * hurst / power * s**power * t ** (power - 1) * hyp2f1(1, 1 - power, 1 + power, s / t)


def rough_square(xi: Callable, eta: float, hurst: float, rho: float, t1: float) -> float:
    """E[log(S / s0)^2], which is that of M - I / 2 for the martingale M and its variance I."""
    nodes, weights = np.polynomial.legendre.leggauss(128)
    x, w = (nodes + 1) / 2, weights / 2
    t, lag = t1 * x[:, None] ** 2, t1 * x[:, None] ** 2 * x**4
    s, measure = t - lag, (2 * t1 * x * w)[:, None] * t * 4 * x**3 * w
    covariance = eta**2 * _rough_covariance(hurst, s, t)
    leverage = eta * (2 * hurst) ** 0.5 * lag ** (hurst - 0.5) * np.sqrt(xi(s))
    leverage *= np.exp(covariance / 2 - eta**2 * s ** (2 * hurst) / 8)
    return np.sum(measure * xi(t) * (1 / t + xi(s) * np.exp(covariance) / 2 - rho * leverage))


def rough_calls_by_cholesky(
    xi: float, eta: float, hurst: float, rho: float, strikes: np.ndarray, steps: int, paths: int
) -> np.ndarray:
    """Samples of one-year calls from a spot of 1, given Y and W drawn exactly at some times."""
    times, power = np.arange(1, steps + 1) / steps, hurst + 0.5
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    cross = (
        (times[:, None] ** power - (times[:, None] - early) ** power) * (2 * hurst) ** 0.5 / power
    )
    joint = np.block([[_rough_covariance(hurst, early, late), cross], [cross.T, early]])
    normals = np.random.default_rng(0).standard_normal((2 * steps, paths))
    y, w = np.split(np.linalg.cholesky(joint) @ normals, 2)
    v = xi * np.exp(eta * y - eta**2 * times[:, None] ** (2 * hurst) / 2)
    v = np.vstack([np.full(paths, xi), v[:-1]])
    total, tied = v.mean(axis=0), np.sum(np.sqrt(v) * np.diff(w, axis=0, prepend=0), axis=0)
    forward, spread = np.exp(rho * tied - rho**2 * total / 2), np.sqrt((1 - rho**2) * total)
    d = np.log(forward / strikes[:, None]) / spread + spread / 2
    return forward * ndtr(d) - strikes[:, None] * ndtr(d - spread)


def reflected_call(call: Callable[[float], float], strike: float, lower: float) -> float:
    """A down-and-out call from a spot of 100, with no drift and an independent volatility."""
    return call(strike) - lower / 100 * call(strike * (100 / lower) ** 2)
