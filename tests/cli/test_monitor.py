import io
import json
from pathlib import Path

import pytest

import jaxspc as spc
from experiments import make_sample, pistonrings
from jaxspc.cli import main

SAMPLE = Path(__file__).parents[2] / "docs" / "sample.csv"
GIVEN = ("--k=0.5", "--h=5", "--target=500", "--sigma=2")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def runner(*words, status=0):
        assert main([*map(str, words)]) == status
        out, error = capsys.readouterr()
        return error if status == 2 else json.loads(out) if "--json" in words else out

    return runner


def test_piston_rings(run, shared_data, capsys):
    path = shared_data("pistonrings.txt")
    flags = "--value diameter --subgroup sample --baseline 25 --k 0.5 --h 5 --json"
    found = run("monitor", path, *flags.split())
    assert (found["target"], found["sigma"]) == pytest.approx((74.001176, 0.0097853), abs=5e-8)
    assert [(s["sample"], s["side"]) for s in found["signals"]] == [
        (n, "upper") for n in range(37, 41)
    ]
    assert found["warnings"] == []
    pistonrings.main(path)
    assert "5.747" in capsys.readouterr().out


def test_the_committed_sample_is_the_generated_one():
    assert SAMPLE.read_text() == make_sample.sample_text()


def test_with_no_chart_one_is_designed_and_announced(run):
    text = run("monitor", SAMPLE, "--baseline=40")
    assert "two-sided CUSUM was designed for ARL0 370" in text
    assert "h=4.774" in text
    assert "370.0 samples" in text
    assert "--guarantee 0.9" in text
    assert "all samples served as the baseline" in run("monitor", SAMPLE)


def test_standard_input_and_the_exit_status(run, monkeypatch):
    for content, status in ((b"500\n501\n", 0), (b"500\n520\n", 1)):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
        found = run("monitor", "-", *GIVEN, "--fail-on-signal", "--json", status=status)
        assert found["in_control"] == (not status)
    assert found["chart"]["sided"] == "two"
    assert found["arl0"] == pytest.approx(465.44, abs=0.01)


def test_many_signals_are_all_in_the_json(run):
    Path("far.csv").write_text("520\n" * 1200)
    assert len(run("monitor", "far.csv", *GIVEN, "--json")["signals"]) == 1200


def test_a_saved_state_continues_as_one_pass(run):
    header, *rows = SAMPLE.read_text().splitlines(keepends=True)
    Path("head.csv").write_text("".join([header, *rows[:48]]))
    Path("rest.csv").write_text("".join([header, *rows[48:]]))
    flags = ("--k=0.5", "--h=5", "--json")
    whole = run("monitor", SAMPLE, *flags, "--baseline=40")
    run("monitor", "head.csv", *flags, "--baseline=40", "--save-state=s", "--save-baseline=b")
    rest = run("monitor", "rest.csv", "--state=s", "--save-state=s", "--json")
    assert rest["signals"] == whole["signals"] != []
    assert spc.load("s").samples == 60
    assert run("monitor", SAMPLE, *flags, "--baseline=b")["signals"] == whole["signals"]


def test_a_saved_count_chart_brings_its_process(run):
    spc.save(spc.Cusum(5, 8), "chart.json", spc.Poisson(4))
    Path("counts.csv").write_text("day,defects\nMon,4\nTue,14\n")
    found = run("monitor", "counts.csv", "--chart=chart.json", "--json")
    assert (found["target"], found["process"]["rate"], found["signals"][0]["value"]) == (None, 4, 9)
    assert found["arl0"] == pytest.approx(spc.arl(spc.Cusum(5, 8), spc.Poisson(4)))
    Path("counts.csv").write_text("day,defects\nMon,4\nTue,2.5\n")
    error = run("monitor", "counts.csv", "--chart=chart.json", status=2)
    assert "row 3, column 'defects': 2.5 is impossible" in error


def test_files_are_written(run):
    run("monitor", SAMPLE, *GIVEN, "--plot=a.png", "--report=a.html", "--table=a.csv")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "2026-04-21" in Path("a.html").read_text(encoding="utf-8")
    assert Path("a.csv").read_text(encoding="utf-8-sig").startswith("sample,date,weight,upper")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--table=data.csv", "would overwrite the data"),
        ("--plot=a.bmp", "must end in"),
        ("--report=absent/a.html", "existing folder"),
        ("--baseline=many", "number of samples or a saved file"),
        ("--process=binomial:10,1.5", "Binomial.p must be"),
        ("--k=0.5 --h=5 --arl0=200", "is complete"),
    ],
)
def test_refusals_leave_the_data_alone(run, flags, cause):
    Path("data.csv").write_text("1\n2\n")
    assert cause in run("monitor", "data.csv", *flags.split(), status=2)
    assert Path("data.csv").read_text() == "1\n2\n"


def test_the_estimated_command(run):
    flags = ("estimated", "--k=0.5", "--sided=two", "--samples=25")
    found = run(*flags, "--size=5", "--arl0=370", "--save=wide.json", "--json")
    assert found["q10"] == pytest.approx([370], rel=1e-3)
    assert spc.load("wide.json").h == found["chart"]["h"]
    assert "this is infinite" in run(*flags, "--h=5")
    assert "--arl0" in run(*flags, status=2)


def test_a_stream_that_cannot_be_charted_fails_only_a_run_that_asks_for_a_status(run):
    rows = [f"A,{500 + (-1) ** n}" for n in range(30)] + ["B,500"] * 30
    Path("wards.csv").write_text("\n".join(["ward,weight", *rows]))
    words = "monitor", "wards.csv", "--by=ward", "--k=0.5", "--h=5", "--baseline=20"
    assert "0 of 1 streams signalled. 1 more could not be charted." in run(*words)
    run(*words, "--fail-on-signal", status=2)
