"""Audit the error bars: the true error and the coverage of `interval(0.95)` over many keys.

Random problems are drawn from families with known answers, which pass if 90% of the runs converge
with coverage >= 94%. Fixed cases pass with RMSE <= 1.1 tol and coverage >= 92%. Only converged runs
count. The exit status is 1 if any misses by more than four standard errors of those figures.
"""

import argparse
import math
import multiprocessing
import sys
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import cases
import common
import exercise_families
import families
import greek_families
import jax
import long_families
import mean_families
import model_families
import numpy as np
import science_families
import tail_families

import jaxmlmc as jm

FAMILIES = (
    families.FAMILIES
    | greek_families.FAMILIES
    | tail_families.FAMILIES
    | science_families.FAMILIES
    | exercise_families.FAMILIES
    | long_families.FAMILIES
    | model_families.FAMILIES
    | mean_families.FAMILIES
)
NOISES = ("fast", "sobol")  # by turns; "jax" is ten times slower, and has the fixed cases
SHARES = {
    "adaptive": 1 / 2,
    "estimate_adaptive": 1 / 4,
    "Greeks by windows": 1 / 4,
    "Greeks in curves": 1 / 2,
    "rare events": 1 / 2,
    "early exercise": 1 / 2,
    "exercised Greeks": 1 / 4,
    "safeguards": 2 / 3,
    **dict.fromkeys(science_families.FAMILIES | mean_families.FAMILIES, 1 / 2),
    **dict.fromkeys(long_families.FAMILIES | model_families.FAMILIES, 1 / 4),
}  # the slower
QUICK = {
    ("basket-barrier", "fast"),
    ("survival", "fast"),
    ("probability-1d", "auto"),
    ("probability-2d", "branching"),
}
MAX_COST = 2e9  # of one run on a random problem


class Outcome(NamedTuple):
    """Of one problem's runs. Arrays are (converged runs, entries)."""

    name: str
    errors: np.ndarray  # over tol
    held: np.ndarray
    refusals: Counter
    cost: float  # the median

    @property
    def rmse(self) -> float:
        """Of the worst entry."""
        return math.sqrt((self.errors**2).mean(axis=0).max()) if len(self.errors) else 0.0

    @property
    def coverage(self) -> float:
        return self.held.mean(axis=0).min() if len(self.held) else 1.0


def attempt(name: str, run: Callable[[int], jm.Result], truth: Any, seeds: range) -> Outcome:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = [run(seed) for seed in seeds]
    trusted, shape = [result for result in results if result.converged], (-1, np.size(truth))
    errors = np.reshape([(r.value - truth) / r.tol for r in trusted], shape)
    held = np.reshape(
        [(r.interval()[0] <= truth) & (truth <= r.interval()[1]) for r in trusted], shape
    )
    causes = (result.status.name for result in results if not result.converged)
    return Outcome(name, errors, held, Counter(causes), np.median([r.cost for r in results]))


def is_beyond_chance(rmse: float, coverage: float, runs: int) -> bool:
    chance = 4 / math.sqrt(max(runs, 1))
    return bool(rmse > 1 + chance * 0.5**0.5 or coverage < 0.95 - chance * (0.95 * 0.05) ** 0.5)


def refusals(outcomes: list[Outcome]) -> str:
    counts = sum((outcome.refusals for outcome in outcomes), Counter())
    return "; ".join(f"{count} ({cause})" for cause, count in counts.most_common()) or "0"


def each(audit: Callable, parts: Iterable, options: argparse.Namespace) -> Iterator[Any]:
    """`audit(part, options)` for all the parts, in their order."""
    if options.workers == 1:
        yield from (audit(part, options) for part in parts)
        return
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(partial(audit, options=options), parts)


