"""Figures 3-7 of Giles and Haji-Ali: path branching, with eta = 1 and the optimal eta."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import common
import jax
import jax.numpy as jnp
import numpy as np

import jaxmlmc as jm
from jaxmlmc._backend import map_over_paths, own_stream
from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc.noise.sources import Pseudorandom
from jaxmlmc.paths import loop
from jaxmlmc.paths.coupling import Coupling
from jaxmlmc.paths.steps import Path
from jaxmlmc.problems import PROBLEMS
from jaxmlmc.results import plots

KEY, LANES, BRANCHES = jax.random.key(0), 4096, 64
# Each estimator's options and its exponent p in (5b). The optimal eta is 2 / (p + 1).
ESTIMATORS = {
    "Euler": ({"scheme": jm.schemes.euler, "antithetic": False}, 0.5),
    "Milstein": ({"scheme": jm.schemes.milstein, "antithetic": False}, 0.5),
    "antithetic": ({"scheme": jm.schemes.milstein, "antithetic": True}, 1.5),
}
# Coarse steps, those left at each fork, and batches. The antithetic moment is far smaller, and at
# the paper's h = 2^-14 would take hours to rise above the noise.
SIZES = {
    "Euler": (2**13, np.array([128, 32, 8, 2]), 24),
    "antithetic": (2**9, np.array([8, 4, 2, 1]), 640),
    "quick": (2**8, np.array([8, 2]), 1),
}
FIGURES = {
    "probability-1d": ("Euler", "Milstein"),
    "clark-cameron-min": ("Euler", "antithetic"),
    "clark-cameron-x2": ("Euler", "antithetic"),
}


def conditional_moments(paths, key, steps, lefts):
    """E[E[correction | the path up to `left` coarse steps before the end]^2], as `lefts` fall.

    It is the mean product of the corrections of two branches that fork there.
    """
    coupling = Coupling(Path(paths), LANES)
    source, h = Pseudorandom(key, paths.requests(), LANES), 0.5 / steps

    def walk(pair, first, last, branch):
        def step(i, pair):
            move = lambda pair, noise: coupling.advanced(pair, lambda j: h * (2 * i + j), h, noise)
            return map_over_paths(LANES, move, pair, source.sample(None, branch * steps + i, 2)[1])

        return jax.lax.fori_loop(first, last, step, pair)

    def fork(trunk, left):
        pair = walk(*trunk, steps - left, 0)
        ends = lambda branch: loop.Ends(walk(pair, steps - left, steps, branch), (), None)
        leaf = lambda branch: loop.samples(source, loop.valued(coupling.path, ends(branch), LANES))
        corrections = jnp.subtract(*jax.lax.map(leaf, jnp.arange(BRANCHES)))
        products = corrections.sum(0) ** 2 - (corrections**2).sum(0)
        return (pair, steps - left), products.mean() / (BRANCHES * (BRANCHES - 1))

    return jax.lax.scan(fork, (coupling.begin({}, 2), 0), lefts)[1]


def measured(name: str, estimator: str, steps: int, lefts: np.ndarray, batches: int) -> np.ndarray:
    paths = PROBLEMS[name].sampler(**ESTIMATORS[estimator][0]).paths

    def one(key):
        with own_stream():
            return np.asarray(tuned_jit(conditional_moments)(paths, key, steps, lefts))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return np.mean([*pool.map(one, jax.random.key_data(jax.random.split(KEY, batches)))], 0)


def moments_against_tau(options) -> None:
    """Figures 3 and 5."""
    figure, panels = common.panels(1, 3)
    curves = [(0, f"probability-{d}d", "Euler") for d in (1, 2, 3)]
    curves += [(i, name, e) for i, name in enumerate(FIGURES) if i for e in FIGURES[name]]

    def rows():
        for place, name, estimator in curves[:1] if options.quick else curves:
            steps, lefts, batches = SIZES["quick" if options.quick else estimator]
            axes, tau, p = panels[place], lefts / steps, ESTIMATORS[estimator][1]
            values = np.abs(measured(name, estimator, steps, lefts, batches))
            axes.loglog(tau, values, "o-", label=estimator if place else f"d = {name[-2]}")
            if place or name.endswith("3d"):
                style = "k:" if p < 1 else "k--"
                common.guide(axes, tau, 0.6 * values[-1], -p, rf"$\tau^{{-{p}}}$", style)
            axes.set_xlabel(rf"$\tau$, for {name if place else 'GBM under Euler'}")
            axes.set_xticks(4.0 ** -np.arange(3, 7), [f"1/{4**n}" for n in range(3, 7)])
            axes.minorticks_off()
            plots.legend(axes, columns=4)
            yield name, estimator, f"1/{2 * steps}", -common.slope(tau, values), p

    header = ["problem", "estimator", "h", "ours", "paper"]
    common.table("Figures 3 and 5: the exponent p of (5b)", header, rows())
    plots.logarithmic(panels[0].yaxis)
    panels[0].set_ylabel(r"$E[E[\Delta P_\ell \mid F_{1-\tau}]^2]$")
    common.save(figure, options.out, "branching-moments", "The conditional second moment")


def convergence(name: str, options):
    """Figures 4, 6 and 7."""
    problem, (figure, axes) = PROBLEMS[name], common.panels(2, 2)
    levels, samples = (3, 4000) if options.quick else (7, 100_000)
    tols = np.array([1e-2, 5e-3] if options.quick else [2e-3, 1e-3, 5e-4, 2e-4])
    for estimator, line in zip(FIGURES[name][: 1 if options.quick else 2], ("-", "--")):
        settings, p = ESTIMATORS[estimator]
        for eta, colour in zip((None, 1.0, 2 / (p + 1)), ("C0", "C1", "C2")):
            label = "no branching" if eta is None else f"eta = {eta:.2f}"
            family = (
                jm.samplers.uniform
                if eta is None
                else functools.partial(jm.samplers.branching, eta=eta)
            )
            sampler = family(problem.sde, problem.payoff, steps=2, **settings)
            # Without branching few corrections are non-zero, so it takes more samples to see them.
            diagnosis = jm.diagnose(
                sampler, key=KEY, levels=levels, samples=samples * (1 if eta else 10)
            )
            costs = np.array([jm.estimate(sampler, key=KEY, tol=tol).cost for tol in tols])
            style = {
                "color": colour,
                "linestyle": line,
                "marker": "o",
                "markersize": 3,
                "label": f"{estimator}, {label}",
            }
            for panel, field in zip(axes.flat, ("variance", "cost", "kurtosis")):
                panel.semilogy(range(1, levels + 1), getattr(diagnosis.levels, field)[1:], **style)
                panel.set(xlabel=r"level $\ell$", ylabel=field.replace("cost", "steps in a sample"))
            axes[1, 1].loglog(tols, tols**2 * costs, **style)
            yield (
                name,
                estimator,
                label,
                diagnosis.rates.beta,
                f"{diagnosis.levels.kurtosis[-1]:.0f}",
                tols[-1] ** 2 * costs[-1],
            )
    for power, style in ((0.5, "k:"), (1, "k-."), (2, "k--")):
        axes[0, 0].semilogy(
            [1, levels],
            0.03 * 2.0 ** (-power * np.array([0, levels - 1])),
            style,
            linewidth=0.8,
            label=f"$h^{{{power}}}$",
        )
    plots.legend(axes[0, 0], axes[0, 0].lines[-3:])
    figure.legend(handles=axes[0, 1].lines, loc="outside lower center", ncols=2, frameon=False)
    for panel in axes.flat:
        plots.logarithmic(panel.yaxis)
    axes[1, 1].set(xlabel="tol", ylabel=r"tol$^2 \times$ cost")
    axes[1, 1].set_xticks(tols, [f"{tol:g}" for tol in tols])
    axes[1, 1].set_xticks([], minor=True)
    common.save(figure, options.out, f"branching-{name}", problem.description)


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--moments", action="store_true", help="only Figures 3 and 5")
    options = parser.parse_args()
    common.expect_kurtosis()
    moments_against_tau(options)
    if options.moments:
        return
    rows = (
        row
        for name in list(FIGURES)[: 1 if options.quick else 3]
        for row in convergence(name, options)
    )
    header = [
        "problem",
        "estimator",
        "branching",
        "beta",
        "kurtosis, finest level",
        "tol^2 cost, least tol",
    ]
    common.table("Figures 4, 6 and 7", header, rows)


if __name__ == "__main__":
    main()
