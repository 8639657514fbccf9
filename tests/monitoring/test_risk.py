import json
from pathlib import Path

import numpy as np
import pytest

import jaxspc as spc
from jaxspc.cli import main
from tests.closeness import approx

CASE = Path(__file__).parents[1] / "fixtures" / "verdicts" / "risk_adjusted.csv"
MIX = Path(__file__).parents[1] / "reference" / "cardiac_mix.csv"
_, RISKS, DIED = np.loadtxt(CASE, delimiter=",", skiprows=1).T


def sums(ratio):
    total, found = 0.0, []
    for risk, died in zip(RISKS, DIED, strict=True):
        total = max(total + died * np.log(ratio) - np.log(1 + (ratio - 1) * risk), 0)
        found.append(total)
    return np.array(found)


def test_the_command(capsys, tmp_path):
    files = [f"--plot={tmp_path / 'chart.svg'}", f"--table={tmp_path / 'table.csv'}"]
    assert main(["monitor", str(CASE), "--risk=risk", "--h=4.5", "--json", *files]) == 0
    verdict = json.loads(capsys.readouterr().out)
    assert verdict["in_control"]
    assert (verdict["observed"], verdict["expected"]) == approx((18, 24.2), abs=0.05)
    table = np.genfromtxt(tmp_path / "table.csv", delimiter=",", names=True, encoding="utf-8-sig")
    assert table["upper"].max() == approx(1.1955, abs=5e-5)
    assert table["observed_less_expected"] == approx(np.cumsum(DIED - RISKS))
    assert "less expected" in (tmp_path / "chart.svg").read_text()


def test_a_mix_from_a_file(capsys):
    process = f"--process=risk-mix:{MIX},risk,patients"
    assert main(["arl", "--odds-ratio=2", "--h=4.5", process, "--shift=1,2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["arl"] == approx([7838.02, 225.261], rel=1e-3)


def test_a_ratio_below_one_signals_on_the_lower_side():
    result = spc.monitor(spc.RiskAdjustedCusum(0.5, 1.5), DIED, risk=RISKS)
    assert result.statistics["lower"] == approx(sums(0.5), abs=1e-12)
    assert [one.sample for one in result.signals] == (np.flatnonzero(sums(0.5) > 1.5) + 1).tolist()
    assert {one.side for one in result.signals} == {"lower"}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_limit_is_for_the_baselines_mix_and_the_state_keeps_it(tmp_path):
    first = spc.monitor(None, DIED[:150], risk=RISKS[:150], baseline=100, exclude=[3], arl0=500)
    mix = spc.RiskMix(np.delete(RISKS[:100], 2))
    assert spc.arl(first.chart, mix) == approx(500, rel=1e-3)
    spc.save(first.state, tmp_path / "state.json")
    rest = spc.monitor(None, DIED[150:], risk=RISKS[150:], state=spc.load(tmp_path / "state.json"))
    assert rest.statistics["upper"] == approx(sums(2)[150:], abs=1e-12)
    with pytest.raises(ValueError, match="give risk="):
        spc.monitor(None, DIED, state=first.state)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_new_phase_keeps_the_ratio_and_the_arl():
    chart = spc.RiskAdjustedCusum(3)
    first = spc.monitor(chart, DIED[:125], risk=RISKS[:125], phase=["a"] * 125, arl0=500)
    later = spc.monitor(None, DIED[125:], risk=RISKS[125:], phase=["b"] * 125, state=first.state)
    assert later.chart.odds_ratio == 3
    assert spc.arl(later.chart, spc.RiskMix(RISKS[125:])) == approx(500, rel=2e-3)


def test_an_outcome_without_a_risk_is_missing():
    risks = np.where(np.arange(250) == 7, np.nan, RISKS)
    with pytest.warns(UserWarning, match="1 missing value skipped, in sample 8"):
        assert spc.monitor(spc.RiskAdjustedCusum(2, 4.5), DIED, risk=risks).missing == [8]


def test_warnings_of_a_thin_baseline_and_of_another_mix():
    with pytest.warns(UserWarning, match="too few events|differ from the mix") as caught:
        spc.monitor(
            spc.RiskAdjustedCusum(2, 4.5), DIED, risk=np.r_[RISKS[:50] / 4, RISKS[50:]], baseline=50
        )
    assert len(caught) == 2


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("1.2,0", "row 3: a risk must be from 0 to 1, got 1.2"),
        ("-0.1,0", "row 3: a risk must be from 0 to 1"),
        ("0.1,2", "row 3, column 'died': an outcome must be 0 or 1, got 2"),
    ],
)
def test_bad_input_is_refused_by_its_row(row, words, tmp_path, capsys):
    (tmp_path / "in.csv").write_text(f"risk,died\n0.1,0\n{row}\n0.2,1\n")
    assert main(["monitor", str(tmp_path / "in.csv"), "--risk=risk"]) == 2
    assert words in capsys.readouterr().err
