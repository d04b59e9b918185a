"""Tables 1-6 and Figures 1-3 of Primožič: the mean first passage time. Its figures follow ours."""

import common
import jax
import numpy as np

import jaxmlmc as jm
from jaxmlmc.problems import PROBLEMS

PROBLEM, KEY = PROBLEMS["first-passage"], jax.random.key(0)
PAIRS = [(s, m) for s in ("euler", "milstein") for m in ("simple", "minimum", "probability")]

# For each pair: the value, its "std. err." (about three standard errors), then N_0, N_1, ...
TABLES_1_2 = [
    (0.345678, 0.018789, 81536, 63097, 41334, 26627, 15943, 9302),
    (0.337484, 0.020992, 4548, 2472, 1101, 603, 186, 126),
    (0.346429, 0.019502, 1228, 656, 314, 130, 100, 100),
    (0.374553, 0.019773, 40647, 30923, 19941, 12475, 7406, 4289),
    (0.337979, 0.020851, 4549, 2680, 1110, 692, 305, 100),
    (0.348202, 0.019504, 1376, 733, 314, 127, 100, 100),
]
TABLES_3_4 = [
    (0.347857, 0.004379, 1697000, 1142075, 479084, 172941, 63961, 23066),
    (0.339660, 0.004634, 202503, 99410, 20928, 8381, 2010),
    (0.341165, 0.004510, 50950, 30934, 5515, 1307, 276),
    (0.349916, 0.007610, 1217803, 804260, 327398, 116602, 42758, 16362),
    (0.339454, 0.004226, 147106, 76803, 15691, 5317, 158),
    (0.342410, 0.004362, 45851, 28258, 4712, 763, 116),
]
TABLE_5 = [
    (0.402321, 0.005198),
    (0.339156, 0.005025),
    (0.339587, 0.004856),
    (0.401927, 0.005193),
    (0.338361, 0.005019),
    (0.338849, 0.004851),
]
TABLE_6 = [97637588, 1985935, 417230, 48735867, 1086110, 312803]
FIGURES = [("milstein", "probability"), ("milstein", "minimum"), ("euler", "probability")]


def sampler(scheme: str, method: str, **options):
    payoff = jm.payoffs.stopped(time, lower=0.95, method=method)
    return jm.samplers.uniform(PROBLEM.sde, payoff, scheme=getattr(jm.schemes, scheme), **options)


def time(t, x):
    return t


def described(value: float, three_errors: float, *_) -> str:
    return f"{value:.5f} ± {three_errors:.5f} ({value / PROBLEM.reference - 1:+.1%})"


def main() -> None:
    options = common.parser(__doc__).parse_args()
    chosen = [(5, PAIRS[5])] if options.quick else list(enumerate(PAIRS))

    for refinement, tol, paper, number in ((2, 0.01, TABLES_1_2, 1), (4, 0.002, TABLES_3_4, 3)):
        # The simple method needs so many samples that small batches would only slow it down.
        batch = lambda method: None if method == "simple" else 128
        results = [
            (
                i,
                " ".join(pair),
                jm.estimate(
                    sampler(*pair, refinement=refinement),
                    key=KEY,
                    tol=tol,
                    batch_size=batch(pair[1]),
                ),
            )
            for i, pair in chosen
        ]
        rows = (
            (name, described(r.value, 3 * r.std_error), described(*paper[i]))
            for i, name, r in results
        )
        title = f"Table {number}: M = {refinement}, tol = {tol}; value ± 3 standard errors (error)"
        common.table(title, ["method", "ours", "paper"], rows)
        rows = ((name, r.levels.samples[:6].tolist(), list(paper[i][2:])) for i, name, r in results)
        common.table(
            f"Table {number + 1}: samples on the first levels", ["method", "ours", "paper"], rows
        )

    def single_level(i, pair):
        levels = jm.diagnose(
            sampler(*pair, steps=100), key=KEY, levels=0, samples=50_000, batch_size=5000
        ).levels
        return (
            " ".join(pair),
            described(levels.mean[0], 3 * np.sqrt(levels.variance[0] / 50_000)),
            described(*TABLE_5[i]),
        )

    title = "Table 5: single-level Monte Carlo, 50,000 paths of 100 steps"
    common.table(title, ["method", "ours", "paper"], (single_level(*item) for item in chosen))

    size = {"levels": 3, "samples": 4000} if options.quick else {"levels": 8, "samples": 400_000}
    diagnoses = {pair: jm.diagnose(sampler(*pair), key=KEY, **size) for _, pair in chosen}
    rows = (
        (name, f"{r.cost:,.0f}", f"{TABLE_6[i]:,}", *diagnoses[PAIRS[i]].rates[:2])
        for i, name, r in results
    )
    common.table(
        "Table 6: cost at M = 4, tol = 0.002; and rates at M = 2",
        ["method", "ours", "paper", "alpha", "beta"],
        rows,
    )

    for pair in set(FIGURES) & set(diagnoses):
        tols = (5e-3, 2e-3) if options.quick else (5e-3, 2e-3, 1e-3, 5e-4, 2e-4)
        runs = [jm.estimate(sampler(*pair), key=KEY, tol=tol, batch_size=128) for tol in tols]
        title = f"First passage time: {pair[0].title()} with the {pair[1]} method"
        common.save(diagnoses[pair].plot(runs), options.out, "-".join(["passage", *pair]), title)
        if pair == FIGURES[0]:
            common.table(title, ["tol", "tol^2 cost"], ((r.tol, r.tol**2 * r.cost) for r in runs))


if __name__ == "__main__":
    main()
