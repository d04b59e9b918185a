"""Timing in one process, and measuring whole processes."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

CORES = os.cpu_count() or 1


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def rates(contenders: dict[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """The median of work per second. Contenders take turns, so a noisy machine hits all alike."""
    found: dict[str, list[float]] = {name: [] for name in contenders}
    for turn in range(rounds + 1):
        for name, work in contenders.items():
            began = time.perf_counter()
            done = work()
            if turn:  # the first turn compiles
                found[name].append(done / (time.perf_counter() - began))
    return {name: float(np.median(values)) for name, values in found.items()}


def on_all_cores(work: Callable[[int], Any], tasks: int = CORES) -> list[Any]:
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(work, range(tasks)))


def in_new_process(script: str) -> tuple[float, float, Any]:
    """Seconds, peak resident gigabytes, and whatever the script left in `found`."""
    # ru_maxrss would start from this process's own peak, which a child inherits on Linux.
    report = """
import json, re
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e9
print(json.dumps([peak, globals().get("found")]))
"""
    began = time.perf_counter()
    command = [sys.executable, "-c", "import sys; sys.path.append('..')\n" + script + report]
    output = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, cwd=Path(__file__).parent
    ).stdout
    return time.perf_counter() - began, *json.loads(output.splitlines()[-1])
