"""Runs the benchmarks, each in a process of its own. Most need Rscript and R's spc.

Usage: python -m experiments.benchmark [NAME ...]
"""

import subprocess
import sys

NAMES = (
    "core",
    "first_calls",
    "sweeps",
    "scale",
    "device",
    "distributions",
    "adaptive",
    "two_coordinates",
    "families",
    "counts",
    "multivariate",
    "simulation",
    "monitoring",
    "risk",
)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        raise SystemExit(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    failures = 0
    for name in names or NAMES:
        print(f"\n== {name}", flush=True)
        failures += subprocess.call([sys.executable, "-m", f"experiments.benchmarks.{name}"]) != 0
    return failures


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
