"""Sweeps of 100,000 points over three fields, beside solving every point.

The time for every point is scaled up from a random 1,000, too few to be interpolated.
"""

import numpy as np

import jaxspc as spc
from experiments.benchmarks.harness import duration, timed, worst_error

grid = np.linspace
SWEEPS = {
    "adaptive CUSUM": (
        spc.AdaptiveCusum(0.1, 0.5, 1.0, 1.0),
        spc.Normal(),
        {"lam": grid(0.1, 0.3, 50), "h": grid(0.9, 1.2, 50), "shift": grid(0, 3, 40)},
    ),
    "MEWMA": (
        spc.Mewma(0.1, 12),
        spc.MultivariateNormal(4),
        {"lam": grid(0.1, 0.3, 50), "h": grid(11, 15, 50), "shift": grid(0, 2, 40)},
    ),
    "variance CUSUM": (
        spc.Cusum(1.4, 3),
        spc.SampleVariance(4),
        {"k": grid(1.2, 1.6, 50), "h": grid(2, 5, 50), "shift": grid(1, 1.5, 40)},
    ),
}


def compare(name: str, chart: spc.Chart, process: spc.Process, over: dict) -> None:
    swept = timed(lambda: np.asarray(spc.sweep("arl", chart, process, over=over)["arl"]), 0, 1)
    places = np.random.default_rng(0).integers(swept.result.shape, size=(1000, 3)).T
    fields = {field: over[field][at] for field, at in zip(over, places, strict=True)}
    shifted = process.shifted(fields.pop("shift"))
    direct = timed(lambda: spc.arl(chart.replace(**fields), shifted), 0, 1)
    print(
        f"{name}: {duration(swept.warm)} against {duration(100 * direct.warm)}, "
        f"{100 * direct.warm / swept.warm:.1f}x; they differ by "
        f"{worst_error(swept.result[tuple(places)], direct.result):.0e}",
        flush=True,
    )


if __name__ == "__main__":
    for name, setting in SWEEPS.items():
        compare(name, *setting)
