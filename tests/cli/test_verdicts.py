"""Everyday jobs from the command. The right values were computed with plain NumPy."""

import datetime
import json
from pathlib import Path

import openpyxl
import pytest
from pytest import approx

from jaxspc.cli import main

CASES = Path(__file__).parents[1] / "fixtures" / "verdicts"
SAMPLE = Path(__file__).parents[2] / "docs" / "sample.csv"
CUSUM = "--k 0.5 --h 4.774"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def runner(line, status=0):
        name, *flags = line.split()
        assert (
            main(["monitor", name if Path(name).exists() else str(CASES / name), *flags]) == status
        )
        out, error = capsys.readouterr()
        return error if status == 2 else json.loads(out) if "--json" in flags else out

    return runner


def samples(found):
    return [signal["sample"] for signal in found["signals"]]


def test_a_chart_for_each_ward(run):
    line = f"two_wards_long.csv --by ward --baseline 12 {CUSUM}"
    found = run(f"{line} --json --table t.xlsx --fail-on-signal", status=1)
    firsts = {name: one["signals"][0] for name, one in found["streams"].items()}
    assert {name: (one["sample"], one["side"]) for name, one in firsts.items()} == {
        "A": (17, "lower"),
        "B": (18, "upper"),
    }
    assert found["expected_false_alarms"]["alarms"] == approx(48 / 370, rel=1e-3)
    rows = list(openpyxl.load_workbook("t.xlsx").active.values)
    assert rows[0][:4] == ("stream", "sample", "month", "wait")
    assert rows[25][:4] == ("B", 1, datetime.datetime(2023, 1, 1), 80.3)
    assert "expect about 0.13" in run(line)


def test_a_stream_a_column(run):
    found = run(f"lab_levels.csv --streams --baseline 20 {CUSUM} --json")["streams"]
    assert samples(found["Level 1"]) == list(range(24, 31))
    assert (found["Level 2"]["target"], found["Level 2"]["sigma"]) == approx(
        (14.9695, 0.2495), abs=1e-4
    )


def test_each_phase_has_its_baseline(run):
    found = run("phases.csv --phase phase --limit 3 --json")
    assert [
        (one["name"], one["first"], one["target"], one["sigma"]) for one in found["phases"]
    ] == [
        ("before", 1, approx(59.74), approx(2.794, abs=1e-3)),
        ("after", 21, approx(44.275), approx(3.825, abs=1e-3)),
    ]
    assert found["in_control"]
    late = run("phases.csv --value wait --baseline 21-40 --limit 3 --json")
    assert late["target"] == approx(44.275)
    assert max(samples(late)) <= 20


def test_an_excluded_sample_is_charted(run):
    found = run("baseline_outlier.csv --baseline 20 --exclude 8 --limit 3 --json")
    assert found["limits"]["value"]["upper"] == approx(24.17, abs=5e-3)
    assert samples(found) == [8, 27]
    assert [text[:21] for text in found["warnings"]] == ["the baseline is short"]


def test_k_and_h_in_the_datas_units(run):
    flags = "--target 325 --sigma 0.635 --k 0.3175 --h 4.1959 --units data --json"
    first = run(f"nist_cusum.csv {flags}")["signals"][0]
    assert (first["sample"], first["value"], first["limit"]) == approx((14, 4.94, 4.1959))


def test_a_grown_spread_is_told_but_counts_only_when_asked(run):
    line = "spread_grows.csv --baseline 20 --limit 3 --fail-on-signal"
    assert run(line).startswith("The spread has grown")
    found = run(f"{line} --json")
    assert (found["in_control"], found["signals"]) == (True, [])
    assert found["spread"]["upper"] == approx(4.916, abs=2e-3)
    assert found["spread"]["signals"] == list(range(21, 31))
    assert "--count-spread" in found["warnings"][0]
    assert samples(run(f"{line} --count-spread --json", status=1)) == list(range(21, 31))
    [signal] = run("rules.csv --target 10 --sigma 1 --limit 3 --count-spread --json")["signals"]
    assert (signal["sample"], signal["statistic"], signal["value"]) == (
        25,
        "moving range",
        approx(4.7),
    )


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("bernoulli.csv --target 0.02 --sigma 0.15 --limit 3", "--process binomial"),
        ("weekly_cases.csv --target 5 --sigma 2 --limit 3", "like counts"),
        ("overdispersed.csv --process poisson:40 --limit 3", "--process negative-binomial"),
        ("ar1.csv --target 85 --sigma 1.67 --limit 3", "--process ar1"),
        ("days_between.csv --process exponential:30 --limit 3", "cannot be reached"),
    ],
)
def test_a_model_that_does_not_fit_is_named(run, line, cure):
    assert cure in " ".join(run(f"{line} --json")["warnings"])


def test_change_to_gives_the_likelihood_ratio_cusum(run):
    found = run("days_between.csv --process exponential:30 --change-to 15 --json")
    assert found["chart"]["center"] - found["chart"]["k"] == approx(20.794, abs=1e-3)
    assert found["chart"]["h"] == approx(115.83, abs=0.01)
    assert (found["signals"][0]["sample"], found["signals"][0]["side"]) == (31, "lower")


def test_a_rate_is_estimated_from_the_baseline(run):
    found = run(
        "weekly_cases.csv --process poisson --baseline 15 --limit 3 --save-baseline b --json"
    )
    assert found["target"] == approx(73 / 15)
    assert found["limits"]["value"]["lower"] is None
    assert {17, 18} <= set(samples(found)) <= {16, 17, 18, 19}
    assert samples(run("weekly_cases.csv --baseline b --limit 3 --json")) == samples(found)


def test_the_same_command_serves_every_day(run):
    rows = SAMPLE.read_text().splitlines(keepends=True)
    line = f"day.csv --baseline 40 --exclude 3 {CUSUM} --json"
    signals = []
    for count in (45, 45, 55, 60):
        Path("day.csv").write_text("".join(rows[: count + 1]))
        signals += run(f"{line} --state s.json --save-state s.json")["signals"]
    assert signals == run(line)["signals"] != []
    assert run("day.csv --state s.json").startswith("No new samples")
    assert "cannot be excluded now" in run("day.csv --state s.json --exclude 5", status=2)


def test_help_begins_with_examples_and_the_usual_flags(capsys):
    with pytest.raises(SystemExit):
        main(["monitor", "--help"])
    opening = "\n".join(capsys.readouterr().out.splitlines()[:36])
    assert all(words in opening for words in ("examples:", "--baseline N|A-B", "--report FILE"))
    assert "--huber" not in opening
