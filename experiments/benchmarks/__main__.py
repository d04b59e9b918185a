"""Every benchmark: `python experiments/benchmarks`. It needs Linux and the `bench` extra."""

import importlib
import platform
import sys
from importlib.metadata import version
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent))

PARTS = {
    "throughput": "throughput.run",
    "jumps": "throughput.jumps",
    "walls": "throughput.walls",
    "tolerance": "tolerance.run",
    "precision": "precision.run",
    "startup": "startup.run",
    "scaling": "scaling.run",
    "adaptive": "adaptivity.run",
    "graded": "adaptivity.graded",
    **{name: f"dated.{name}" for name in ("contracts", "growth", "choices")},
    "safeguards": "safeguards.overhead",
    "memory": "safeguards.memory",
    **{name: f"pure.{name}" for name in ("sweep", "trips")},
    "heston": "heston.price",
    "desk": "desk.run",
    "rough": "hard_greeks.run",
    "calibration": "desk.calibration",
    "published": "exercise.published",
    "exercise": "exercise.peers",
    "science": "science.sizes",
    "gillespie": "science.gillespie",
    **{name: f"research.{name}" for name in ("rates", "times", "smile")},
    "means": "means.run",
    "greeks": "derivatives.run",
    **{name: f"features.{name}" for name in ("branching", "gradient", "cluster")},
}


def main() -> None:
    import common
    import jax
    from timing import CORES

    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    print(f"Python {platform.python_version()}, JAX {version('jax')}, {CORES} cores")
    for name in options.only:
        module, function = PARTS[name].split(".")
        try:
            part = getattr(importlib.import_module(module), function)
        except ImportError as error:
            sys.exit(f'{error}. In the jaxmlmc checkout, run: pip install ".[bench]"')
        jax.clear_caches()  # or a first call might find another part's code
        part(options if name == "precision" else options.quick)


if __name__ == "__main__":
    main()
