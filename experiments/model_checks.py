"""How often the verdict doubts the model: python -m experiments.model_checks [RUNS] [--quick]

Each cell is the percentage of simulated runs with a warning on the model or the spread. A run's
target and sigma come from its first 20 samples, or its first quarter if that is longer.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxspc as spc

LENGTHS = (30, 60, 200, 1000)
DOUBTS = ("autocorrelated", "skewed", "0 or 1", "like counts", "overdispersed", "than exponential")
Draw = Callable[[np.random.Generator, int, int], np.ndarray]


def late(length: int, begin: float = 0.75, end: float = 1.0) -> np.ndarray:
    return (np.arange(length) >= begin * length) & (np.arange(length) < end * length)


def ar1(random: np.random.Generator, runs: int, length: int, phi: float) -> np.ndarray:
    x = random.normal(size=(runs, length))
    for at in range(1, length):
        x[:, at] = phi * x[:, at - 1] + np.sqrt(1 - phi**2) * x[:, at]
    return x


POISSON, TIMES = {"process": spc.Poisson(4)}, {"process": spc.Exponential(1)}
FITTING: dict[str, tuple[Draw, dict[str, Any]]] = {
    "normal": (lambda r, m, n: r.normal(size=(m, n)), {}),
    "normal, given": (lambda r, m, n: r.normal(size=(m, n)), {"target": 0, "sigma": 1}),
    "subgroups of 5": (lambda r, m, n: r.normal(size=(m, n, 5)), {}),
    "Poisson(4)": (lambda r, m, n: r.poisson(4, (m, n)), POISSON),
    "0 or 1, p = 0.05": (
        lambda r, m, n: r.binomial(1, 0.05, (m, n)),
        {"process": spc.Binomial(1, 0.05)},
    ),
    "exponential": (lambda r, m, n: r.exponential(1, (m, n)), TIMES),
    "shift of 1 sigma": (lambda r, m, n: r.normal(late(n, 0.7), 1, (m, n)), {}),
    "shift of 5 sigma": (lambda r, m, n: r.normal(5 * late(n, 0.9), 1, (m, n)), {}),
    "3 sigma and back": (lambda r, m, n: r.normal(3 * late(n, 0.7, 0.85), 1, (m, n)), {}),
    "drift to 4 sigma": (
        lambda r, m, n: r.normal(np.linspace(-8, 4, n).clip(0), 1, (m, n)),
        {},
    ),
    "Poisson rate trebles": (lambda r, m, n: r.poisson(4 + 8 * late(n), (m, n)), POISSON),
    "gaps fall to a fifth": (lambda r, m, n: r.exponential(1 - 0.8 * late(n), (m, n)), TIMES),
}
UNFIT: dict[str, tuple[Draw, dict[str, Any]]] = {
    "AR(1), phi = 0.6": (lambda r, m, n: ar1(r, m, n, 0.6), {}),
    "exponential as normal": (lambda r, m, n: r.exponential(1, (m, n)), {}),
    "Poisson(4) as normal": (lambda r, m, n: r.poisson(4, (m, n)), {}),
    "variance 3 x Poisson": (lambda r, m, n: r.negative_binomial(2, 1 / 3, (m, n)), POISSON),
    "sigma trebles": (lambda r, m, n: r.normal(0, 1 + 2 * late(n, 0.7), (m, n)), {}),
}


def doubted(draw: Draw, settings: dict[str, Any], runs: int, length: int) -> list[list[str]]:
    """For each run, the doubts that its verdict raises."""
    data = dict(enumerate(draw(np.random.default_rng(length), runs, length)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        results = spc.monitor(
            spc.Cusum(5, 8), data, **(settings or {"baseline": max(20, length // 4)})
        )
    return [
        [doubt for doubt in (*DOUBTS, "the spread has") if doubt in " ".join(one.warnings)]
        for one in results.values()
    ]


def main(runs: int = 1000) -> None:
    print(f"{'samples':24}", *(f"{length:6}" for length in LENGTHS))
    for name, (draw, settings) in (FITTING | UNFIT).items():
        rates = (np.mean([*map(bool, doubted(draw, settings, runs, n))]) for n in LENGTHS)
        print(f"{name:24}", *(f"{100 * rate:6.1f}" for rate in rates), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="?", type=int, default=1000)
    parser.add_argument("--quick", action="store_true", help="20 runs")
    options = parser.parse_args()
    main(20 if options.quick else options.runs)
