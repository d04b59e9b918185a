"""Figures 1 and 2 of Hoel, von Schwerin, Szepessy and Tempone: the stopped diffusion (36)."""

import common
import jax
import numpy as np

import jaxmlmc as jm
from jaxmlmc.problems import PROBLEMS

PROBLEM = PROBLEMS["stopped"]
# Options, and the number of keys at each tolerance.
METHODS = {
    "multilevel": ({}, {0.4: 10, 0.2: 10, 0.1: 10, 0.05: 20, 0.02: 20}),
    "multilevel, to the letter": (
        {"reuse": False, "halvings": 1},
        {0.4: 4, 0.2: 4, 0.1: 4, 0.05: 2, 0.025: 1},
    ),
    "single level": ({"multilevel": False}, {0.4: 2, 0.2: 2, 0.1: 2, 0.05: 1}),
}


def uniform_steps(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """Plain Monte Carlo, granted the sample size that makes its noise equal to its known bias."""
    payoff = jm.payoffs.stopped(PROBLEM.payoff.g, upper=2, method="simple")
    sampler = jm.samplers.uniform(PROBLEM.sde, payoff, scheme=jm.schemes.euler, steps=16)
    table = jm.diagnose(
        sampler, key=jax.random.key(0), levels=levels, samples=2 ** (14 + levels)
    ).levels
    bias = np.abs(np.cumsum(table.mean) - PROBLEM.reference)
    return table.fine_variance / bias**2 * table.cost, 2 * bias


def main() -> None:
    options = common.parser(__doc__).parse_args()
    figure, (left, right) = common.panels(1, 2)
    figure.set_figheight(4.2)
    fits, rows = [], []
    for (method, (settings, keys)), colour in zip(METHODS.items(), ("C0", "C1", "C2")):
        runs = []
        for tol, count in ({0.4: 1, 0.2: 1} if options.quick else keys).items():
            solve = lambda k, tol=tol, settings=settings: jm.estimate_adaptive(
                PROBLEM.sde, PROBLEM.payoff, key=jax.random.key(k), tol=tol, **settings
            )
            found = [
                (tol, r.cost, abs(r.value - PROBLEM.reference), len(r.levels.mean))
                for r in map(solve, range(count))
            ]
            _, cost, error, _ = np.transpose(found)
            rows.append((method, tol, cost.mean(), f"{np.sum(error <= tol)} of {count}"))
            runs += found
        tol, cost, error, levels = np.transpose(runs)
        # In (37), log2(TOL_0 / TOL) is the number of levels: see the paper's footnote 4.
        scale = levels / tol
        c2, intercept = np.polyfit(np.log(scale), np.log(cost), 1)
        fits.append((method, np.exp(intercept), c2))
        order = np.argsort(-tol)
        left.loglog(tol, cost, "x", color=colour, label=f"{method}: $c_2$ = {c2:.2f}")
        left.loglog(tol[order], np.exp(intercept) * scale[order] ** c2, ":", color=colour)
        right.loglog(cost, error, "x", color=colour, markersize=4)
        tols = np.unique(tol)
        right.loglog([cost[tol == t].mean() for t in tols], tols, "-", color=colour)

    cost, error = uniform_steps(2 if options.quick else 6)
    right.loglog(
        cost,
        error,
        "ks--",
        markersize=3,
        label=f"uniform steps: slope {common.slope(cost, error):.2f}",
    )
    left.set(xlabel="TOL", ylabel="cost in steps")
    left.set_xticks([0.02, 0.05, 0.1, 0.2, 0.4], ["0.02", "0.05", "0.1", "0.2", "0.4"])
    left.set_xticks([], minor=True)
    right.set(xlabel="cost in steps", ylabel="|error| (crosses) and TOL (lines)")
    labelled = [line for line in (*left.lines, right.lines[-1]) if line.get_label()[0] != "_"]
    figure.legend(handles=labelled, loc="outside lower center", ncols=2, frameon=False)
    common.save(figure, options.out, "adaptive", "Adaptive stepping on a stopped diffusion")
    path = jm.adaptive_path(
        PROBLEM.sde, PROBLEM.payoff, key=jax.random.key(0), tol=0.2 if options.quick else 0.02
    )
    common.save(path.plot(), options.out, "adaptive-path", "One adaptive path, stopped at 2")

    common.table("Runs", ["method", "TOL", "mean cost", "errors within TOL"], rows)
    common.table(
        "The fit of (37); the paper has c2 = 1.9, and about 3 on a single level",
        ["method", "c1", "c2"],
        fits,
    )
    print(f"\nUniform steps: error ~ cost^{common.slope(cost, error):.2f}; the paper has -0.26.")


if __name__ == "__main__":
    main()
