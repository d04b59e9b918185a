"""`python -m jaxmlmc`: solve the papers' problems and compare with their reference values."""

import argparse
import json
import math
import sys
import time
from pathlib import Path

import jax

from jaxmlmc._backend import cache
from jaxmlmc._support import checks
from jaxmlmc._support.settings import is_for_an_accelerator, working_device
from jaxmlmc._support.types import PyTree
from jaxmlmc.estimators.estimate import estimate
from jaxmlmc.problems import PROBLEMS
from jaxmlmc.results.display import Grid, between, rounded
from jaxmlmc.results.result import Result

BASKETS = ("basket-asian", "basket-lookback", "basket-barrier", "basket-digital")
BENCHMARKS = ("call", "barrier", "basket-barrier")
_LONG_ENOUGH = 0.5  # seconds, beside which a run's planning hardly counts


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m jaxmlmc",
        description="Solve a test problem by multilevel Monte Carlo, beside its reference value.",
        epilog="The exit status is 0 if every run converged, 1 if not, and 2 for a bad argument.",
    )
    add = parser.add_argument
    add("problem", nargs="?", metavar="PROBLEM", help="see --list; default: four basket options")
    add("--tol", type=float, help="root-mean-square error; default: the problem's own")
    add("--seed", type=int, default=0, help="seed of the random key; default: 0")
    add("--json", action="store_true", help="print a JSON list with one object per problem")
    add("--plot", type=Path, metavar="FILE", help="save the figure, one file per problem")
    add("--list", action="store_true", help="list the problems and stop")
    add("--benchmark", action="store_true", help="measure steps a second on this device, and stop")
    options = parser.parse_args(argv)
    try:
        if options.problem is not None:
            checks.choice("PROBLEM", options.problem, tuple(PROBLEMS))
        if options.tol is not None:
            checks.positive("--tol", options.tol)
        checks.integer("--seed", options.seed, 0, 2**32 - 1)
        if options.plot is not None:
            canvas = checks.require("matplotlib.backend_bases", "plot").FigureCanvasBase
            formats = sorted(canvas.get_supported_filetypes())
            checks.choice("the ending of --plot", options.plot.suffix[1:].lower(), formats)
            checks.writable("--plot", options.plot)
    except (ValueError, ImportError, OSError) as error:
        parser.error(str(error))
    return options


def _record(name: str, result: Result, seconds: float) -> dict[str, PyTree]:
    fields = result.to_dict()
    return {
        "problem": name,
        "reference": PROBLEMS[name].reference,
        "samples": fields.pop("levels")["samples"],
        **fields,
        "seconds": round(seconds, 3),
    }


def _summary(records: list[dict[str, PyTree]]) -> str:
    header = ["problem", "tol", "value", "95% interval", "reference", "levels", "steps", "seconds"]
    rows = [
        [
            record["problem"],
            f"{record['tol']:g}",
            rounded(record["value"], record["std_error"]),
            between(record["interval"], record["std_error"])
            if record["converged"]
            else "not converged",
            f"{record['reference']}",
            f"0-{len(record['samples']) - 1}",
            f"{record['cost']:.2g}",
            f"{record['seconds']:.1f}",
        ]
        for record in records
    ]
    return Grid(header, rows).text()


def _speed(name: str, seed: int) -> dict[str, PyTree]:
    """Time `estimate` once it has compiled, at ever tighter tolerances until a run is long."""
    problem, key = PROBLEMS[name], jax.random.key(seed)
    sampler, tol = problem.sampler(), problem.tol

    def timed(tol: float) -> tuple[float, float]:
        began = time.perf_counter()
        result = estimate(sampler, key=key, tol=tol, max_cost=math.inf, safeguards=False)
        return result.cost, time.perf_counter() - began

    first = timed(tol)[1]
    # A longer run may compile for wider batches, so each is timed on its second go.
    while min(timed(tol)[1], (found := timed(tol))[1]) < _LONG_ENOUGH:
        tol /= 2
    return {
        "problem": name,
        "device": working_device().device_kind,
        "devices": jax.local_device_count(),
        "shape": "accelerator" if is_for_an_accelerator() else "cpu",
        "first_call_seconds": round(first, 2),
        "steps": found[0],
        "steps_per_second": found[0] / found[1],
    }


def _speeds(records: list[dict[str, PyTree]]) -> str:
    device = "{devices} x {device}, with the shape for: {shape}".format(**records[0])
    cells = "{problem} {first_call_seconds} {steps:.2g} {steps_per_second:.2g}"
    rows = [cells.format(**record).split() for record in records]
    table = Grid(["problem", "first call, s", "steps timed", "steps a second"], rows)
    return f"JAX {jax.__version__} on {device}\n\n{table.text()}"


def main(argv: list[str] | None = None) -> int:
    options = _parse(argv)
    if options.list:
        listed = [
            {"problem": name, "reference": problem.reference, "description": problem.description}
            for name, problem in PROBLEMS.items()
        ]
        lines = ("{problem:18} {reference:<10} {description}".format(**entry) for entry in listed)
        print(json.dumps(listed, indent=2) if options.json else "\n".join(lines))
        return 0

    if options.benchmark:
        names = [options.problem] if options.problem else BENCHMARKS
        records = [_speed(name, options.seed) for name in names]
        print(json.dumps(records, indent=2) if options.json else _speeds(records))
        return 0

    cache.follow_the_environment(by_default=True)
    records = []
    for name in [options.problem] if options.problem else BASKETS:
        problem, began = PROBLEMS[name], time.perf_counter()
        key = jax.random.key(options.seed)
        result = estimate(problem.sampler(), key=key, tol=options.tol or problem.tol)
        records.append(_record(name, result, time.perf_counter() - began))
        if options.problem and not options.json:
            print(f"{problem.description}\n\n{result}\n")
        if path := options.plot:
            # The first figure takes the name given, and any others add their problem's.
            figure = result.plot()
            figure.suptitle(problem.description)
            figure.savefig(path if len(records) == 1 else path.with_stem(f"{path.stem}-{name}"))
    print(json.dumps(records, indent=2) if options.json else _summary(records))
    return 0 if all(record["converged"] for record in records) else 1


if __name__ == "__main__":
    sys.exit(main())
