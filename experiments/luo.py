"""Tables 1 to 6 of Luo, Li and Wang (2009), each cell as "published / computed".

With --optimise it also improves on the paper's guideline design, and confirms that by simulation.
"""

import argparse
from typing import Any

import numpy as np

import jaxspc as spc
from jaxspc.cli.output import chart_line, print_table
from jaxspc.runtime.progress import Activity

SHIFTS = np.arange(17) / 4
# fmt: off
TABLE_1 = {
    0.5: [392.80, 9.97, 2.92, 1.35, 0.74, 0.45, 0.31, 0.24, 0.20],
    1.0: [395.14, 10.81, 3.16, 1.35, 0.69, 0.40, 0.26, 0.20, 0.17],
    1.5: [396.62, 13.12, 3.91, 1.56, 0.74, 0.40, 0.25, 0.18, 0.15],
    2.0: [398.54, 15.97, 5.19, 2.00, 0.88, 0.44, 0.25, 0.17, 0.13],
    2.25: [400, 17.56, 5.97, 2.30, 0.99, 0.48, 0.26, 0.17, 0.13],
}
TABLE_2 = {
    "VSI ACUSUM": [400, 46.19, 17.56, 9.91, 5.97, 3.67, 2.30, 1.49, 0.99, 0.68, 0.48, 0.35, 0.26,
                   0.21, 0.17, 0.15, 0.13],
    "FSI ACUSUM": [400, 67.93, 28.35, 16.37, 10.54, 7.22, 5.22, 3.99, 3.20, 2.66, 2.27, 1.99, 1.77,
                   1.59, 1.45, 1.34, 1.24],
    "DCUSUM": [400, 69.36, 25.82, 14.83, 10.23, 7.70, 6.07, 4.09, 4.00, 3.29, 2.72, 1.93, 1.68,
               1.48, 1.38, 1.34, 1.23],
    "SC": [400, 74.56, 27.19, 15.49, 10.62, 7.94, 6.22, 4.99, 4.06, 3.32, 2.74, 2.27, 1.91, 1.64,
           1.44, 1.29, 1.19],
}
TABLE_3 = {
    "VSI ACUSUM": [400, 38.98, 10.54, 5.24, 3.61, 2.65, 2.09, 1.74, 1.50, 1.34, 1.23, 1.16, 1.10,
                   1.07, 1.04, 1.02, 1.01],
    "FSI ACUSUM": [400, 60.09, 21.88, 12.39, 8.45, 6.34, 5.06, 4.20, 3.60, 3.15, 2.81, 2.54, 2.32,
                   2.14, 1.99, 1.87, 1.77],
    "DCUSUM": [400, 64.76, 23.02, 12.95, 8.88, 6.69, 5.30, 4.33, 3.59, 3.00, 2.53, 2.16, 1.86,
               1.64, 1.46, 1.33, 1.23],
    "SC": [400, 71.08, 24.76, 13.83, 9.42, 7.05, 5.54, 4.48, 3.69, 3.06, 2.56, 2.16, 1.84, 1.60,
           1.41, 1.28, 1.18],
}
LAM_01 = TABLE_3["VSI ACUSUM"][2:]
LAM_02 = [10.62, 5.33, 3.52, 2.60, 2.05, 1.71, 1.48, 1.32, 1.21, 1.14, 1.08, 1.05, 1.02, 1.00, 0.99]
K_025 = [10.44, 5.21, 3.40, 2.52, 2.01, 1.69, 1.49, 1.34, 1.25, 1.18, 1.13, 1.10, 1.07, 1.05, 1.03]
OPTIMAL = [10.44, 5.04, 2.99, 2.05, 1.58, 1.32, 1.17, 1.09, 1.03, 0.99, 0.97, 0.95, 0.93, 0.92,
           0.92]
# For each range: the AATS of two adaptive charts and three CUSUMs, and last their IRAATS.
TABLES_4_TO_6 = {
    (0.5, 4.0): [
        [*LAM_01, 1.17], [*LAM_02, 1.15], [*K_025, 1.18],
        [34.29, 11.59, 4.77, 2.53, 1.70, 1.35, 1.18, 1.09, 1.03, 1.00, 0.97, 0.95, 0.94, 0.93,
         0.92, 1.31],
        [59.06, 23.75, 10.13, 4.79, 2.64, 1.75, 1.35, 1.16, 1.06, 1.01, 0.97, 0.95, 0.93, 0.92,
         0.92, 1.89],
    ],
    (0.5, 2.0): [
        [*LAM_01[:7], 1.21], [*LAM_02[:7], 1.17], [*K_025[:7], 1.18],
        [17.20, 6.01, 3.08, 2.05, 1.59, 1.35, 1.21, 1.14],
        [29.63, 9.83, 4.16, 2.33, 1.64, 1.33, 1.17, 1.48],
    ],
    (1.0, 3.0): [
        [3.12, 2.13, 1.61, 1.37, 1.23, 1.14, 1.08, 1.04, 1.02, 1.04],
        [3.06, 2.08, 1.64, 1.39, 1.24, 1.15, 1.09, 1.04, 1.01, 1.04],
        [2.99, 2.09, 1.65, 1.41, 1.26, 1.17, 1.11, 1.06, 1.04, 1.06],
        [4.16, 2.33, 1.64, 1.33, 1.17, 1.09, 1.04, 1.00, 0.98, 1.09],
        [7.09, 3.41, 2.03, 1.47, 1.23, 1.10, 1.03, 0.99, 0.97, 1.28],
    ],
}
# fmt: on


