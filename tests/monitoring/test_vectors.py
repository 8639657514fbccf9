"""Multivariate and joint charts on data. The right values come from plain NumPy and SciPy."""

import json

import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from jaxspc.cli import main
from jaxspc.monitoring.baseline_error import BaselineSize, exact_limits, samples_between_alarms
from tests.closeness import approx

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MEAN, COVARIANCE = [50, 10, 1], np.array([[4, 1.0, 0], [1.0, 1, 0.02], [0, 0.02, 0.01]])
ROWS = np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 120)
ROWS[90:, 2] -= 0.25
MEWMA, T2 = spc.Mewma(0.2, 14.0), spc.Hotelling(14.0)
GIVEN = {"target": MEAN, "covariance": COVARIANCE}


def distances(deviations, covariance=COVARIANCE):
    return np.einsum("ij,ij->i", deviations @ np.linalg.inv(covariance), deviations)


def frame(rows=ROWS, **more):
    import pandas

    return pandas.DataFrame(rows, columns=["a", "b", "c"]).assign(**more)


def test_the_mewma_its_signals_and_the_variables_behind_them():
    result, averages = spc.monitor(MEWMA, frame(), **GIVEN), [np.zeros(3)]
    for row in ROWS - MEAN:
        averages.append(0.8 * averages[-1] + 0.2 * row)
    averages = np.array(averages[1:])
    whole = 9 * distances(averages)
    assert result.statistics["MEWMA"] == approx(whole)
    assert [one.sample for one in result.signals] == list(np.flatnonzero(whole > 14) + 1)
    share = 1 - 9 * distances(averages[:, :2], COVARIANCE[:2, :2]) / whole
    assert abs(result.contributions["c"]) == approx(share, abs=1e-12)
    last = result.signals[-1]
    assert (last.variables, last.contributions) == (("c",), approx([-share[-1]]))
    assert "mostly in c" in result.summary()
    assert result.warnings == []
    chart, shares = result.plot().figure.axes
    assert "c" in [text.get_text() for text in chart.texts]
    assert [label.get_text() for label in shares.get_yticklabels()] == ["a", "b", "c"]


def test_the_mcusum_is_crosiers():
    total, lengths = np.zeros(3), []
    for row in ROWS - MEAN:
        length = distances((total := total + row)[None])[0] ** 0.5
        total = total * max(1 - 0.5 / length, 0)
        lengths.append(max(length - 0.5, 0))
    result = spc.monitor(spc.Mcusum(0.5, 7), ROWS, **GIVEN)
    assert result.statistics["MCUSUM"] == approx(lengths, abs=1e-12)


def test_a_saved_state_resumes_with_the_columns_in_any_order(tmp_path):
    whole = spc.monitor(MEWMA, frame(), baseline=60)
    assert (whole.target, whole.covariance) == (
        approx(ROWS[:60].mean(0)),
        approx(np.cov(ROWS[:60].T)),
    )
    spc.save(spc.monitor(MEWMA, frame()[:95], baseline=60).state, tmp_path / "state.json")
    state = spc.load(tmp_path / "state.json")
    rest = spc.monitor(None, frame()[["c", "a", "b"]], state=state)
    assert rest.statistics["MEWMA"] == approx(whole.statistics["MEWMA"][95:])
    assert len(spc.monitor(None, frame(), state=rest.state)) == 0
    with pytest.raises(ValueError, match="the state is for the columns a, b, c"):
        spc.monitor(None, frame().rename(columns={"a": "z"}), state=state)


def test_streams_phases_and_a_missing_value():
    table = frame(line=["x", "y", "z"] * 40)
    table.loc[3, "b"] = np.nan
    streams = spc.monitor(T2, table, by="line", **GIVEN)
    assert streams["y"].statistics["T²"] == approx(distances(ROWS[1::3] - MEAN))
    assert streams["x"].missing == [2] and np.isnan(streams["x"].statistics["T²"][1])
    phases = spc.monitor(T2, ROWS, phase=["old"] * 90 + ["new"] * 30)
    late = ROWS[90:] - ROWS[90:].mean(axis=0)
    assert phases.statistics["T²"][90:] == approx(distances(late, np.cov(late.T)))
    assert len(phases.contributions["3"]) == 120


