"""A mistyped name is refused with the one that was probably meant."""

import json
import re

import openpyxl
import pytest

import jaxspc as spc
from jaxspc import cli
from jaxspc.core import suggestion

CUSUM = spc.Cusum(0.5, 4)


@pytest.mark.parametrize(
    ("given", "meant"),
    [("tow", "two"), ("kk", "k"), ("lambda", "lam"), ("HeadStart", "head_start"), ("he", None)],
)
def test_short_and_respelt_names(given, meant):
    found = suggestion(given, ["k", "h", "lam", "two", "head_start", None])
    assert found == (f" (did you mean {meant!r}?)" if meant else "")


def test_equally_near_names_are_all_offered_unless_they_are_many():
    assert suggestion("ward", ["ward 1", "ward 2"]) == " (did you mean 'ward 1' or 'ward 2'?)"
    assert suggestion("ward", [f"ward {number}" for number in range(9)]) == ""


@pytest.mark.parametrize(
    ("call", "error", "meant"),
    [
        (lambda: spc.CUSUM, AttributeError, "Cusum"),
        (lambda: spc.Ewma(lamda=0.1), TypeError, "lam"),
        (lambda: spc.Cusum(sided="uper"), ValueError, "upper"),
        (lambda: spc.Vsi(CUSUM).replace(headstart=1), ValueError, "head_start"),
        (lambda: spc.Joint(CUSUM, CUSUM).replace(spred_h=1), ValueError, "spread_h"),
        (lambda: spc.Shewhart(3, runs="nelsen"), ValueError, "nelson"),
        (lambda: spc.Shewhart(3, runs="trnd:6"), ValueError, "trend:6"),
        (lambda: spc.arl(CUSUM, start="stedy"), ValueError, "steady"),
        (lambda: spc.sweep("arl", CUSUM, over={"shfit": [1]}), ValueError, "shift"),
        (lambda: spc.design(spc.Ewma(), 370, [1], bounds={"lamda": (0, 1)}), ValueError, "lam"),
        (lambda: spc.estimate_gradient(CUSUM, key=0, runs=9, fields="maen"), ValueError, "mean"),
        (lambda: spc.monitor(None, [1, 2], process="poison", baseline=2), ValueError, "poisson"),
    ],
)
def test_in_python(call, error, meant):
    with pytest.raises(error, match=re.escape(f"(did you mean {meant!r}?)")):
        call()


def test_a_type_error_of_a_chart_s_own_is_left_alone():
    class Faulty(spc.Chart):
        h: float = spc.parameter()

        def rules(self):
            return len(self.h)

    with pytest.raises(TypeError, match="has no len"):
        Faulty(h=1.0)


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("moniter", "monitor"),
        ("monitor data.csv --basline 2", "--baseline"),
        ("monitor data.csv --fail_on_signal", "--fail-on-signal"),
        ("monitor data.csv --value wieght", "weight"),
        ("monitor data.csv --by=wards", "ward"),
        ("monitor data.xlsx --sheet febuary", "February"),
        ("monitor data.csv --delimiter semicolen", "semicolon"),
        ("monitor data.csv --process lany", "laney"),
        ("design --arl0 370 --shitfs 1", "--shifts"),
        ("design --arl0 370 --shifts unifrom:1,2", "uniform"),
        ("arl -k 0.5 --h 4", "--k"),
        ("arl --chart shewart --limit 3", "shewhart"),
        ("arl --k 0.5 --h 4 --sided tow", "two"),
        ("arl --k 0.5 --h 4 --process poison:4", "poisson"),
        ("arl --k 0.5 --h 4 --set headstart=1", "head_start"),
        ("arl --limit 3 --runs westguard", "westgard"),
        ("arl --limit 3 --spread emwa", "ewma"),
        ("arl --chart tests.own_charts:TwoSum", "TwoSums"),
        ("arl --chart chart.json", "head_start"),
    ],
)
def test_in_the_command(line, meant, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data.csv").write_text("ward,weight\nA,1\nA,2\nA,4\n")
    chart = {"type": "Cusum", "fields": {"head_strat": 1}}
    (tmp_path / "chart.json").write_text(
        json.dumps({"format": "jaxspc", "version": 1, "object": chart})
    )
    book = openpyxl.Workbook()
    book.active.title = "February"
    book.save(tmp_path / "data.xlsx")
    try:
        status = cli.main(line.split())
    except SystemExit as stop:
        status = stop.code
    assert status == 2
    assert f"(did you mean {meant!r}?)" in capsys.readouterr().err
