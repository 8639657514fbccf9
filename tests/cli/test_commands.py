import json
import os
import re
import subprocess
import sys

import pytest

import jaxspc as spc
from jaxspc.cli import COMMANDS, main
from tests.closeness import approx

MAIN_JOB = "design --arl0 400 --shifts uniform:0.5,4 --weight quadratic"


@pytest.fixture
def report(capsys):
    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_the_main_job_runs_where_the_cache_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    done = subprocess.run(
        [sys.executable, "-m", "jaxspc", *MAIN_JOB.split()],
        env=os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file")},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("Cusum (upper side): k = 0.821136, h = 2.691954\n")
    assert "\n    0      400\n" in done.stdout


def test_a_design_is_saved_drawn_and_used_again(report, tmp_path):
    found = report(f"{MAIN_JOB} --save {tmp_path}/chart.json --plot {tmp_path}/k.png")
    assert found["objective"] == approx(19.380489) and found["chart"]["sided"] == "upper"
    assert (tmp_path / "k.png").read_bytes().startswith(b"\x89PNG")
    assert report(f"arl --chart {tmp_path}/chart.json --shift 0")["arl"] == approx([400])


def test_arl_takes_negative_shifts_and_writes_strict_json(report):
    assert report("arl --k 0.5 --h 4 --shift -60,0")["arl"] == ["inf", approx(335.3675776)]


def test_flags_choose_the_chart_and_the_process(report):
    assert report("arl --limit 3 --shift 0")["arl"] == approx([370.398347])
    found = report("arl --k 1 --h 2.2137 --warning -0.9014 --shift 0")
    assert found["arl"] + found["ats"] == approx([400, 400], rel=1e-4)
    assert report("arl --k 0.5 --h 4 --drift 0")["arl"] == approx([335.3675776])


def test_calibrate_for_a_change_in_counts(report):
    found = report("calibrate --process poisson:4 --change-to 6 --arl0 370")
    assert (found["chart"]["k"], found["chart"]["h"]) == (4.93, 9.63)
    assert found["arl0"] == approx(spc.arl(spc.Cusum(4.93, 9.63), spc.Poisson(4)))


def test_run_length_of_a_geometric_law(report):
    found = report("run-length --limit 3 --within 100 --quantiles 0.5 --simulate 2000")
    assert found["cdf"] == approx([1 - (1 - 1 / 370.398347) ** 100])
    assert found["quantiles"] == [257]
    simulated = found["simulated"]
    assert simulated["mean"] == approx(found["mean"], abs=4 * simulated["stderr"])


def test_sweep_prints_its_table(report):
    found = report("sweep arl --k 0.5 --h -1,4 --shift 0")
    assert found["table"]["arl"] == [None, approx(335.3675776)]
    assert found["failures"] == {"Cusum.h must be a finite number above 0": 1}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("calibrate --k 3 --arl0 100", "from 740.797 to inf"),
        ("arl --k 0.5", "needs --h"),
        ("arl --k 0.5 --h -4", "h must be a finite number above 0, got -4"),
        ("arl --k x --h 4", "invalid float value"),
        ("arl --k1 1 --lam 0.1", "no chart takes all of --lam, --k1"),
        ("arl --k 5 --h 4 --process binomial:10,2", "Binomial.p must be"),
        ("arl --k 0.5 --h 4 --plot a.txt", "must end in"),
        ("design --arl0 400 --shifts uniform:1", "takes uniform:LOW,HIGH"),
        ("design --arl0 400 --shifts cauchy:1,2", "must be one of uniform"),
        ("sweep arl --k 0.5 --h 4", "no flag lists several values"),
    ],
)
def test_errors_are_one_line(line, message, capsys):
    try:
        status = main(line.split())
    except SystemExit as stop:
        status = stop.code
    printed = capsys.readouterr()
    assert (status, printed.out, printed.err.count("\n")) == (2, "", 1)
    assert message in printed.err


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert re.search(f"^ *jaxspc {command} ", capsys.readouterr().out, re.MULTILINE)
