import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxspc as spc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CUSUM = spc.Cusum(0.5, 5, sided="two")
UNIT = {"target": 0, "sigma": 1}
Z = np.random.default_rng(3).normal(np.repeat([0, 1.5, 0, -1.5], [60, 20, 100, 20]))


def signalled(result):
    return [(signal.sample, signal.side) for signal in result.signals]


def tabular(x, target, slack, limit, restart=False):
    """The textbook's table, in the data's units."""
    sums, counts, found = {1: 0.0, -1: 0.0}, {1: 0, -1: 0}, []
    for sample, value in enumerate(x, 1):
        for sign, side in ((1, "upper"), (-1, "lower")):
            sums[sign] = max(0.0, sums[sign] + sign * (value - target) - slack)
            counts[sign] = counts[sign] + 1 if sums[sign] else 0
            if sums[sign] > limit:
                mean = target + sign * (slack + sums[sign] / counts[sign])
                found.append((sample, side, sample - counts[sign] + 1, sums[sign], mean))
        if restart and found and found[-1][0] == sample:
            sums, counts = {1: 0.0, -1: 0.0}, {1: 0, -1: 0}
    return found


def test_montgomery_table_9_1(shared_data):
    values = pd.read_csv(shared_data("montgomery_9_1.csv"))["value"]
    first = spc.monitor(CUSUM, values, target=10, sigma=1).signals[0]
    assert (first.sample, first.side, first.change_start) == (29, "upper", 23)
    assert (first.value, first.estimated_mean) == pytest.approx((5.28, 11.254), abs=5e-4)


@pytest.mark.parametrize("restart", [None, True])
def test_cusum_matches_the_textbook_in_the_users_units(restart):
    x = 50 + 3 * Z
    result = spc.monitor(CUSUM, x, target=50, sigma=3, restart=restart)
    expected = tabular(x, 50, 1.5, 15, restart)
    assert {side for _, side, *_ in expected} == {"upper", "lower"}
    assert [(s.sample, s.side, s.change_start) for s in result.signals] == [e[:3] for e in expected]
    found = [(signal.value, signal.estimated_mean) for signal in result.signals]
    np.testing.assert_allclose(found, [e[3:] for e in expected])
    assert result.limits["upper"] == (None, 15)


def test_a_long_series_crosses_blocks_unharmed():
    x = np.random.default_rng(0).normal(0.3, 1, 20_000)
    found = [(s.sample, s.side, s.change_start) for s in spc.monitor(CUSUM, x, **UNIT).signals]
    assert found == [expected[:3] for expected in tabular(x, 0, 0.5, 5)]


def test_ewma_with_exact_limits_restarts_them():
    result = spc.monitor(
        spc.Ewma(0.2, 3, limits="exact"), 10 + 2 * Z, target=10, sigma=2, restart=True
    )
    average, age, expected = 10, 0, []
    for sample, value in enumerate(10 + 2 * Z, 1):
        average, age = 0.8 * average + 0.2 * value, age + 1
        width = 6 * np.sqrt(0.2 / 1.8 * (1 - 0.8 ** (2 * age)))
        assert result.statistics["EWMA"][sample - 1] == pytest.approx(average)
        assert result.limits["EWMA"][1][sample - 1] == pytest.approx(10 + width)
        if abs(average - 10) > width:
            expected.append((sample, "upper" if average > 10 else "lower"))
            average, age = 10, 0
    assert signalled(result) == expected != []
    assert result.signals[0].estimated_mean is None


class Leaky(spc.Chart):
    """A user's own chart."""

    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.Recursion(lambda y, x: 0.9 * y + x - 0.25, upper=self.h, barrier=0.0)


