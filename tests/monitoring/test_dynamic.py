"""Limits set sample by sample, checked by simulating the statistic itself."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from tests.closeness import approx

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RISKS = np.random.default_rng(0).beta(1.2, 12, 120).round(2) + 0.01
OUTCOMES = (np.random.default_rng(1).random(120) < 2 * RISKS) * 1.0
PATHS = 100_000


def require_chances_hold(result, arl0, start, step):
    """`step(state, sample, random)` gives the next state, and which paths signal."""
    random, state = np.random.default_rng(2), np.tile(start, (PATHS, 1))
    signals, expected = [], []
    for sample, chance in enumerate(result.false_alarm_chances):
        state, signalled = step(state, sample, random)
        signals.append(signalled.sum())
        expected.append(chance * len(state))
        state = state[~signalled]
    signals, expected = np.array(signals), np.array(expected)
    assert np.all(result.false_alarm_chances <= 1 / arl0 * (1 + 1e-9))
    assert np.all(signals <= expected + 4.5 * np.sqrt(expected + 1))
    assert signals.sum() == approx(expected.sum(), rel=0.03)


@pytest.mark.parametrize(("ratio", "side", "nearness"), [(2, "upper", 0.9), (0.5, "lower", 0.5)])
def test_risks(ratio, side, nearness):
    result = spc.monitor(spc.RiskAdjustedCusum(ratio), OUTCOMES, risk=RISKS, arl0=100, dynamic=True)

    def step(sums, sample, random):
        died = random.random(sums.shape) < RISKS[sample]
        sums = np.maximum(sums + died * np.log(ratio) - np.log1p((ratio - 1) * RISKS[sample]), 0)
        return sums, sums[:, 0] > result.limits[side][1][sample]

    require_chances_hold(result, 100, [0.0], step)
    assert 100 * result.false_alarm_chances[60:].mean() > nearness


def test_a_normal_ewma():
    values = np.random.default_rng(3).normal(10, 2, 40)
    result = spc.monitor(spc.Ewma(0.1), values, target=10, sigma=2, arl0=100, dynamic=True)
    lower, upper = result.limits["EWMA"]
    assert upper[0] - 10 == approx(0.1 * 2 * stats.norm.isf(0.005), rel=1e-4)
    assert 10 - lower == approx(upper - 10, rel=1e-3)
    assert result.false_alarm_chances == approx(np.full(40, 0.01))
    fixed = spc.monitor(spc.Ewma(0.1, 3), values, target=10, sigma=2)
    assert result.statistics["EWMA"] == approx(fixed.statistics["EWMA"], rel=1e-12)

    def step(means, sample, random):
        means = 0.9 * means + 0.1 * random.normal(10, 2, means.shape)
        return means, ((means > upper[sample]) | (means < lower[sample]))[:, 0]

    require_chances_hold(result, 100, [10.0], step)


def test_a_two_sided_cusum_on_counts():
    chart = spc.Cusum(1, sided="two", center=4)
    result = spc.monitor(chart, np.full(30, 4), process=spc.Poisson(4), arl0=50, dynamic=True)
    limits = np.transpose([result.limits[side][1] for side in ("upper", "lower")])

    def step(sums, sample, random):
        sums = np.maximum(sums + (random.poisson(4, (len(sums), 1)) - 4) * [1, -1] - 1, 0)
        return sums, (sums > limits[sample]).any(axis=1)

    require_chances_hold(result, 50, [0.0, 0.0], step)


def test_a_shewhart_chart_gets_probability_limits():
    result = spc.monitor(spc.Shewhart(), [1, 9], process=spc.Exponential(2), arl0=100, dynamic=True)
    assert np.ravel(result.limits["value"]) == approx(
        np.repeat(stats.expon(scale=2).ppf([0.005, 0.995]), 2), rel=1e-3
    )


@pytest.mark.parametrize("restart", [False, True])
def test_it_continues_from_a_saved_state(restart, tmp_path):
    outcomes = np.where(np.arange(120) == 70, np.nan, OUTCOMES)
    settings = {"arl0": 30, "dynamic": True, "restart": restart}
    whole = spc.monitor(None, outcomes, risk=RISKS, **settings)
    first = spc.monitor(None, outcomes[:50], risk=RISKS[:50], **settings)
    spc.save(first.state, tmp_path / "state.json")
    rest = spc.monitor(
        None, outcomes[50:], risk=RISKS[50:], state=spc.load(tmp_path / "state.json")
    )
    np.testing.assert_array_equal(rest.limits["upper"][1], whole.limits["upper"][1][50:])
    assert rest.signals
    assert first.signals + rest.signals == whole.signals
    if restart:
        after = whole.signals[0].sample
        fresh = spc.monitor(None, outcomes[after:], risk=RISKS[after:], **settings)
        assert whole.limits["upper"][1][after] == fresh.limits["upper"][1][0]


def test_refusals():
    given = {"target": 0, "sigma": 1}
    with pytest.raises(ValueError, match="a CUSUM, an EWMA or a Shewhart chart"):
        spc.monitor(spc.Shewhart(runs=(2,)), [1, 2], dynamic=True, **given)
    with pytest.raises(ValueError, match="does not go with dynamic"):
        spc.monitor(None, [1, 2, 4], baseline=3, dynamic=True, guarantee=0.9)
    state = spc.monitor(None, [1, 2], dynamic=True, **given).state
    with pytest.raises(ValueError, match="saved with arl0 370, got 100"):
        spc.monitor(None, [1], state=state, arl0=100)
    with pytest.raises(ValueError, match="saved with dynamic True"):
        spc.monitor(None, [1], state=state, dynamic=False)
    with pytest.raises(ValueError, match="damaged"):
        spc.monitor(None, [1], state=dataclasses.replace(state, memory=state.memory[:-1]))
