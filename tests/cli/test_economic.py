import json

import pytest

from jaxspc.cli import main

DUNCAN = (
    "economic --shift 2 --per-sample 1 --per-unit 0.1 --repair 25 --false-alarm 50 "
    "--out-of-control 100 --measure-time 0.0167 --repair-time 1"
)


def run(extra):
    return main(f"{DUNCAN} {extra}".split())


def test_prints_the_design_and_where_the_money_goes(capsys):
    assert run("--shift-rate 0.05") == 0
    text = capsys.readouterr().out
    for expected in ("Shewhart (two-sided)", "a sample of 5 every 0.81467", "false alarms"):
        assert expected in text
    assert text.splitlines()[-1].split() == ["total", "10.367001", "100.0%"]


def test_json(capsys):
    assert run("--shift-time exponential:20 --json") == 0
    report = json.loads(capsys.readouterr().out)
    assert report["chart"]["limit"] == pytest.approx(2.98145, abs=1e-5)
    assert report["cost"]["sampling"] == pytest.approx(1.5 / report["interval"])
    assert report["sample_size"] == 5 and report["converged"]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--shift-rate 0.05 --repair -25", "repair must be"),
        ("--shift-rate 0", "--shift-rate"),
        ("--shift-rate 0.05 --false-alarm 0", "no finite optimum"),
        ("--shift-time weibull:2,20", "--method simulation"),
    ],
)
def test_refusals(capsys, extra, message):
    assert run(extra) == 2
    assert message in capsys.readouterr().err
