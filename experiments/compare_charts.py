"""Five charts, each at its best for Huang, Shu and Jiang's four priors, and their ARL profiles.

The CUSUMs look upwards, at an in-control ARL of 400. The EWMAs look both ways, so they are given
200: about the same rate of false alarms on each side.

Usage: python -m experiments.compare_charts [--quick] [--plot FILE]
"""

import argparse
import sys

import numpy as np
from matplotlib.figure import Figure

import jaxspc as spc
from experiments.huang import PUBLISHED
from experiments.own_charts import DoubleEwma
from jaxspc.cli.output import print_table
from jaxspc.design.result import Design

# Each chart with its fields left open, and its in-control ARL.
CHARTS = {
    "CUSUM": (spc.Cusum(), 400),
    "EWMA": (spc.Ewma(), 200),
    "adaptive EWMA": (spc.AdaptiveEwma(), 200),
    "double EWMA": (DoubleEwma(), 200),
    "adaptive CUSUM": (spc.AdaptiveCusum(), 400),
}
SHIFTS = np.linspace(0.5, 4, 22)
Designs = dict[str, dict[str, Design]]


def designed(quick: bool) -> Designs:
    """By prior and chart. The quick mode takes one prior, and stops each search early."""
    priors = list(PUBLISHED)[: 1 if quick else None]
    effort = {"shift_nodes": 8} | ({"max_steps": 4} if quick else {})
    found: Designs = {prior: {} for prior in priors}
    work = [(name, prior) for name in CHARTS for prior in priors]
    for count, (name, prior) in enumerate(work, start=1):
        found[prior][name] = best = spc.design(
            *CHARTS[name], PUBLISHED[prior][0], lambda shift: 1 + shift**2, **effort
        )
        done = f"{count}/{len(work)}: the {name} for {prior}"
        print(f"{done}, {best.objective:.3f} at {fields_of(best)}", file=sys.stderr, flush=True)
    return found


def fields_of(best: Design) -> str:
    names = *best.free, best.chart.limit_field()
    return ", ".join(f"{name}={getattr(best.chart, name):.3f}" for name in names)


def plot(found: Designs) -> Figure:
    figure = Figure(figsize=(1 + 3.2 * max(len(found), 2), 6), layout="constrained")
    axes = figure.subplots(2, len(found), sharex=True, sharey="row", squeeze=False)
    for (top, bottom), (prior, designs) in zip(axes.T, found.items(), strict=True):
        profiles = {name: spc.arl(best.chart, SHIFTS) for name, best in designs.items()}
        for name, profile in profiles.items():
            top.semilogy(SHIFTS, profile, label=name)
            bottom.plot(SHIFTS, np.divide(profile, profiles["CUSUM"]))
        top.set_title(f"Best for {prior}")
        bottom.set_xlabel("shift, in standard deviations")
    axes[0, 0].set_yticks([1, 2, 5, 10, 20, 50], labels=["1", "2", "5", "10", "20", "50"])
    axes[0, 0].set_ylabel("ARL")
    axes[1, 0].set_ylabel("ARL over the CUSUM's")
    axes[0, 0].legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one prior, and rough designs")
    parser.add_argument("--plot", default="compare_charts.png", help="where the picture goes")
    options = parser.parse_args()
    found = designed(options.quick)
    rows = [(prior, *pair) for prior, designs in found.items() for pair in designs.items()]
    print_table(
        {
            "prior": [prior for prior, _, _ in rows],
            "chart": [name for _, name, _ in rows],
            "EWARL": [f"{best.objective:.3f}" for *_, best in rows],
            "converged": ["yes" if best.converged else "no" for *_, best in rows],
            "fields": [fields_of(best) for *_, best in rows],
        }
    )
    plot(found).savefig(options.plot, dpi=90)
    print(f"The profiles are in {options.plot}.")


if __name__ == "__main__":
    main()