def test_subgroups_pool_their_covariance_and_take_f_limits():
    groups = ROWS.reshape(30, 4, 3)
    pooled = np.mean([np.cov(group.T) for group in groups[:20]], axis=0)
    f = 3 * 60 / 58 * stats.f.isf(stats.chi2.sf(14, 3), 3, 58)
    for result in (
        spc.monitor(T2, groups, baseline=20),
        spc.monitor(T2, ROWS, subgroup=np.arange(120) // 4, baseline=20),
    ):
        means = groups.mean(axis=1) - ROWS[:80].mean(axis=0)
        assert result.statistics["T²"] == approx(4 * distances(means, pooled))
        assert result.limits["T²"][1] == approx([19 / 20 * f] * 20 + [21 / 20 * f] * 10)


def test_exact_limits_keep_their_chance_in_simulation():
    rows = np.random.default_rng(1).standard_normal((40_000, 9, 3))
    rows -= rows[:, :8].mean(axis=1, keepdims=True)
    inverse = np.linalg.inv(np.einsum("nij,nik->njk", rows[:, :8], rows[:, :8]) / 7)
    statistics = np.einsum("nij,njk,nik->ni", rows[:, 7:], inverse, rows[:, 7:])
    limits = exact_limits(
        stats.chi2.isf(0.1, 3), BaselineSize(3, 8, 7), 1, np.array([True, False]), False
    )
    assert (statistics > limits).mean(axis=0) == approx([0.1, 0.1], abs=0.005)


def test_the_boiler_data_give_the_published_limits(shared_data, capsys):
    flags = ["--chart", "hotelling", "--arl0", "1000", "--json"]
    assert main(["monitor", str(shared_data("boiler.csv")), *flags]) == 0
    verdict = json.loads(capsys.readouterr().out)
    assert list(verdict["exact_limits"].values()) == approx([17.41705, 70.02943], abs=5e-6)
    [signal] = verdict["signals"]
    assert (signal["sample"], signal["value"]) == approx((9, 17.575), abs=5e-4)


def test_a_short_baseline_is_said_to_lower_the_arl():
    assert "far too high" in " ".join(spc.monitor(MEWMA, ROWS, baseline=20).warnings)
    long = np.random.default_rng(2).multivariate_normal(MEAN, COVARIANCE, 1500)
    assert "far too high" not in " ".join(spc.monitor(MEWMA, long, baseline="all").warnings)
    exact = spc.arl(MEWMA, spc.MultivariateNormal(3))
    assert samples_between_alarms(MEWMA, BaselineSize(3, 10**9, 10**9), 1, 1000) == approx(
        exact, rel=0.1
    )


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (lambda: frame(total=ROWS[:, 0] + ROWS[:, 2]), {}, "'a', 'c', 'total' are linearly"),
        (lambda: frame(b=0.1), {}, "no spread in column 'b'"),
        (frame, {"baseline": 4}, "too short for 3 variables: it has 4 complete rows.* at least 5"),
        (frame, {"guarantee": 0.9}, "guarantee is for a chart of one statistic"),
        (frame, {"target": [1, 2]}, "target must be 3 numbers"),
        (frame, {"covariance": np.triu(COVARIANCE)}, "symmetric, but is not for 'a' and 'b'"),
        (frame, {"covariance": 2 - np.eye(3)}, "not positive definite"),
        (frame, {"baseline": None}, "needs the mean as target= and covariance="),
    ],
)
def test_refusals_name_the_cause(data, settings, message):
    data = data()
    with pytest.raises(ValueError, match=message):
        spc.monitor(MEWMA, data, value=list(data), **({"baseline": 50} | settings))


def test_a_joint_chart_shows_the_mean_and_the_variance_in_the_datas_units():
    groups = np.random.default_rng(3).normal(20, 2, (30, 5))
    groups[10, 0], groups[25] = np.nan, [20, 30, 25, 35, 15]
    pair = spc.Joint(spc.Shewhart(3), spc.Shewhart(4, sided="upper", center=0, scale=1))
    result = spc.monitor(pair, groups, target=20, sigma=2)
    variances = np.nanvar(groups, axis=1, ddof=1)
    variances[10] = stats.chi2.ppf(stats.chi2.cdf(3 * variances[10] / 4, 3), 4)
    assert result.statistics["variance"] == approx(variances)
    assert result.limits["variance"] == (None, 16)
    assert [one.statistic for one in result.signals if one.sample == 26] == ["value", "variance"]
    assert result.arl0 == approx(1 / (1 - (1 - 2 * stats.norm.sf(3)) * stats.chi2.cdf(16, 4)))
    assert "for the pair" in " ".join(result.summary().split())
    with pytest.raises(ValueError, match="needs subgroups"):
        spc.monitor(pair, groups[:, 0], target=20, sigma=2)


def test_individuals_signal_on_the_moving_range_across_a_saved_state():
    chart, given = spc.Individuals(3, 3.686), {"target": 10, "sigma": 2}
    first = spc.monitor(chart, [15, 11, 14.5], **given)
    assert first.statistics["moving range"] == approx([np.nan, 4, 3.5], nan_ok=True)
    assert first.in_control and first.arl0 == approx(105.350157)
    [signal] = spc.monitor(None, [6.5], state=first.state).signals
    assert (signal.statistic, signal.value, signal.limit) == ("moving range", 8, approx(7.372))
