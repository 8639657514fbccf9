"""Counts with trials or an exposure."""

import csv
import json

import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from jaxspc.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHEWHART = spc.Shewhart(3)
RANDOM = np.random.default_rng(3)
TRIALS = RANDOM.integers(20, 120, 40)
EVENTS = RANDOM.binomial(TRIALS, np.where(np.arange(40) < 28, 0.1, 0.22))


def columns(path):
    with open(path) as stream:
        rows = list(csv.DictReader(stream))
    return lambda name, kind=float: [kind(row[name]) for row in rows]


def test_published_p_chart(shared_data):
    juice = columns(shared_data("orangejuice.csv"))
    for exclude, expected in [
        (None, (0.2313333, 0.05242755, 0.4102391)),
        ([15, 23], (0.215, 0.04070284, 0.3892972)),
    ]:
        found = spc.monitor(
            SHEWHART, juice("D"), out_of=juice("size"), baseline=30, exclude=exclude
        )
        assert (found.target, *found.limits["value"]) == pytest.approx(expected, abs=1e-7)


def test_published_u_charts(shared_data):
    cloth = columns(shared_data("dyedcloth.csv"))
    found = spc.monitor(SHEWHART, cloth("x"), exposure=cloth("size"))
    first = found.target, *(limit[0] for limit in found.limits["value"])
    assert first == pytest.approx((1.42326, 0.291474, 2.55504), abs=1e-5)
    assert found.in_control
    table = columns(shared_data("hospital_infections.csv"))
    groups = {"by": table("infection", str), "subgroup": table("month", str)}
    found = spc.monitor(SHEWHART, table("n"), exposure=table("days"), **groups)
    rates = [found[name].target for name in ("BAC", "CDI", "UTI")]
    assert rates == pytest.approx([0.00081276857, 0.00061217368, 0.00422402001], rel=1e-7)
    assert found.in_control


def test_the_arl_of_a_p_chart_is_that_of_its_sizes():
    counts, trials = np.arange(121)[:, None], TRIALS
    beyond = abs(counts - 0.1 * trials) > 3 * np.sqrt(0.09 * trials) + 1e-9
    chance = (stats.binom.pmf(counts, trials, 0.1) * beyond).sum(axis=0).mean()
    found = spc.monitor(SHEWHART, EVENTS, out_of=trials, target=0.1)
    assert found.arl0 == pytest.approx(1 / chance, rel=1e-9)
    assert (
        500 <= spc.monitor(spc.Shewhart(), EVENTS, out_of=trials, target=0.1, arl0=500).arl0 < 550
    )


@pytest.mark.slow
@pytest.mark.parametrize("role", ["out_of", "exposure"])
def test_a_cusum_with_k_and_h_sums_counts_standardised_by_their_sizes(role):
    variance, random = 0.09 if role == "out_of" else 0.1, np.random.default_rng(0)

    def step(total, counts, sizes):
        return np.maximum(total + (counts - 0.1 * sizes) / np.sqrt(variance * sizes) - 0.5, 0)

    found = spc.monitor(spc.Cusum(0.5, 3), EVENTS, target=0.1, **{role: TRIALS})
    total, sums = 0.0, []
    for counts, size in zip(EVENTS, TRIALS, strict=True):
        sums.append(total := step(total, counts, size))
    assert 3 * found.statistics["upper"] / found.limits["upper"][1] == pytest.approx(sums)
    assert [one.sample - 1 for one in found.signals] == list(np.flatnonzero(np.greater(sums, 3)))

    totals, steps, runs = np.zeros(20_000), 0, 20_000
    while totals.size:
        sizes, steps = random.choice(TRIALS, totals.size), steps + totals.size
        counts = random.binomial(sizes, 0.1) if role == "out_of" else random.poisson(0.1 * sizes)
        totals = step(totals, counts, sizes)
        totals = totals[totals <= 3]
    # A run length's standard deviation is below its mean.
    assert found.arl0 == pytest.approx(steps / runs, rel=4 / runs**0.5)


def test_laney_widens_the_limits_by_the_moving_range():
    counts = np.random.default_rng(0).negative_binomial(8, 8 / (8 + TRIALS))
    assert "process='laney'" in " ".join(spc.monitor(SHEWHART, counts, exposure=TRIALS).warnings)
    found = spc.monitor(SHEWHART, counts, exposure=TRIALS, process="laney")
    rate = counts.sum() / TRIALS.sum()
    sd = np.sqrt(rate / TRIALS)
    factor = abs(np.diff((counts / TRIALS - rate) / sd)).mean() / 1.128379
    assert found.limits["value"][1] == pytest.approx(rate + 3 * factor * sd, rel=1e-6)
    assert found.in_control


def test_scores_are_log_likelihood_ratios():
    exposure = TRIALS / 7
    for process, law in [
        (spc.Poisson(0.7), stats.poisson),
        (spc.NegativeBinomial(0.7, 5), lambda mean: stats.nbinom(5, 5 / (5 + mean))),
    ]:
        found = spc.monitor(
            spc.Cusum(h=9), EVENTS, exposure=exposure, process=process, change_to=1.4
        )
        total, sums = 0.0, []
        for score in law(1.4 * exposure).logpmf(EVENTS) - law(0.7 * exposure).logpmf(EVENTS):
            sums.append(total := max(total + score, 0))
        own = found.statistics["upper"]
        assert own / own[-1] == pytest.approx(np.array(sums) / sums[-1])


