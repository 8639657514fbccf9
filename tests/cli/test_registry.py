"""The command takes its charts, processes and flags from the exported classes."""

import json
from types import SimpleNamespace

import pytest
from scipy.stats import norm

import jaxspc as spc
from jaxspc.cli import main, registry


class RaisedCeiling(spc.Chart):
    offset: float = spc.parameter(default=0.0)
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.Recursion(lambda _, x: x, upper=self.h + self.offset)


@pytest.fixture
def exported(monkeypatch):
    package = SimpleNamespace(__all__=["Chart", "RaisedCeiling", "Vsi"], Chart=spc.Chart)
    package.RaisedCeiling, package.Vsi = RaisedCeiling, spc.Vsi
    found = registry.exported(package, spc.Chart)
    assert found == {"raised-ceiling": RaisedCeiling}
    monkeypatch.setitem(registry.CHARTS, "raised-ceiling", RaisedCeiling)


def report(capsys, command):
    assert main([*command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_new_chart_is_found_by_the_flag_of_its_field(exported, capsys):
    found = report(capsys, "arl --h 2 --offset 1 --shift 0")
    assert found["chart"]["type"] == "RaisedCeiling"
    assert found["arl"] == pytest.approx([1 / norm.sf(3)])


def test_a_new_field_can_be_swept(exported, capsys):
    table = report(capsys, "sweep arl --chart raised-ceiling --h 2 --offset 0,1")["table"]
    assert table["arl"] == pytest.approx(1 / norm.sf([2, 3]))


def test_released_names_are_kept():
    released = (
        "normal t exponential variance noncentral-variance poisson binomial negative-binomial "
        "geometric gamma log-normal inverse-gaussian weibull mvnormal mean-variance ar1 "
        "ar1-residuals"
    )
    assert set(released.split()) <= set(registry.PROCESSES)
    assert {"empirical", "risk-mix"} <= set(registry.LIST_PROCESSES)
