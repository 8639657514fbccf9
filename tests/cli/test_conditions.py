"""Second conditions, randomised limits and the cyclical start, from the command line."""

import json

import pytest

from jaxspc.cli import main


@pytest.fixture
def run(capsys):
    def printed(line):
        assert main([*line.split(), "--json"]) in (0, None)
        return json.loads(capsys.readouterr().out)

    return printed


def test_two_targets(run):
    found = run("calibrate --arl0 370 --arl1 9.5 --shift 1")
    assert (found["arl0"], found["arl1"]) == pytest.approx((370, 9.5))


def test_a_randomised_chart_is_saved_and_swept(run, tmp_path, capsys):
    path = tmp_path / "chart.json"
    found = run(f"calibrate --k 5 --process poisson:4 --arl0 370 --randomised --save {path}")
    assert (found["chart"]["h"], found["arl0"]) == pytest.approx((9, 370))
    lengths = run(f"sweep arl --chart {path} --gamma 0,1")["table"]["arl"]
    assert lengths[0] > 370 > lengths[1]
    (tmp_path / "counts.csv").write_text("count\n3\n4\n9\n")
    assert main(["monitor", str(tmp_path / "counts.csv"), "--chart", str(path)]) == 2
    assert "tosses a coin" in capsys.readouterr().err


def test_unbiased_limits(run):
    found = run("calibrate --chart shewhart-band --process variance:4 --arl0 370 --unbiased")
    assert found["arl0"] == pytest.approx(370)
    assert 0 < found["chart"]["lower"] < 1 < found["chart"]["upper"]


def test_a_sweep_reports_the_tied_head_start(run):
    table = run("sweep calibrate --k 0.5 --arl0 100,370 --head-start-share 0.5")["table"]
    assert table["head_start"] == pytest.approx([h / 2 for h in table["h"]])


def test_the_cyclical_start(run):
    found = run("arl --lam 0.5 --limit 3.071 --shift 1 --start cyclical")
    assert found["arl"] == pytest.approx([17.318030291])
    found = run("calibrate --lam 0.5 --arl0 498.773109276 --start cyclical")
    assert (found["chart"]["limit"], found["arl0"]) == pytest.approx((3.071, 498.773109276))


def test_a_baseline_for_the_variance(run):
    line = "estimated --chart shewhart-band --lower -1 --upper 4 --process variance:4 --samples 20"
    found = run(f"{line} --arl0 370 --probability mean --run-length")
    assert found["mean"] == pytest.approx([370], rel=1e-4)
    assert found["run_median"][0] < found["median"][0]
