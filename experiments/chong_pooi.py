"""Chong and Pooi: Figures 1 to 4 with the exact curve, and what the gamma fits gain.

Run as `python -m experiments.chong_pooi [--quick | --seeds N] [--figure FILE]`.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import jaxspc as spc
from jaxspc.runtime.progress import Activity

RUNS = 60_000
# Each figure's chart and process, and the fit that the paper draws in it.
FIGURES = {
    1: (spc.Cusum(0.8386, 1.2437, sided="two", center=1), spc.Exponential(1.0), "moments"),
    2: (spc.Cusum(1.0034, 1.1149, sided="two", center=1), spc.Exponential(1.5), "moments"),
    3: (spc.Cusum(4.4633, 0.5494, sided="two"), spc.Normal(3.75), "moments"),
    4: (spc.Cusum(0.0650, 6.4997, sided="two"), spc.Normal(0.25), "least-squares"),
}
LENGTHS = np.arange(1, 1001)


def fit(number, simulated, method):
    tail_from = 16 if (number, method) == (4, "least-squares") else None
    return spc.fit_gamma(simulated, method=method, tail_from=tail_from)


def draw(path):
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    for (number, case), ax in zip(FIGURES.items(), figure.subplots(2, 2).flat, strict=True):
        chart, process, method = case
        simulated = spc.simulate(chart, process, key=0, runs=RUNS)
        fitted = {f"gamma, {method}": fit(number, simulated, method)}
        spc.plot_run_length(
            spc.run_length(chart, process), simulated=simulated, fitted=fitted, ax=ax
        )
        data = f"{type(process).__name__.lower()} data of mean {process.mean:g}"
        ax.set_title(f"Figure {number}: k = {chart.k}, h = {chart.h}, {data}", fontsize=10)
    figure.savefig(path, dpi=100)


def compare(number, seeds):
    """Rows of: method, RMS distance from the exact pmf, share of wins, share that converged."""
    chart, process, _ = FIGURES[number]
    exact = np.asarray(spc.run_length(chart, process).pmf(LENGTHS))
    lengths = np.array(
        [spc.simulate(chart, process, key=s, runs=RUNS).lengths for s in range(seeds)]
    )
    histograms = np.array([np.bincount(row, minlength=1001)[LENGTHS] / RUNS for row in lengths])
    raw = ((histograms - exact) ** 2).sum(axis=1)
    yield "histogram", np.sqrt(raw.mean()), None, None
    for method in ("moments", "least-squares"):
        fitted = fit(number, lengths, method)
        errors = ((fitted.pmf(LENGTHS[:, None]).T - exact) ** 2).sum(axis=1)
        yield method, np.sqrt(errors.mean()), np.mean(errors < raw), fitted.converged.mean()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--quick", dest="seeds", action="store_const", const=5, help="5 seeds")
    parser.add_argument("--figure", default="chong-pooi.png", metavar="FILE")
    arguments = parser.parse_args(argv)
    draw(arguments.figure)
    print("| figure | estimate | RMS error | against histogram | seeds improved | converged |")
    print("| --- | --- | --- | --- | --- | --- |")
    for number in FIGURES:
        with Activity(f"figure {number} of {len(FIGURES)}"):
            rows = list(compare(number, arguments.seeds))
        for method, error, *shares in rows:
            cells = " | ".join("" if share is None else f"{share:.0%}" for share in shares)
            print(f"| {number} | {method} | {error:.5f} | {error / rows[0][1]:.2f} | {cells} |")


if __name__ == "__main__":
    main()
