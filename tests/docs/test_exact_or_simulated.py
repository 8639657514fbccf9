"""The table of charts against processes says what the code does."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxspc as spc
from jaxspc.exact.averages import mean_case
from jaxspc.exact.solvers import solver_for

PAGE = Path(__file__).parents[2] / "docs" / "exact-or-simulated.md"


class OneVariable(spc.Chart):
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.Recursion(lambda y, x: 0.8 * y + 0.2 * jnp.tanh(x), upper=self.h)


class TwoVariables(spc.Chart):
    h: float = spc.parameter(above=0)

    def recursion(self):
        def update(state, x):
            once = 0.8 * state[0] + 0.2 * x
            return once, 0.8 * state[1] + 0.2 * once

        return spc.VectorRecursion(update, start=(0.0, 0.0), upper=(None, self.h))


class ThreeVariables(spc.Chart):
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.VectorRecursion(
            lambda last, x: (x, last[0], x + last[0] + last[1]),
            start=(0.0, 0.0, 0.0),
            upper=(None, None, self.h),
        )


UNITS = {"center": 1, "scale": 1}
SHEWHART, EWMA = spc.Shewhart(3, **UNITS), spc.Ewma(0.2, 3, **UNITS)
CUSUM, BOTH_WAYS = spc.Cusum(2, 4), spc.Cusum(2, 4, sided="two")
COMBINED, ROBERTS = spc.ShewhartCusum(2, 4, 5), spc.ShiryaevRoberts(2, 4)
PLANAR = [spc.DualCusum(1, 5, 2, 3), spc.AdaptiveCusum(0.1, 0.5, 2, 1.1)]
ROWS = {
    "Shewhart, ShewhartBand": [SHEWHART, spc.ShewhartBand(0, 4)],
    "runs rules on zones": [SHEWHART.replace(runs=[2])],
    "runs rules on trends and steps": [
        SHEWHART.replace(runs=rule) for rule in ("trend:6", "moving-range")
    ],
    "Individuals": [spc.Individuals(3, 3.7, **UNITS)],
    "Cusum": [CUSUM, BOTH_WAYS],
    "CusumPair": [spc.CusumPair(2, 4, 0.5, 3)],
    "one-sided ShewhartCusum": [COMBINED],
    "two-sided ShewhartCusum": [COMBINED.replace(sided="two")],
    "CrosierCusum, one-sided ShiryaevRoberts": [spc.CrosierCusum(2, 4), ROBERTS],
    "one-sided DualCusum, AdaptiveCusum": PLANAR,
    "two-sided DualCusum, AdaptiveCusum, ShiryaevRoberts": [
        chart.replace(sided="two") for chart in (*PLANAR, ROBERTS)
    ],
    "Ewma, EwmaBand": [EWMA, spc.EwmaBand(0.2, -1, 3)],
    "AdaptiveEwma": [spc.AdaptiveEwma(0.2, 3, 1, **UNITS)],
    "LogEwma, PowerEwma": [spc.LogEwma(0.2, -1, 1), spc.PowerEwma(0.2, 0.5, 2)],
    "Vsi of an EWMA or a one-sided CUSUM": [spc.Vsi(EWMA, 1), spc.Vsi(CUSUM, 1)],
    "Vsi of a two-sided CUSUM": [spc.Vsi(BOTH_WAYS, 1)],
    "Randomised Shewhart chart without rules": [spc.Randomised(SHEWHART, 0.5)],
    "Randomised CUSUM": [spc.Randomised(CUSUM, 0.5)],
    "any other Randomised chart": [spc.Randomised(EWMA, 0.5)],
    "RiskAdjustedCusum": [spc.RiskAdjustedCusum(2, 3)],
    "Hotelling, Mewma, Mcusum": [spc.Hotelling(10), spc.Mewma(0.2, 10), spc.Mcusum(0.5, 5)],
    "Joint": [spc.Joint(spc.Shewhart(3), SHEWHART)],
    "your own, of one variable": [OneVariable(0.5)],
    "your own, of two variables": [TwoVariables(2)],
    "your own, of more": [ThreeVariables(9)],
}
COLUMNS = {
    "normal, t, AR(1) residuals": [spc.Normal(), spc.StudentT(5), spc.AR1(0.5).residuals()],
    "positive values": [
        *(spc.Gamma(2), spc.SampleVariance(4), spc.Exponential(), spc.Weibull(2)),
        *(spc.LogNormal(), spc.InverseGaussian(1, 3), spc.NoncentralVariance(4, 1)),
    ],
    "counts": [
        *(spc.Poisson(1), spc.Binomial(10, 0.1)),
        *(spc.NegativeBinomial(1, 3), spc.Geometric(0.5)),
    ],
    "listed values": [spc.Empirical([1, 2, 3.3, 7])],
    "AR(1)": [spc.AR1(0.5)],
    "several numbers": [spc.RiskMix([0.1, 0.2]), spc.MultivariateNormal(2), spc.MeanAndVariance(4)],
}
# Here a method may be chosen, and refuse the process only once it asks for a density.
REFUSED_LATER = ("AR(1)", "several numbers")


def table():
    lines = re.findall(r"^\| (.*) \|$", PAGE.read_text().replace("`", ""), re.MULTILINE)
    header, _, *rows = (line.split(" | ") for line in lines)
    return {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows}


def stated(cell, process):
    word, _, only = cell.partition(" on ")
    return word if only in ("", type(process).__name__) else "-"


def passes(function, *arguments):
    try:
        function(*arguments)
    except ValueError:
        return False
    return True


def choose_a_method(chart, process):
    solver_for(*mean_case(chart, process, "zero", None, timed=True))


def trace_exactly(chart, process):
    jax.eval_shape(spc.ats, chart, process)


def trace_a_simulation(chart, process):
    jax.eval_shape(lambda chart: spc.simulate(chart, process, key=0, runs=8).lengths, chart)


def test_every_chart_and_process_is_in_the_table():
    assert list(table()) == list(ROWS) and list(table()["Cusum"]) == list(COLUMNS)
    present = {type(one) for group in (*ROWS.values(), *COLUMNS.values()) for one in group}
    classes = [getattr(spc, name) for name in spc.__all__ if name[0].isupper()]
    exported = {kind for kind in classes if issubclass(kind, spc.Chart | spc.Process)}
    assert exported - present == {spc.Chart, spc.Process, spc.TimeSeries}


@pytest.mark.parametrize("row", ROWS)
def test_a_method_is_chosen_where_the_table_says_exact(row):
    for column, cell in table()[row].items():
        for chart in ROWS[row]:
            for process in COLUMNS[column]:
                is_exact = stated(cell, process) == "exact"
                if is_exact or column not in REFUSED_LATER:
                    assert passes(choose_a_method, chart, process) == is_exact, (chart, process)


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS)
def test_the_verbs_take_what_the_table_says(row):
    for column, cell in table()[row].items():
        for chart in ROWS[row]:
            for process in COLUMNS[column][: None if column in REFUSED_LATER else 1]:
                if passes(trace_exactly, chart, process):
                    found = "exact"
                else:
                    found = "simulated" if passes(trace_a_simulation, chart, process) else "-"
                assert found == stated(cell, process), (chart, process)
