"""How often a guarantee by bootstrap is kept: python -m experiments.bootstrap_coverage [--quick]

For each of many baselines an upper CUSUM with k = 0.5 gets its limit for an ARL of 370 with
probability 0.9. That limit is compared with the one which the true distribution needs.
"""

import argparse

import numpy as np
from scipy import optimize, special, stats

import jaxspc as spc
from jaxspc.design.estimated.bootstrap import bootstrapped
from jaxspc.exact.measures import Case, ZeroState
from jaxspc.exact.solvers import solver_for
from jaxspc.runtime import solve_at
from jaxspc.runtime.progress import Activity

ARL0, PROBABILITY = 370, 0.9
SHAPES = {
    "normal": stats.norm(),
    "exponential": stats.expon(),
    "lognormal": stats.lognorm(0.6),
}


def excess(h: float, process: spc.Empirical) -> float:
    """The log of the ARL over its target. Two digits suffice, so the run-time check is left out."""
    case = Case(spc.Cusum(0.5, float(h)), process)
    solver = solver_for(ZeroState(), case).specialise(case).unchecked
    return float(np.log(np.fmin(solve_at(solver, case, 4096).values, 1e12) / ARL0))


def kept(shape: str, size: int, baselines: int) -> tuple[float, float]:
    """The share of baselines whose true ARL suffices, for the plain and the guaranteed limit."""
    random, edges = np.random.default_rng(1), special.expit(np.linspace(-18, 18, 4097))
    truth = spc.Empirical(SHAPES[shape].ppf((edges[1:] + edges[:-1]) / 2), np.diff(edges))
    truth, suffices = truth.padded(), []
    for _ in range(baselines):
        values = SHAPES[shape].rvs(size, random_state=random)
        mean, sd = values.mean(), values.std(ddof=1)
        actual = truth.replace(values=(truth.values - mean) / sd)
        needed = optimize.brentq(excess, 1, 20, (actual,), xtol=5e-3)
        # The plain limit is at least that one if that one seems too narrow on the baseline.
        plain = excess(needed, spc.Empirical((values - mean) / sd).padded()) <= 0
        wide = bootstrapped(spc.Cusum(0.5, 5), (values - mean) / sd, ARL0, PROBABILITY)
        suffices.append((plain, wide.h >= needed))
    return tuple(np.mean(suffices, axis=0))


def main(baselines: int) -> None:
    error = np.sqrt(PROBABILITY * (1 - PROBABILITY) / baselines)
    print(f"{baselines} baselines of 100 values; the standard error is {error:.2f}")
    for shape in SHAPES:
        with Activity(f"{shape} baselines"):
            plain, guaranteed = kept(shape, 100, baselines)
        print(f"{shape}: plain limit {plain:.2f}, guaranteed {guaranteed:.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baselines", nargs="?", type=int, default=100)
    parser.add_argument("--quick", action="store_true", help="3 baselines")
    options = parser.parse_args()
    main(3 if options.quick else options.baselines)
