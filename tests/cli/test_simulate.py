"""The commands that work by simulation, and a user's classes on the command line."""

import json
import sys

import pytest

import jaxspc as spc
from jaxspc.cli import main

OWN = """
import jaxspc as spc

class Sum(spc.Chart):
    allowance: float = spc.parameter(at_least=0)
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.Recursion(lambda c, x: c + x - self.allowance, upper=self.h, barrier=0.0)
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, status=0):
        assert main([*line.split(), "--json"]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return run


def test_simulate_on_ar1_data(run):
    found = run("simulate --k 0.5 --h 8 --process ar1:0.6 --shift 0,1 --runs 10000 --seed 3")
    assert (found["runs"], found["seed"]) == (10_000, 3)
    rows = zip(found["arl"], found["arl_stderr"], [213.2962, 17.409257], strict=True)
    assert all(abs(arl - exact) < 4 * error for arl, error, exact in rows)
    assert "--max-steps" in run("simulate --k 0.5 --h 8 --process ar1:0.6 --max-steps 5", 2)


def test_a_delay(run):
    found = run("simulate --k 0.5 --h 4 --shift 1 --at 50")
    assert abs(found["delay"][0] - 7.721862) < 4 * found["delay_stderr"][0]


def test_calibrate_and_design_with_a_seed(run):
    found = run("calibrate --k 0.5 --arl0 335.3676 --seed 0 --runs 20000")
    assert found["chart"]["h"] == pytest.approx(4, abs=0.03)
    assert abs(found["arl0"] - 335.3676) < 6 * found["arl0_stderr"]
    best = run("design --arl0 100 --shifts 1 --shift 0,1 --seed 0 --simulate 5000")
    assert best["chart"]["k"] == pytest.approx(0.5, abs=0.1)
    assert abs(best["objective"] - best["arl"][1]) < 4 * (best["stderr"] + best["arl_stderr"][1])


def test_a_users_chart_is_imported_by_a_flag_and_never_by_a_file(run, tmp_path):
    (tmp_path / "cli_own_charts.py").write_text(OWN)
    saved = {"type": "cli_own_charts.Sum", "fields": {"allowance": 0.5, "h": 4.0}}
    document = {"format": "jaxspc", "version": 1, "object": saved}
    (tmp_path / "own.json").write_text(json.dumps(document))
    assert "is unknown" in run("simulate --chart own.json", 2)
    assert "cli_own_charts" not in sys.modules
    assert "--set allowance=X" in run("simulate --chart cli_own_charts:Sum --h 4", 2)
    assert "no subclass" in run("simulate --chart cli_own_charts:spc", 2)
    assert "cannot import" in run("simulate --chart absent_module:Sum", 2)
    expected = float(spc.simulate(spc.Cusum(0.5, 4), 1.0, key=0, runs=20_000).mean)
    for chart in (
        "cli_own_charts:Sum --set allowance=0.5 --h 4",
        "cli_own_charts.py:Sum --set allowance=0.5 --h 4",
        "own.json --import cli_own_charts",
    ):
        assert run(f"simulate --chart {chart} --shift 1")["arl"] == [expected]
