"""Profiles of two-dimensional chains, beside NumPy simulation to a standard error of 0.1%."""

import time
from collections.abc import Callable

import numpy as np

import jaxspc as spc
from experiments.benchmarks.harness import report, timed, worst_error
from experiments.own_charts import DoubleEwma

SHIFTS = np.linspace(0, 3, 31)
# The simulation is timed at this share of the runs that it needs, and scaled up.
SHARE = 1 / 20
Advance = Callable[[np.ndarray, np.ndarray, np.ndarray, float], tuple[np.ndarray, ...]]


def cusum_on_ar1(d: np.ndarray, total: np.ndarray, e: np.ndarray, shift: float) -> tuple:
    d = 0.6 * d + 0.8 * e
    total = np.maximum(total + d + (shift - 0.5), 0)
    return d, total, total <= 8


def double_ewma(once: np.ndarray, twice: np.ndarray, e: np.ndarray, shift: float) -> tuple:
    once = 0.8 * once + 0.2 * (e + shift)
    twice = 0.8 * twice + 0.2 * once
    return once, twice, abs(twice) <= 0.58


def simulated(advance: Advance, first_sd: float, shift: float, runs: int) -> float:
    """The mean of so many runs, of which only those still going are moved."""
    rng, samples = np.random.default_rng(0), 0
    first, second = first_sd * rng.standard_normal(runs), np.zeros(runs)
    while len(first):
        samples += len(first)
        first, second, going = advance(first, second, rng.standard_normal(len(first)), shift)
        first, second = first[going], second[going]
    return samples / runs


def compare(work: str, chart: spc.Chart, process: spc.Process, advance: Advance) -> None:
    ours = timed(lambda: spc.arl(chart, process))
    error = worst_error(ours.result, spc.arl(chart, process, nodes=3000))
    # Each shift gets just the runs that its own spread asks for.
    needed = np.asarray(spc.run_length(chart, process).var / (1e-3 * ours.result) ** 2)
    first_sd, began = float(isinstance(process, spc.AR1)), time.process_time()
    means = [
        simulated(advance, first_sd, shift, int(runs * SHARE))
        for shift, runs in zip(SHIFTS, needed, strict=True)
    ]
    theirs = (time.process_time() - began) / SHARE
    if worst_error(means, ours.result) > 4e-3 / SHARE**0.5:
        raise SystemExit(f"{work}: the simulation disagrees")
    report(work, ours, theirs, 100, error, 1e-3)


def main() -> None:
    on_ar1 = spc.AR1(0.6, SHIFTS)
    compare("31-shift profile of a CUSUM on AR(1)", spc.Cusum(0.5, 8), on_ar1, cusum_on_ar1)
    chart = DoubleEwma(0.2, 0.58)
    compare("31-shift profile of a double EWMA", chart, spc.Normal(SHIFTS), double_ewma)


if __name__ == "__main__":
    main()
