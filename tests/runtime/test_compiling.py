"""How much is traced and compiled, which needs no clock."""

import jax
import numpy as np
import pytest

import jaxspc as spc
from jaxspc.exact.one_d import normal_sums

grid = np.linspace


class HandWritten(spc.Chart):
    k: float = spc.parameter(at_least=0)
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.Recursion(lambda c, x: c + x - self.k, upper=self.h, barrier=0.0)


SEQUELS = {
    "cusum": (
        lambda: spc.arl(spc.Cusum(0.5, 4)),
        lambda: spc.arl(spc.Cusum(0.5, 5), grid(0, 3, 31)),
        lambda: spc.arl(spc.Cusum(grid(0.1, 1, 7)[:, None], grid(1, 8, 9)), 1),
        lambda: spc.arl(spc.Cusum(1, 9, sided="two", head_start=4, center=9), spc.Normal(9, 2)),
        lambda: spc.arl(HandWritten(0.5, 4), [0, 1]),
    ),
    "ewma": (
        lambda: spc.arl(spc.Ewma(0.2, 2.7)),
        lambda: spc.arl(spc.Ewma(grid(0.1, 1, 50), 2.7), 1.0),
        lambda: spc.calibrate(spc.Ewma([0.1, 0.2]), 370).limit,
    ),
    "many": (
        lambda: spc.arl(spc.Ewma(0.5, 2.7), grid(0, 3, 200)),
        lambda: spc.arl(spc.Ewma(0.5, grid(2.6, 2.8, 1500)), 1.0),
    ),
    "calibrate": (
        lambda: spc.calibrate(spc.Cusum(0.5), 370).h,
        lambda: spc.calibrate(spc.Cusum(grid(0.1, 1.5, 15)), 500).h,
    ),
    "distribution": (
        lambda: spc.run_length(spc.Cusum(0.5, 4)).quantile(0.5),
        lambda: spc.run_length(spc.Cusum(0.5, 4)).quantile([0.9, 0.1, 0.5]),
        lambda: spc.run_length(spc.Cusum(0.5, 4)).cdf(np.arange(1, 1000)),
        lambda: spc.run_length(spc.Cusum(0.5, [3, 4]), 1.0).pmf(7),
    ),
    "design": (
        lambda: spc.design(spc.Cusum(), 400, spc.Uniform(0.5, 4)).objective,
        lambda: spc.design(spc.Cusum(), 500, [0.5, 1, 2]).objective,
        lambda: spc.design(spc.Cusum(), 300, [0.5, 1, 2, 3]).objective,
    ),
}


@pytest.mark.parametrize("name", SEQUELS)
def test_other_lengths_and_fields_compile_nothing(name, compiled):
    first, *later = SEQUELS[name]
    first()
    assert len(compiled) <= 4
    compiled.clear()
    for call in later:
        assert np.isfinite(call()).all()
    assert [program for program in compiled if "unchanged" not in program] == []


def test_a_new_kind_of_chart_is_one_program(compiled):
    class Novel(HandWritten):
        def recursion(self):
            return spc.Recursion(lambda c, x: 0.9 * c + x - self.k, upper=self.h, barrier=0.0)

    chart = spc.calibrate(Novel(0.5), 200)
    spc.arl(chart, [0, 1, 2])
    assert len([program for program in compiled if "unchanged" not in program]) == 1


def test_under_a_trace_a_design_holds_few_copies_of_its_solver(monkeypatch):
    copies, solve = [], normal_sums._excursion
    monkeypatch.setattr(normal_sums, "_excursion", lambda *x: copies.append(x) or solve(*x))
    jax.make_jaxpr(lambda a: spc.design(spc.Cusum(sided="lower"), a, [-1.0, -2.0]).chart.k)(400.0)
    assert 0 < len(copies) <= 8
