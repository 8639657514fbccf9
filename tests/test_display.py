"""Results show themselves in a notebook as small tables."""

import re
from html import unescape
from statistics import NormalDist

import jax
import numpy as np
import pandas as pd
import pytest

import jaxspc as spc

CUSUM = spc.Cusum(0.5, 4)
MARKUP = "<b>R&D</b> at $1 or $2"


def rows_of(result):
    rows = re.findall(r"<tr>(.*?)</tr>", result._repr_html_())
    return [[unescape(cell) for cell in re.findall(r"<t[hd]>(.*?)</t", row)] for row in rows]


def shown(result):
    return dict(rows_of(result))


def numbers(cell):
    return [float(part) for part in cell.split(" ± ")]


def test_a_model_shows_what_was_stated_and_what_is_open():
    assert shown(spc.Vsi(spc.Shewhart(3, runs=[2, 4]))) == {
        "chart": "Shewhart",
        "limit": "3",
        "runs": "2, 4",
        "warning": "to be solved for",
    }
    assert shown(spc.Change(0.0, 1.0, 5.0))["after.mean"] == "1"
    assert shown(spc.Empirical(np.arange(5000)))["values"] == "5,000 values"


def test_a_batch_shows_its_first_elements_below_what_they_share():
    batch = spc.Cusum(np.arange(4)[:, None] / 4, np.arange(1, 7), sided="two")
    rows = rows_of(batch)
    assert rows[:2] == [["sided", "two"], ["", "k", "h"]]
    assert (len(rows), rows[-1]) == (12, ["1, 3", "0.25", "4"])
    assert "The first 10 of 24" in batch._repr_html_()
    assert "empty" in spc.Cusum(0.5, np.ones(0))._repr_html_()


def test_a_traced_value_falls_back_on_plain_text():
    pages = []
    jax.eval_shape(lambda h: pages.append(spc.Cusum(0.5, h)._repr_html_()), 4.0)
    assert pages == [None]


def test_a_run_length_is_geometric_for_a_shewhart_chart():
    shifts = np.linspace(0, 3, 31)
    *_, head, first = rows_of(spc.run_length(spc.Shewhart(3), shifts))[:-9]
    row, p = dict(zip(head, first, strict=True)), 2 * NormalDist().cdf(-3)
    assert float(row["ARL"]) == pytest.approx(1 / p, rel=1e-5)
    assert float(row["standard deviation"]) == pytest.approx((1 - p) ** 0.5 / p, rel=1e-5)
    assert float(row["median"]) == np.ceil(np.log(0.5) / np.log1p(-p))


def test_figures_that_are_refused_give_the_reason():
    assert "nodes=2 is too coarse" in spc.run_length(CUSUM, nodes=2)._repr_html_()


def test_a_simulation_shows_two_digits_of_its_error():
    found = spc.simulate(CUSUM, 1.0, key=0, runs=1000)
    assert shown(found) == {"runs": "1,000", "ARL": f"{found.mean:.2f} ± {found.stderr:.2f}"}


def test_a_design_shows_its_chart():
    best = spc.design(spc.Cusum(), 400, spc.Uniform(0.5, 4))
    table = shown(best)
    assert (table["chart"], table["converged"]) == ("Cusum", "yes")
    assert float(table["k"]) == pytest.approx(float(best.chart.k), rel=1e-5)
    assert float(table["objective"]) == pytest.approx(float(best.objective), rel=1e-5)


def test_a_sweep_shows_its_ranges_and_failures():
    def root(x):
        if np.any(x < 0):
            raise ValueError(MARKUP)
        return {"root": np.sqrt(x)}

    table = shown(spc.sweep(root, over={"x": [-1, 4, 9]}, block=1))
    assert (table["over x"], table["root"], table["failed"]) == ("-1 to 9 (3)", "2 to 3", "1")
    assert MARKUP in table["reason 1"]


def test_baselines_keep_names_as_text():
    data = np.random.default_rng(0).normal(size=(2, 30))
    assert float(shown(spc.estimate_baseline(data[0]))["target"]) == pytest.approx(
        data[0].mean(), rel=1e-5
    )
    baseline = spc.estimate_baseline(pd.DataFrame({MARKUP: data[0], "b": data[1]}), vector=True)
    assert rows_of(baseline)[-2][1] == MARKUP
    assert MARKUP not in baseline._repr_html_()


@pytest.mark.slow
def test_the_dearer_results():
    gradient = spc.estimate_gradient(spc.Shewhart(2.0), key=0, runs=10_000, fields="limit")
    slope, error = numbers(shown(gradient)["slope in chart.limit"])
    normal = NormalDist()
    assert abs(slope - normal.pdf(2) / 2 / normal.cdf(-2) ** 2) < 4 * error

    shifts = np.linspace(0, 2, 11)
    spread = spc.estimated_arl(spc.Shewhart(3), shifts, samples=20, size=5, estimator="pooled")
    head, first, *others = rows_of(spread)
    assert float(first[head.index("mean")]) == pytest.approx(422.36, abs=0.01)
    assert (len(others), others[-1][head.index("shift")]) == (9, "1.8")
    law = spc.estimated_arl(spc.Shewhart(3), samples=20, size=5).run_length
    assert numbers(shown(law)["median"]) == [law.quantile(0.5)]

    costs = spc.Costs(per_sample=1, per_unit=0.1, false_alarm=50, repair=25, out_of_control=100)
    best = spc.economic_design(spc.Shewhart(), spc.Change(0.0, 2.0, spc.Exponential(20)), costs)
    table = shown(best)
    parts = [float(cell) for name, cell in table.items() if name.startswith("of which")]
    assert sum(parts) == pytest.approx(float(table["cost an hour"]), rel=1e-5)
    assert table["sample size"] == str(best.sample_size)
