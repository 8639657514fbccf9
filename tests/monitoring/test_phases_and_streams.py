"""Streams, phases, baselines and states, together."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxspc as spc
from jaxspc.charts.dynamics import Dynamics, Track
from jaxspc.monitoring.scan import Stream, scan

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CUSUM = spc.Cusum(0.5, 5, sided="two")
RELEASED = Path(__file__).parents[1] / "fixtures" / "released"
WEIGHTS = np.loadtxt(
    Path(__file__).parents[2] / "docs/sample.csv", delimiter=",", skiprows=1, usecols=1
)
X = np.random.default_rng(5).normal(np.repeat([0, 2, 10, 7], [30, 10, 30, 10]))
PHASE = np.repeat(["old", "new"], 40)


def reloaded(state, folder):
    spc.save(state, folder / "state.json")
    return spc.load(folder / "state.json")


@pytest.mark.parametrize("span", ["41-70", (41, 70), range(41, 71)])
def test_a_baseline_anywhere(span):
    result = spc.monitor(CUSUM, X, baseline=span, exclude=[45, 46])
    kept = np.delete(X[40:70], [4, 5])
    assert result.target == approx(kept.mean())
    assert result.sigma == approx(np.abs(np.diff(kept)).mean() * np.sqrt(np.pi) / 2)
    assert (len(result), result.excluded, result.baseline_samples) == (80, [45, 46], 28)
    assert result.table()["baseline"][[39, 40, 44]].tolist() == ["", "yes", "excluded"]


def test_phases_equal_each_alone_and_resume(tmp_path):
    whole = spc.monitor(CUSUM, X, phase=PHASE, baseline=25)
    old, new = (spc.monitor(CUSUM, part, baseline=25) for part in (X[:40], X[40:]))
    assert [part.target for part in whole.phases] == [old.target, new.target]
    expected = [s.sample for s in old.signals] + [s.sample + 40 for s in new.signals]
    assert [s.sample for s in whole.signals] == expected
    assert whole.limits["upper"][1][[39, 40]] == approx([5 * old.sigma, 5 * new.sigma])
    for cut in (33, 40, 70):
        head = spc.monitor(CUSUM, X[:cut], phase=PHASE[:cut], baseline=25)
        rest = spc.monitor(CUSUM, X[cut:], phase=PHASE[cut:], state=reloaded(head.state, tmp_path))
        assert head.signals + rest.signals == whole.signals


def test_each_stream_and_phase_gets_its_own_rate(tmp_path):
    rates = np.repeat([2, 20, 5, 50], 40)
    frame = pd.DataFrame(
        {
            "ward": np.repeat(["A", "B"], 80),
            "era": np.tile(PHASE, 2),
            "cases": np.random.default_rng(0).poisson(rates),
        }
    )
    many = spc.monitor(spc.Shewhart(3), frame, by="ward", phase="era", process="poisson")
    means = frame["cases"].to_numpy().reshape(4, 40).mean(axis=1)
    assert [part.target for one in many.values() for part in one.phases] == approx(means)
    table = pd.DataFrame(many.table())
    assert table["value upper limit"].to_numpy() == approx(np.repeat(means + 3 * means**0.5, 40))
    assert table["stream"].tolist() == frame["ward"].tolist()
    later = spc.monitor(None, {"A": [45], "B": [45]}, state=reloaded(many.state, tmp_path))
    assert later.signalled == ["A"]


def test_a_new_stream_joins_a_state():
    state = spc.monitor(CUSUM, {"a": X[:30]}, baseline=20).state
    later = spc.monitor(CUSUM, {"a": X[30:40], "b": X[40:]}, state=state)
    assert (later["a"].offset, later["b"].offset) == (30, 0)
    assert later["b"].target == approx(X[40:60].mean())


def test_streams_named_by_dates_can_be_saved(tmp_path):
    data = {pd.Timestamp("2026-01-01"): X[:5], np.int64(3): X[:5]}
    state = reloaded(spc.monitor(CUSUM, data, target=0, sigma=1).state, tmp_path)
    later = spc.monitor(CUSUM, {name: [0.5] for name in data}, state=state)
    assert [one.offset for one in later.values()] == [5, 5]
    assert len(later.state.names) == 2


def test_a_guaranteed_state_of_version_1_accepts_the_chart_that_made_it():
    state = spc.load(RELEASED / "state_guaranteed.json")
    for chart in (CUSUM, state.chart, None):
        first = spc.monitor(chart, WEIGHTS[45:], state=state).signals[0]
        assert (first.sample, first.value) == (56, approx(22.208148871332313))
    assert spc.monitor(CUSUM, WEIGHTS[45:], state=state, baseline=40, guarantee=0.9).signals
    with pytest.raises(ValueError, match="saved with chart"):
        spc.monitor(CUSUM.replace(h=4), WEIGHTS[45:], state=state)


def test_streams_of_version_1_continue():
    data = {"a": WEIGHTS[45:], "b": 1000 - WEIGHTS[45:]}
    later = spc.monitor(CUSUM, data, state=spc.load(RELEASED / "states.json"))
    firsts = [(one.signals[0].sample, one.signals[0].side) for one in later.values()]
    assert firsts == [(51, "upper"), (51, "lower")]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"baseline": "70-90"}, "at most the 80 samples"),
        ({"baseline": "30-20"}, "end after it begins"),
        ({"baseline": 20, "exclude": [0]}, "from 1 to 80"),
        ({"baseline": 20, "exclude": "1-99999999999"}, "at most 1,000,000"),
        ({"baseline": 3, "exclude": "1-2"}, "at least 2 samples"),
        ({"target": 0, "sigma": 1, "exclude": [3]}, "none is estimated"),
        ({"phase": ["a"] * 79 + ["b"]}, "phase 'b': .*at least 2"),
        ({"process": "poison"}, "poisson, binomial"),
        ({"process": "poisson"}, "impossible"),
    ],
    ids=range(9),
)
def test_what_cannot_be_done_is_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        spc.monitor(CUSUM, X, **settings)


def test_too_many_phases_are_refused():
    with pytest.raises(ValueError, match="at most 1,000 phases"):
        spc.monitor(CUSUM, np.zeros(2000), phase=np.arange(2000) % 2, target=0, sigma=1)


def simulated_arl(chart, draw, runs=4000):
    upper, lower, lengths = np.zeros(runs), np.zeros(runs), []
    for sample in range(1, 10**5):
        x = draw(len(upper))
        upper = np.maximum(upper + x - chart.k_upper, 0)
        lower = np.maximum(lower + chart.k_lower - x, 0)
        going = (upper <= chart.h_upper + 1e-9) & (lower <= chart.h_lower + 1e-9)
        lengths += [sample] * np.count_nonzero(~going)
        if not (upper := upper[going]).size:
            break
        lower = lower[going]
    return np.mean(lengths), np.std(lengths) / np.sqrt(runs)


@pytest.mark.parametrize("name", ["exponential", pytest.param("poisson", marks=pytest.mark.slow)])
def test_counts_and_times_get_cusums_for_a_doubling_and_a_halving(name):
    result = spc.monitor(None, [3, 5] * 15, process=name)
    high = 8 * np.log(2) if name == "exponential" else 4 / np.log(2)
    assert (result.chart.k_upper, result.chart.k_lower) == approx((high, high / 2), abs=0.005)
    draw = getattr(np.random.default_rng(0), name)
    mean, error = simulated_arl(result.chart, lambda count: draw(4, count))
    assert result.arl0 == approx(mean, abs=3.5 * error)
    assert 369.99 < result.arl0 < 400


class Resultant(spc.Chart):
    """The length of a running total of vectors."""

    h: float = spc.parameter(above=0)

    def recursion(chart):
        class Total(Dynamics):
            def initial(self):
                return 0.0

            def step(self, state, x, sample):
                return state + x

            def tracks(self, state, sample):
                square = (state**2).sum(axis=0) if np.ndim(state) else state
                return (Track("length", square**0.5, None, chart.h),)

        return Total()


def test_the_scan_takes_vectors_and_resumes():
    x, ones = X.reshape(-1, 2), np.ones(40)
    [head] = scan(Resultant(9.0), [Stream(x[:25], ones[:25], 0, ())], False, 1.0)
    [rest] = scan(Resultant(9.0), [Stream(x[25:], ones[25:], 25, head.memory)], False, 1.0)
    assert rest.traces[0].value == approx(np.linalg.norm(x.cumsum(axis=0), axis=1)[25:])