@pytest.mark.parametrize(
    ("chart", "dates_the_change"),
    [
        (spc.Ewma(0.2, 2.8, sided="lower", barrier=0), False),
        (spc.EwmaBand(0.2, -1, 0.9, from_first=True, early_upper=[3, 2]), False),
        (spc.Shewhart(3, runs=(2, 3, 4)), False),
        (spc.AdaptiveCusum(0.1, 0.5, 1, 1.1, sided="two"), True),
        (spc.DualCusum(0.25, 9, 1, 3), True),
        (spc.ShewhartCusum(0.5, 5, 3.9), True),
        (spc.CrosierCusum(0.5, 4.5), True),
        (spc.ShiryaevRoberts(0.5, 6, sided="two"), False),
        (Leaky(5), True),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_chart_follows_its_recursion_and_resumes(chart, dates_the_change, tmp_path):
    dynamics, expected = chart.recursion(), []
    state = dynamics.initial()
    for sample, z in enumerate(Z, 1):
        state = dynamics.step(state, z, sample)
        sides = zip(("upper", "lower"), dynamics.signals(state, sample), strict=True)
        expected += [(sample, side) for side, signals in sides if signals]
    whole = spc.monitor(chart, Z, **UNIT)
    assert signalled(whole) == expected != []
    assert (whole.signals[0].change_start is not None) == dates_the_change

    head = spc.monitor(chart, Z[:63], **UNIT)
    spc.save(head.state, tmp_path / "state.json")
    rest = spc.monitor(chart, Z[63:], state=spc.load(tmp_path / "state.json"))
    assert head.signals + rest.signals == whole.signals
    assert rest.state == whole.state


def test_crosier_dates_a_change_from_where_its_sum_changed_sign():
    [signal] = spc.monitor(spc.CrosierCusum(0.5, 4.5), [-2, 4, 4], **UNIT).signals
    assert (signal.sample, signal.change_start, signal.estimated_mean) == (3, 2, 4)


def test_one_sample_at_a_time_equals_one_pass():
    chart, x = spc.Vsi(CUSUM, 1.0), np.where(np.arange(40) % 7 == 3, np.nan, Z[50:90])
    labels = [f"lot {i}" for i in range(40)]
    whole = spc.monitor(chart, x, labels=labels, restart=True, **UNIT)
    step = spc.monitor(chart, x[:1], labels=labels[:1], restart=True, **UNIT)
    signals, times = [], [*step.times]
    for value, label in zip(x[1:], labels[1:], strict=True):
        step = spc.monitor(chart, [value], labels=[label], state=step.state)
        signals, times = signals + step.signals, [*times, *step.times]
    assert signals == whole.signals != []
    assert times == whole.times.tolist()


def test_a_state_refuses_other_settings():
    state = spc.monitor(CUSUM, Z, **UNIT).state
    with pytest.raises(ValueError, match="saved with chart"):
        spc.monitor(CUSUM.replace(h=4), Z, state=state)
    with pytest.raises(ValueError, match=r"saved with target 0\.0, got 1"):
        spc.monitor(CUSUM, Z, state=state, target=1)
    with pytest.raises(ValueError, match="leave out the baseline"):
        spc.monitor(CUSUM, Z, state=state, baseline=20)


def test_vsi_says_when_to_sample_next():
    result = spc.monitor(spc.Vsi(CUSUM, 1.0), [0, 2, -0.5, 9], restart=False, **UNIT)
    assert result.intervals.tolist() == [1.9, 0.1, 1.9, 0.1]
    assert result.times == pytest.approx([0.1, 2.0, 2.1, 4.0])
    assert result.next_interval == 0.1


@pytest.mark.parametrize(
    "wrap",
    [list, tuple, iter, jnp.array, pd.Series, pl.Series, pd.DataFrame, lambda z: z[:, None]],
)
def test_every_container_gives_the_same_signals(wrap):
    assert spc.monitor(CUSUM, wrap(Z), **UNIT).signals == spc.monitor(CUSUM, Z, **UNIT).signals


@pytest.mark.parametrize(
    "data",
    [
        [3, None, 3.5],
        np.array([3, np.nan, 3.5]),
        np.ma.array([3, -99, 3.5], mask=[0, 1, 0]),
        pd.Series([3, pd.NA, 3.5], dtype="Float64"),
        pd.Series([3, pd.NA, 3.5], dtype=object),
        pl.Series([3.0, None, 3.5]),
        [[3], [], [3.5]],
    ],
    ids=range(7),
)
def test_a_missing_value_is_skipped_and_reported(data):
    with pytest.warns(UserWarning, match="1 missing value skipped, in sample 2"):
        result = spc.monitor(CUSUM, data, **UNIT)
    assert result.missing == [2]
    assert [(s.sample, s.value, s.estimated_mean) for s in result.signals] == [(3, 5.5, 3.25)]


def test_labels_and_dates_are_kept():
    days = pd.date_range("2026-01-01", periods=3, tz="Europe/Paris")
    result = spc.monitor(CUSUM, pd.Series([0, 3, 4], days, name="weight"), **UNIT)
    assert (result.signals[0].label, result.signals[0].change_label) == (days[2], days[1])
    assert pd.DataFrame(result.table())["label"].tolist() == list(days)
    dates = pl.date_range(datetime.date(2026, 1, 1), datetime.date(2026, 1, 3), eager=True)
    result = spc.monitor(CUSUM, [0, 3, 4], labels=dates, **UNIT)
    assert result.signals[0].label == datetime.date(2026, 1, 3)
    assert pl.DataFrame(result.table())["signal"].to_list() == ["", "", "upper"]


def test_unequal_subgroups_in_every_form():
    groups = [[10, 11, 9, 10], [13], [14, 12, 15, 15], [16, 12]]
    padded = np.array([group + [np.nan] * (4 - len(group)) for group in groups])
    names = pd.Series(np.repeat(list("dcba"), [4, 1, 4, 2]))
    forms = [
        {"data": groups},
        {"data": padded},
        {"data": pl.Series(groups)},
        {"data": np.concatenate(groups), "subgroup": names},
    ]
    z = np.array([0, 3 / 2, 4 / 1, 4 / 2**0.5])
    for form in forms:
        result = spc.monitor(CUSUM, target=10, sigma=2, **form)
        assert result.values == pytest.approx([10, 13, 14, 14])
        [signal] = result.signals
        assert (signal.sample, signal.change_start) == (4, 2)
        assert signal.value / signal.limit == pytest.approx((z.sum() - 1.5) / 5)
        assert signal.estimated_mean == pytest.approx(
            np.average([13, 14, 14], weights=[1, 2, 2**0.5])
        )
    assert signal.label == "a"


def test_scattered_subgroups_are_gathered_with_a_warning():
    with pytest.warns(UserWarning, match="'b' comes back"):
        result = spc.monitor(CUSUM, [1, 5, 3, 7], subgroup=list("baba"), **UNIT)
    assert result.values == pytest.approx([2, 6])


@pytest.mark.parametrize(("target", "sigma"), [(0, 1), (10, 0.1), (74, 0.001), (1e9, 0.001)])
def test_a_sum_equal_to_h_does_not_signal(target, sigma):
    for z, expected in (([0.6] * 50, []), ([1.2, 2.3, 3.0], []), ([-5.5], []), ([-5.51], [1])):
        typed = [float(f"{target + sigma * one:.5f}") for one in z]
        result = spc.monitor(CUSUM, typed, target=target, sigma=sigma)
        assert [signal.sample for signal in result.signals] == expected


def test_data_near_1e9_give_the_signals_of_the_same_data_centred():
    groups = 0.001 * np.random.default_rng(1).normal(Z[:, None] / 2 * (Z[:, None] > 1), 1, (200, 5))
    for x in (0.001 * Z, groups):
        for far, near in (
            ({"target": 1e9, "sigma": 0.001}, {"target": 0, "sigma": 0.001}),
            ({"baseline": 50}, {"baseline": 50}),
        ):
            expected = signalled(spc.monitor(CUSUM, x, **near))
            assert signalled(spc.monitor(CUSUM, 1e9 + x, **far)) == expected != []


@pytest.mark.parametrize("count", [3, 70])
def test_many_streams_equal_each_alone(count, tmp_path):
    targets = np.arange(count)
    data = np.random.default_rng(2).normal(targets + 0.3, 1, (150, count))
    many = spc.monitor(CUSUM, data, target=targets, sigma=1, streams="columns")
    for stream in (0, count - 1):
        alone = spc.monitor(CUSUM, data[:, stream], target=stream, sigma=1)
        assert many[stream].signals == alone.signals != []
    head = spc.monitor(CUSUM, data.T[:, :90], target=targets, sigma=1, streams="rows")
    spc.save(head.state, tmp_path / "states.json")
    rest = spc.monitor(
        CUSUM, data[90:], state=spc.load(tmp_path / "states.json"), streams="columns"
    )
    assert all(head[one].signals + rest[one].signals == many[one].signals for one in many)


def test_named_streams_of_unequal_length():
    many = spc.monitor(CUSUM, {"a": [0, 0], "b": [1, 9, 1]}, target={"a": 0, "b": 1}, sigma=1)
    assert many.signalled == ["b"]
    assert "b: Out of control" in many.summary()
    assert spc.monitor(CUSUM, {"b": [1]}, state=many.state).state.names == ("a", "b")
    with pytest.raises(ValueError, match=r"stream 'a': .*no spread"):
        spc.monitor(CUSUM, pd.DataFrame({"a": [1, 1, 1]}), baseline=3, streams="columns")


def test_counts_are_charted_as_they_are():
    result = spc.monitor(spc.Cusum(5, 8), [4, 9, 9, 6], process=spc.Poisson(4))
    assert result.statistics["upper"].tolist() == [0, 4, 8, 9]
    assert [(s.sample, s.change_start, s.estimated_mean) for s in result.signals] == [(4, 2, 8)]
    # The chain on 0 to 8, written out.
    from scipy.stats import poisson

    states = np.arange(9)
    moves = poisson.pmf(states - states[:, None] + 5, 4)
    moves[:, 0] = poisson.cdf(5 - states, 4)
    assert result.arl0 == pytest.approx(np.linalg.solve(np.eye(9) - moves, np.ones(9))[0])


def test_a_shewhart_chart_takes_its_centre_from_the_process():
    result = spc.monitor(spc.Shewhart(3), [10, 20, 0], process=spc.Binomial(100, 0.1))
    assert result.limits["value"] == pytest.approx((1, 19))
    assert signalled(result) == [(2, "upper"), (3, "lower")]
    times = spc.monitor(spc.Shewhart(3), [1, 8.1], process=spc.Exponential(2))
    assert signalled(times) == [(2, "upper")]
    assert times.arl0 == pytest.approx(np.exp(4))


def test_a_variance_chart_takes_subgroups_however_small_their_spread():
    groups = 1e-7 * np.array([[1, 2, 3], [0, 5, 10], [1, np.nan, 90]])
    result = spc.monitor(spc.Shewhart(3), groups, process=spc.SampleVariance(2, 1e-7))
    np.testing.assert_allclose(result.values, [1e-14, 25e-14, np.nan])
    assert (signalled(result), result.missing) == ([(2, "upper")], [3])


@pytest.mark.parametrize(
    ("data", "settings", "cause"),
    [
        ([1, -2], {"process": spc.Poisson(4)}, "sample 2: -2 is impossible"),
        ([1.5], {"process": spc.Poisson(4)}, r"sample 1: 1\.5 is .* whole number"),
        ([11], {"process": spc.Binomial(10, 0.1)}, "from 0 to 10"),
        ([-1], {"process": spc.Exponential()}, "at least 0"),
        ([[1, 2]], {"process": spc.Poisson(4)}, "one value a sample"),
        ([[1, 2]], {"process": spc.SampleVariance(4)}, "has 2 values.*needs 5"),
        ([1], {"process": spc.Poisson(4), **UNIT}, "charted as they are"),
        ([1], {"process": spc.Normal(10, 2), **UNIT}, "charted as they are"),
        (Z, {"process": spc.StudentT(5), "baseline": 20}, "sigma of normal data"),
        ([1], {}, "needs target= and sigma="),
        ([1], {"target": 0, "sigma": 0}, "sigma must be a finite number above 0"),
        ([1], {"target": np.nan, "sigma": 1}, "target must be a finite number"),
        ([], UNIT, "at least one value"),
        ([None], UNIT, "every value is missing"),
        ([1, "2"], UNIT, "'2' in sample 2"),
        ([1, np.inf], UNIT, "sample 2 is inf"),
        ([1e308], UNIT, "sample 1: 1e.308 is too far"),
        (np.zeros((2, 2, 2)), UNIT, "streams="),
        ([1, 2], {"labels": ["a"], **UNIT}, "each of the 2 samples"),
        ([1, 2], {"subgroup": ["a", None], **UNIT}, "subgroup of value 2 is missing"),
        ([1, 2], {"baseline": 3}, "at most the 2 samples"),
        ([1, 2], {"guarantee": 0.9, **UNIT}, "needs a baseline"),
    ],
    ids=range(22),
)
def test_impossible_input_is_named(data, settings, cause):
    with pytest.raises(ValueError, match=cause):
        spc.monitor(CUSUM, data, **settings)


def test_a_chart_must_be_single_and_complete():
    with pytest.raises(ValueError, match="needs a value for h"):
        spc.monitor(spc.Cusum(0.5), Z, **UNIT)
    with pytest.raises(ValueError, match="batch of shape"):
        spc.monitor(spc.Cusum(0.5, [4, 5]), Z, **UNIT)


def test_a_chart_with_no_exact_arl_still_gives_a_verdict():
    summary = spc.monitor(spc.ShiryaevRoberts(0.5, 6, sided="two"), Z, **UNIT).summary()
    assert "Out of control" in summary
    assert "not computed" in summary
