"""Table 1 and Figures 1-4 of Giles, Debrabant and Rößler: options on a basket of five."""

import common
import jax

import jaxmlmc as jm
from jaxmlmc.problems import PROBLEMS
from jaxmlmc.results.plots import plain_cost

# The paper's beta for Euler and for Milstein, and its saving at tol = 0.01.
PAPER = {
    "call": (1, 2, "-"),
    "asian": (1, 2, "100"),
    "lookback": (1, 2, "200"),
    "barrier": (0.5, 1.5, "200"),
    "digital": (0.5, 1.5, "over 400"),
}


def main() -> None:
    options, key = common.parser(__doc__).parse_args(), jax.random.key(0)
    size = {"levels": 3, "samples": 4000} if options.quick else {"levels": 8, "samples": 200_000}
    tols = (0.2, 0.1) if options.quick else (0.2, 0.1, 0.05, 0.02, 0.01)

    def rows():
        for name in ["barrier"] if options.quick else PAPER:
            problem, (paper_euler, paper_milstein, saving) = PROBLEMS[f"basket-{name}"], PAPER[name]
            euler = jm.diagnose(problem.sampler(scheme=jm.schemes.euler), key=key, **size)
            sampler = problem.sampler()
            milstein = jm.diagnose(sampler, key=key, **size)
            # Small batches keep the finest levels from being oversampled at loose tolerances.
            results = [jm.estimate(sampler, key=key, tol=tol, batch_size=128) for tol in tols]
            if name != "call":
                common.save(
                    milstein.plot(results), options.out, f"milstein-{name}", problem.description
                )
            last = results[-1]
            yield (
                *(name, milstein.rates.beta, paper_milstein, euler.rates.beta, paper_euler),
                *(
                    f"{last.value:.4f}",
                    f"{problem.reference}",
                    f"{plain_cost(last) / last.cost:.0f}",
                    saving,
                ),
            )

    header = [
        "option",
        "beta, Milstein",
        "paper",
        "beta, Euler",
        "paper",
        "price",
        "reference",
        "saving",
        "paper",
    ]
    common.table(
        f"Rates, and the saving over plain Monte Carlo at tol = {tols[-1]}", header, rows()
    )

    if not options.quick:
        # On those levels the barrier's variance still holds much of the call's h^2 term.
        finer = jm.diagnose(
            PROBLEMS["basket-barrier"].sampler(steps=32), key=key, levels=6, samples=150_000
        )
        print(
            f"\nThe barrier's beta under Milstein, from 128 to 2048 steps: {finer.rates.beta:.2f}"
        )


if __name__ == "__main__":
    main()