def draw_family(family: str, options: argparse.Namespace) -> tuple[list[Outcome], Outcome]:
    """Each problem on a few keys, and the worst of them again on many new ones."""
    rng, solvers, outcomes = np.random.default_rng([options.seed, *family.encode()]), [], []
    for number in range(math.ceil(options.problems * SHARES.get(family, 1))):
        began = time.monotonic()
        draw, noise = FAMILIES[family](rng), "fast" if options.quick else NOISES[number % 2]
        automatic = options.auto or draw.needs_auto
        make = jm.samplers.auto if automatic else partial(jm.samplers.uniform, noise=noise)
        solve, noise = draw.solver(make), "auto" if automatic else noise

        def run(seed: int, solve: Any = solve) -> jm.Result:
            key = jax.random.fold_in(jax.random.key(options.seed), seed)
            return solve(key=key, max_cost=MAX_COST)

        solvers.append((f"{draw.description}, {noise}", run, draw.truth))
        seeds = range(options.runs * number, options.runs * (number + 1))
        outcomes.append(found := attempt(*solvers[-1], seeds))
        if options.verbose:
            print(
                found.name,
                f"{found.rmse:.2f}",
                found.coverage,
                f"{found.cost:.1e}",
                f"{time.monotonic() - began:.1f} s",
                *found.refusals,
                sep=" | ",
                file=sys.stderr,
            )
    worst = max(range(len(outcomes)), key=lambda n: (-outcomes[n].coverage, outcomes[n].rmse))
    return outcomes, attempt(*solvers[worst], range(10**6, 10**6 + options.keys // 4))


def audit_families(options: argparse.Namespace, failures: list[str]) -> Iterator[list[Any]]:
    offered = families.FAMILIES if options.quick else FAMILIES  # the rest compile long
    chosen = [family for family in offered if options.only in f"{family} families"]
    figure, (errors, coverages) = common.panels(1, 2)
    figure.set_figheight(1.2 + len(chosen) / 6)
    for place, (outcomes, worst) in enumerate(each(draw_family, chosen, options)):
        family = chosen[place]
        found = np.concatenate([outcome.errors.ravel() for outcome in outcomes])
        held = np.concatenate([outcome.held.ravel() for outcome in outcomes]).mean()
        rmse, runs = math.sqrt(np.mean(found**2)), sum(len(o.errors) for o in outcomes)
        converged = runs / (options.runs * len(outcomes))
        failures += [family] * (
            is_beyond_chance(rmse, held, runs) or converged < 0.9 - 1.2 / max(runs, 1) ** 0.5
        )
        errors.plot(found, place + np.linspace(-0.3, 0.3, len(found)), "C0.", markersize=2)
        coverages.plot(100 * held, place, "C0o")
        verdict = f"{held:.1%}" + " MISS" * bool(held < 0.94 or converged < 0.9)
        again = f"{worst.name}: {worst.rmse:.2f}, {worst.coverage:.0%}"
        yield [family, runs, refusals(outcomes), f"{rmse:.2f}", verdict, again]
    errors.set(xlabel="true error / tol", yticks=range(len(chosen)), yticklabels=chosen)
    coverages.set(xlabel="coverage of the 95% interval, %", xlim=(90, 100.5), yticks=[])
    coverages.axvline(95, color="k", linestyle=":")
    for axes in (errors, coverages):
        axes.set_ylim(len(chosen) - 0.5, -0.6)
    if chosen:
        common.save(figure, options.out, "audit", "Random problems with known answers")


@cache
def fixed_cases() -> list[cases.Case]:
    return [*cases.hard_cases(), *cases.misleading_cases(), *cases.problems()]


def is_hard(case: cases.Case) -> bool:
    return case.name not in jm.problems.PROBLEMS


def is_chosen(case: cases.Case, options: argparse.Namespace) -> bool:
    is_dear = not is_hard(case) or case.method == "safeguards"
    skipped = options.quick and is_dear and (case.name, case.method) not in QUICK
    return not skipped and options.only in f"{case.name} {case.method} cases"


def try_case(number: int, options: argparse.Namespace) -> list[Outcome]:
    """The case at each of its tolerances."""
    case = fixed_cases()[number]
    seeds = range(options.seed, options.seed + math.ceil(options.keys * SHARES.get(case.method, 1)))
    run = partial(case.run, batch_size=options.batch_size)
    return [
        attempt(f"{case.name}, tol {tol:.2g}", partial(run, tol=tol), case.truth, seeds)
        for tol in case.tols[: 1 if options.quick else 2]
    ]


def audit_cases(options: argparse.Namespace, failures: list[str]) -> Iterator[list[Any]]:
    """A row for each hard case, and one for all the papers' problems under each method."""
    groups: dict[str, list[Outcome]] = defaultdict(list)
    chosen = {n: case for n, case in enumerate(fixed_cases()) if is_chosen(case, options)}
    for case, outcomes in zip(chosen.values(), each(try_case, chosen, options), strict=True):
        groups[case.name if is_hard(case) else f"the papers' problems, {case.method}"] += outcomes
        for outcome in outcomes:
            figures = outcome.rmse, outcome.coverage, len(outcome.errors)
            failures += [outcome.name] * is_beyond_chance(*figures)
            print(case.method, outcome.name, *figures, outcome.cost, sep=" | ", file=sys.stderr)
    for name, outcomes in groups.items():
        rmse, coverage = max(o.rmse for o in outcomes), min(o.coverage for o in outcomes)
        figures = [f"{rmse:.2f}", f"{coverage:.0%}" + " MISS" * bool(rmse > 1.1 or coverage < 0.92)]
        converged = any(len(outcome.errors) for outcome in outcomes)
        yield [name, len(outcomes), refusals(outcomes), *(figures if converged else "--")]


def main() -> int:
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=2032, help="of the problems and the keys")
    parser.add_argument("--problems", type=int, default=100, help="from each family")
    parser.add_argument("--runs", type=int, default=2, help="of each random problem")
    parser.add_argument("--keys", type=int, default=60, help="for each fixed case")
    parser.add_argument("--only", default="", help='"families", "cases", or part of a name')
    parser.add_argument("--auto", action="store_true", help="solve the families with `auto`")
    parser.add_argument("--verbose", action="store_true", help="a line for each random problem")
    parser.add_argument("--batch-size", type=int, help="for the fixed cases")
    parser.add_argument("--workers", type=int, default=1, help="how many processes to use")
    options, failures = parser.parse_args(), []
    if options.quick:
        options.problems, options.runs, options.keys = 4, 1, 8
    header = ["family", "converged runs", "unconverged", "RMSE / tol", "coverage", "worst problem"]
    common.table("Random problems", header, audit_families(options, failures))
    header = ["fixed cases", "cells", "unconverged runs", "worst RMSE / tol", "worst coverage"]
    common.table("Fixed cases", header, audit_cases(options, failures))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
