"""Risk-adjusted ARLs and dynamic limits: python -m experiments.benchmarks.risk [PATIENTS.csv]

The file is spcadjust's cardiacsurgery, as CSV. Without it 5,595 patients are drawn from its mix.
"""

import sys
import time
from pathlib import Path

import numpy as np

import jaxspc as spc
from experiments.benchmarks.harness import duration, report, timed, verdict, worst_error

MIX = Path(__file__).parents[2] / "tests" / "reference" / "cardiac_mix.csv"
RATIO, LIMIT, ARL0, PATHS = 2.0, 4.5, 1000, 100_000
STATES = (500, 1000, 1500, 2000, 3000, 4000, 5000, 6000)


def dense_arl(risks: np.ndarray, shares: np.ndarray, states: int) -> float:
    """A chain whose scores are split between neighbouring states, stored and solved whole."""
    scores = np.add.outer([0, np.log(RATIO)], -np.log1p((RATIO - 1) * risks)).ravel()
    chances = np.r_[shares * (1 - risks), shares * risks]
    below, share = np.divmod(scores * (states - 0.5) / LIMIT + states, 1)
    moves = sum(
        np.bincount(below.astype(int) + step, chances * part, 2 * states)
        for step, part in enumerate((1 - share, share))
    )
    system = -np.lib.stride_tricks.sliding_window_view(moves, states)[states:0:-1]
    system[:, 0] = -np.cumsum(moves)[states:0:-1]
    system[np.diag_indices(states)] += 1
    return np.linalg.solve(system, np.ones(states))[0]


def arls(risks: np.ndarray, shares: np.ndarray) -> None:
    chart, mix = spc.RiskAdjustedCusum(RATIO, LIMIT), spc.RiskMix(risks, shares)
    ours = timed(lambda: spc.arl(chart, mix))
    # The dense chain's error falls with the square of its states.
    exact = (4 * dense_arl(risks, shares, 6000) - dense_arl(risks, shares, 3000)) / 3
    error = worst_error(ours.result, exact)
    for name, allowed in (("1e-3", 1e-3), ("our accuracy", error)):
        states = next(
            (n for n in STATES if worst_error(dense_arl(risks, shares, n), exact) <= allowed),
            STATES[-1],
        )
        theirs = timed(lambda states=states: dense_arl(risks, shares, states)).warm
        report(f"an ARL; {states} dense states for {name}", ours, theirs, 100, error, 1e-3)


def simulated_limits(risks: np.ndarray) -> np.ndarray:
    """Zhang and Woodall's algorithm: paths that signal are replaced by others that did not."""
    random, sums, limits = np.random.default_rng(0), np.zeros(PATHS), np.empty(len(risks))
    rank = PATHS - PATHS // ARL0 - 1
    for index, risk in enumerate(risks):
        sums += (random.random(PATHS) < risk) * np.log(RATIO) - np.log1p((RATIO - 1) * risk)
        np.maximum(sums, 0, out=sums)
        sums.partition(rank)
        limits[index] = sums[rank]
        beyond = rank + 1 + np.flatnonzero(sums[rank + 1 :] > sums[rank])
        sums[beyond] = sums[random.integers(0, rank + 1, len(beyond))]
    return limits


def simulated_chance(risks: np.ndarray, limits: np.ndarray, paths: int = 20_000) -> float:
    """The mean chance of a false alarm at a sample, given none before, under these limits."""
    random, sums, signals = np.random.default_rng(1), np.zeros(paths), 0
    for risk, limit in zip(risks, limits, strict=True):
        sums += (random.random(paths) < risk) * np.log(RATIO) - np.log1p((RATIO - 1) * risk)
        kept = np.maximum(sums[sums <= limit], 0)
        signals += paths - len(kept)
        sums = np.r_[kept, random.choice(kept, paths - len(kept))]
    return signals / paths / len(risks)


def dynamic_limits(risks: np.ndarray) -> None:
    def limits(risks: np.ndarray) -> np.ndarray:
        result = spc.monitor(None, np.zeros(len(risks)), risk=risks, arl0=ARL0, dynamic=True)
        return result.limits["upper"][1]

    ours, start = timed(lambda: limits(risks)), time.perf_counter()
    simulated = simulated_limits(risks)
    theirs = time.perf_counter() - start
    # Outcomes of 0 and 1 cannot use the whole chance, and our limits err on the cautious side.
    used = simulated_chance(risks, ours.result) * ARL0
    excess = ours.result.mean() / simulated.mean() - 1
    print(f"our limits use {used:.1%} of the chance allowed, and are {excess:+.1%} from simulated")
    unused = 1 - used if used <= 1 else np.inf
    report(f"dynamic limits for {len(risks):,} patients", ours, theirs, 20, unused, 0.1)
    longer = timed(lambda: limits(np.tile(risks, 4))).warm
    ratio = longer / ours.warm
    print(f"4 times as many: {duration(longer)}, {ratio:.1f}x (linear, {verdict(ratio < 4.4)})")


def main() -> None:
    risks, patients = np.loadtxt(MIX, delimiter=",", skiprows=1).T
    shares = patients / patients.sum()
    arls(risks, shares)
    if sys.argv[1:] and sys.argv[1].endswith(".csv"):
        parsonnet = np.genfromtxt(sys.argv[1], delimiter=",", names=True)["Parsonnet"]
        dynamic_limits(1 / (1 + np.exp(3.7904876 - 0.0798444 * parsonnet)))
    else:
        dynamic_limits(np.random.default_rng(0).choice(risks, 5595, p=shares))


if __name__ == "__main__":
    main()
