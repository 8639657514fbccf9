import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxspc as spc


def test_a_chart_for_rare_events():
    # The least objective on a grid of k in steps of 1e-5 is 1676.
    process = spc.Binomial(1, 0.001)
    best = spc.design(spc.Cusum(), 20_000, [0.003], process=process)
    assert best.objective == approx(1676, rel=0.01)
    assert spc.arl(best.chart, process) >= 20_000


@pytest.mark.slow
def test_a_chart_for_a_fall_in_rare_events():
    process, rates = spc.Poisson(0.01), [0.002, 0.005]
    best = spc.design(spc.Cusum(sided="lower", center=0.01), 2000, rates, process=process)
    known = spc.Cusum(0.004, 1.914, sided="lower", center=0.01)
    assert spc.arl(best.chart, process) >= 2000
    assert best.objective <= spc.arl(known, spc.Poisson(rates)).mean()


@pytest.mark.slow
def test_a_rise_in_the_chance_of_an_event_needs_a_lower_chart_of_gaps():
    process = spc.Geometric(0.2)
    with pytest.raises(ValueError, match="must give values of p below"):
        spc.design(spc.Cusum(), 200, [0.4], process=process)
    chart = spc.Cusum(sided="lower", center=4)
    others = spc.calibrate(chart.replace(k=np.linspace(1, 2.2, 25)), 200, process=process)
    least = spc.arl(others, spc.Geometric(0.4)).min()
    assert spc.design(chart, 200, [0.4], process=process).objective <= 1.01 * least


def test_a_shewhart_chart_that_could_never_signal_is_refused():
    with pytest.raises(ValueError, match=f"largest finite in-control ARL is {np.exp(2):.6g},"):
        spc.calibrate(spc.Shewhart(sided="lower"), 370, process=spc.Poisson(2))
    largest = 1 / stats.binom.pmf(3, 3, 0.5)
    with pytest.raises(ValueError, match=f"largest finite in-control ARL is {largest:.6g},"):
        spc.calibrate(spc.Shewhart(sided="upper"), 370, process=spc.Binomial(3, 0.5))


@pytest.mark.slow
def test_a_sum_that_can_never_rise_is_refused():
    with pytest.raises(ValueError, match="it can never signal, at any h"):
        spc.calibrate(spc.Cusum(3, sided="lower", center=2), 370, process=spc.Poisson(2))


class OwnCusum(spc.Chart):
    k: float = spc.parameter(at_least=0)
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.Recursion(lambda c, x: c + x - self.k, upper=self.h, barrier=0.0)


@pytest.mark.slow
def test_a_hand_written_sum_gets_what_ours_gets():
    process, shifted = spc.Poisson(4), spc.Poisson(6)
    for verb in (
        lambda kind: spc.arl(kind(5.0, 8.0), process),
        lambda kind: spc.arl(kind(5.0, 8.0), shifted, start="steady", in_control=process),
        lambda kind: spc.delay(kind(5.0, 8.0), shifted, at=5, in_control=process),
        lambda kind: spc.run_length(kind(5.0, 8.0), process).cdf(100),
        lambda kind: spc.calibrate(kind(5.0), 370, process=process).h,
        lambda kind: spc.design(kind(), 370, [6.0], process=process).objective,
    ):
        assert verb(OwnCusum) == approx(float(verb(spc.Cusum)), rel=1e-9)


def test_a_limit_is_not_rounded_to_just_short_of_its_step():
    # P(X > 9) is 1 / 123 and P(X > 10) is 1 / 352. The step lies at a limit of 3 + 2e-10.
    chart = spc.Shewhart(sided="upper", center=4, scale=6 / (3 + 2e-10))
    chart = spc.calibrate(chart, 300, process=spc.Poisson(4))
    assert spc.arl(chart, spc.Poisson(4)) == approx(1 / stats.poisson.sf(10, 4))


def test_a_band_whose_other_limit_signals_too_often_is_refused():
    with pytest.raises(ValueError, match=f"cannot be reached .* to {np.exp(4):.6g}"):
        spc.calibrate(spc.ShewhartBand(1), 370, process=spc.Poisson(4))


@pytest.mark.slow
def test_an_ewma_is_not_widened_until_it_can_never_signal():
    with pytest.raises(ValueError, match="can never signal"):
        spc.calibrate(spc.Ewma(1.0, sided="lower"), 370, process=spc.Poisson(2))

    # This needs a limit within 1e-4 of the last that the average can pass.
    process = spc.Poisson(0.5)
    chart = spc.calibrate(spc.Ewma(0.5, sided="lower"), 1e4, process=process)
    assert 1e4 <= spc.arl(chart, process) < 1.03e4
    lower, runs = 0.5 - float(chart.limit) * (0.5 / 3) ** 0.5, 3000
    random, averages, samples = np.random.default_rng(0), np.full(runs, 0.5), 0
    while len(averages):
        samples += len(averages)
        averages = (averages + random.poisson(0.5, len(averages))) / 2
        averages = averages[averages >= lower]
    assert spc.arl(chart, process) == pytest.approx(samples / runs, rel=4 / runs**0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "shifted"), [(10, 13), (100, 110), (1000, 1030)])
def test_designs_on_large_counts_match_a_search_of_every_k(rate, shifted):
    process, ks = spc.Poisson(rate), rate + np.linspace(0.25, 0.8, 111) * (shifted - rate)
    others = spc.calibrate(spc.Cusum(ks.round(2)), 500, process=process)
    least = spc.arl(others, spc.Poisson(shifted)).min()
    assert spc.design(spc.Cusum(), 500, [shifted], process=process).objective <= 1.01 * least