def beside(published: Any, computed: Any) -> list[str]:
    return [f"{a:.2f} / {b:6.2f}" for a, b in zip(published, np.asarray(computed), strict=True)]


def adaptive(h: float, delta_0: float = 2.25) -> spc.AdaptiveCusum:
    return spc.AdaptiveCusum(0.1, 0.5, delta_0, h)


def table_1() -> None:
    print("Table 1: zero-state ATS by delta_0")
    columns = {
        f"delta_0={start}": beside(
            values, spc.ats(spc.Vsi(adaptive(1.1681, start), 0.122), SHIFTS[::2])
        )
        for start, values in TABLE_1.items()
    }
    print_table({"shift": SHIFTS[::2]} | columns)


def four_charts(
    published: dict, start: str, h: float, warning: float, h1: float, h_c: float
) -> None:
    computed = [
        spc.ats(spc.Vsi(adaptive(h), warning), SHIFTS, start=start),
        # The paper takes no half interval off the fixed-interval columns.
        spc.arl(adaptive(h), SHIFTS, start=start),
        spc.arl(spc.DualCusum(0.25, h1, 2.0, 1.21), SHIFTS, start=start),
        spc.arl(spc.ShewhartCusum(0.25, h_c, 3.0), SHIFTS, start=start),
    ]
    columns = {
        name: beside(published[name], x) for name, x in zip(published, computed, strict=True)
    }
    print_table({"shift": SHIFTS} | columns)


def best_cusums(shifts: np.ndarray) -> spc.Vsi:
    return spc.calibrate(spc.Vsi(spc.Cusum(shifts / 2)), 400)


def range_table(low: float, high: float, published: list[list[float]]) -> None:
    shifts = np.arange(low, high + 0.1, 0.25)
    charts = {f"lam={lam}": spc.guideline_design(low, high, lam=lam) for lam in (0.1, 0.2)}
    for k in (low / 2, (low + high) / 4, high / 2):
        charts[f"k={k}"] = spc.calibrate(spc.Vsi(spc.Cusum(k)), 400)
    columns = {"shift": [*map(str, shifts), "IRAATS"]}
    for (name, chart), values in zip(charts.items(), published, strict=True):
        computed = np.append(spc.ats(chart, shifts, start="steady"), spc.iraats(chart, shifts))
        columns[name] = beside(values, computed)
    optimal = spc.ats(best_cusums(shifts), shifts, start="steady")
    columns["optimal"] = [*beside(OPTIMAL[round(4 * low) - 2 :][: len(shifts)], optimal), ""]
    print_table(columns)


def simulated_aats(chart: spc.Vsi, shift: float, runs: int, random: Any) -> tuple[float, float]:
    """In plain NumPy, from the paper's equations: the shift falls at a random time near 150."""
    inner = chart.chart
    lam, least, h, warning = map(float, (inner.lam, inner.delta_min, inner.h, chart.warning))
    total, estimate = np.zeros(runs), np.full(runs, float(inner.delta_0))
    clock, delays = 0.1 - random.uniform(120, 180, runs), []
    while len(clock):
        x = random.standard_normal(len(clock)) + shift * (clock > 0)
        estimate = np.maximum(least, (1 - lam) * estimate + lam * x)
        k = estimate / 2
        divisor = np.log(1 + 800 * k**2 + 2.332 * k) / (2 * k) - 1.166
        total = np.maximum(total, 0) + (x - k) / np.maximum(divisor, 1e-9)
        going = total <= h
        delays.append(clock[~going & (clock > 0)])
        total, estimate = total[going], estimate[going]
        clock = clock[going] + np.where(total < warning, 1.9, 0.1)
    times = np.concatenate(delays)
    return times.mean(), times.std() / np.sqrt(len(times))


def beyond_the_guideline(quick: bool) -> None:
    shifts, random = SHIFTS[2:], np.random.default_rng(0)
    effort, runs = ({"max_steps": 4}, 2000) if quick else ({}, 100_000)
    best = spc.design(spc.Vsi(spc.AdaptiveCusum()), 400, shifts, criterion="iraats", **effort)
    print(f"converged: {best.converged}, after {best.evaluations} evaluations")
    optimal = np.asarray(spc.ats(best_cusums(shifts), shifts, start="steady"))
    for name, chart in {"guideline": spc.guideline_design(0.5, 4), "optimised": best.chart}.items():
        with Activity(f"simulating the {name} chart"):
            means, errors = np.transpose([simulated_aats(chart, s, runs, random) for s in shifts])
        error = np.linalg.norm(errors / optimal) / len(shifts)
        print(f"{name}: {chart_line(chart)}")
        print(f"  IRAATS {spc.iraats(chart, shifts):.4f}", end=", ")
        print(f"simulated {np.mean(means / optimal):.4f} +- {error:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimise", action="store_true", help="only the optimised design")
    parser.add_argument("--quick", action="store_true", help="with --optimise: a rough design")
    if (options := parser.parse_args()).optimise:
        beyond_the_guideline(options.quick)
        return
    table_1()
    print("\nTable 2: zero-state ATS")
    four_charts(TABLE_2, "zero", 1.1681, 0.118, 7.46, 8.04)
    print("\nTable 3: steady state")
    four_charts(TABLE_3, "steady", 1.181, 0.122, 7.51, 8.11)
    for number, ((low, high), published) in enumerate(TABLES_4_TO_6.items(), start=4):
        print(f"\nTable {number}: adjusted ATS for shifts from {low} to {high}")
        range_table(low, high, published)


if __name__ == "__main__":
    main()