@pytest.mark.slow
def test_the_designed_pair_keeps_its_arl_in_simulation():
    found = spc.monitor(None, EVENTS, out_of=TRIALS, target=0.1, arl0=100)
    chart, random = found.chart, np.random.default_rng(0)
    ratios, limits = np.array([[2], [0.5]]), np.array([[chart.h_upper], [chart.h_lower]])
    sums, samples = np.zeros((2, runs := 100_000)), 0
    while count := sums.shape[1]:
        trials = random.choice(TRIALS, count)
        scores = random.binomial(trials, 0.1) * np.log(ratios) - trials * np.log(0.9 + 0.1 * ratios)
        sums = np.maximum(sums + scores / np.log(2), 0)
        sums, samples = sums[:, (sums <= limits).all(axis=0)], samples + count
    assert 100 <= found.arl0 < 102
    assert samples / runs == pytest.approx(found.arl0, rel=3 / runs**0.5)
    first = found.signals[0]
    since = slice(first.change_start - 1, first.sample)
    assert first.estimated_mean == pytest.approx(EVENTS[since].sum() / TRIALS[since].sum())


@pytest.mark.parametrize(
    ("chart", "settings"),
    [
        (SHEWHART, {"process": "laney"}),
        (spc.Cusum(h=6), {"change_to": 0.2}),
        (None, {"change_to": 0.2, "dynamic": True}),
    ],
)
def test_a_saved_state_gives_the_signals_of_one_pass(chart, settings, tmp_path):
    settings = settings | {"baseline": 25}
    whole = spc.monitor(chart, EVENTS, out_of=TRIALS, **settings)
    early = spc.monitor(chart, EVENTS[:30], out_of=TRIALS[:30], **settings)
    spc.save(early.state, tmp_path / "state.json")
    state = spc.load(tmp_path / "state.json")
    for again, more in [(None, {}), (chart, settings)]:
        later = spc.monitor(again, EVENTS[30:], out_of=TRIALS[30:], state=state, **more)
        assert early.signals + later.signals == whole.signals != []
    with pytest.raises(ValueError, match="give out_of="):
        spc.monitor(None, EVENTS[30:], state=state)


def test_each_phase_and_stream_has_its_own_rate():
    found = spc.monitor(SHEWHART, EVENTS, out_of=TRIALS, phase=np.arange(40) // 28)
    rates = [EVENTS[part].sum() / TRIALS[part].sum() for part in (slice(28), slice(28, 40))]
    assert [part.target for part in found.phases] == pytest.approx(rates)
    wards = ["A"] * 40 + ["B"] * 3
    found = spc.monitor(SHEWHART, [*EVENTS, 0, 0, 0], out_of=[*TRIALS, 5, 5, 5], by=wards)
    assert (list(found), list(found.refused)) == (["A"], ["B"])
    assert "1 more could not be charted" in found.summary()
    assert "holds no event" in found.warnings[0]


@pytest.mark.parametrize(
    ("counts", "sizes", "message"),
    [
        ([1, 9, 1], {"out_of": [5, 8, 5]}, "more events than trials: 9 out of 8"),
        ([1, 1, 1], {"out_of": [5, 2.5, 5]}, "the trials must be a whole number"),
        ([1, 1, 1], {"exposure": [5, -2, 5], "subgroup": [1, 1, 2]}, "an exposure must be"),
        ([1, 1, 1], {"exposure": [5, 0, 5]}, "a count of 1 needs an exposure"),
        ([1, 0.5, 1], {"exposure": [5, 2, 5]}, "a count must be a whole number"),
    ],
)
def test_bad_input_is_refused_by_its_place(counts, sizes, message):
    with pytest.raises(ValueError, match=f"sample 2.*{message}"):
        spc.monitor(SHEWHART, counts, **sizes)


def test_a_sample_without_trials_is_missing():
    found = spc.monitor(SHEWHART, [1, 0, 3, 2, None], out_of=[10, 0, 10, None, 50])
    assert (found.missing, found.target) == ([2, 4, 5], 0.2)
    assert any("too few events" in text for text in found.warnings)
    summed = spc.monitor(SHEWHART, [1, None, 3, 2], out_of=[10] * 4, subgroup=[1, 1, 2, 2])
    assert summed.values.tolist() == [0.1, 0.25]


def test_the_command_takes_sizes_and_names_a_bad_row(tmp_path, capsys):
    rows = [f"{events},{trials}" for events, trials in zip(EVENTS, TRIALS, strict=True)]
    (path := tmp_path / "falls.csv").write_text("\n".join(["events,patients", *rows]))
    command = ["monitor", str(path), "--out-of", "patients", "--chart", "shewhart", "--limit", "3"]
    assert main([*command, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["target"] == pytest.approx(EVENTS.sum() / TRIALS.sum())
    assert found["limits"]["value"]["varies"]
    path.write_text("\n".join(["events,patients", *rows, "7,5"]))
    assert main(command) == 2
    assert "row 42: there are more events than trials" in capsys.readouterr().err
