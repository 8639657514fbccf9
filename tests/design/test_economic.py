import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxspc as spc
from jaxspc.design.economic.costs import PARTS

DUNCAN = spc.Costs(
    per_sample=1,
    per_unit=0.1,
    repair=25,
    false_alarm=50,
    out_of_control=100,
    measure_time=0.0167,
    repair_time=1,
)
SHIFT = spc.Change(0.0, 2.0, spc.Exponential(20))
SIMULATION = {"method": "simulation", "key": 0, "runs": 30_000}


def shewhart_cost(size, interval, alarm, power, time):
    """Duncan's formula, for any distribution of the time to the shift."""
    early = time.sf(interval * np.arange(1, 5000)).sum()
    late = interval * (early + 1 / power) - time.mean() + 0.0167 * size + 1
    return (1 + 0.1 * size) / interval + (100 * late + 25 + 50 * alarm * early) / (
        time.mean() + late
    )


def normal_cost(size, interval, limit):
    power = stats.norm.sf(limit - 2 * size**0.5) + stats.norm.cdf(-limit - 2 * size**0.5)
    return shewhart_cost(size, interval, 2 * stats.norm.sf(limit), power, stats.expon(scale=20))


def test_duncans_design():
    best = spc.economic_design(spc.Shewhart(), SHIFT, DUNCAN)
    assert best.converged and best.sample_size == 5
    assert (best.chart.limit, best.interval) == pytest.approx((2.98145, 0.81467), abs=1e-5)
    assert best.cost.total == pytest.approx(10.367001, abs=1e-6)
    assert sum(getattr(best.cost, part) for part in PARTS) == pytest.approx(best.cost.total)


def test_a_floor_on_the_arl_binds_only_where_it_must():
    best = spc.economic_design(spc.Shewhart(), SHIFT, DUNCAN, min_arl0=2000)
    limit = stats.norm.isf(1 / 4000)
    lowest = {
        n: optimize.minimize_scalar(lambda h, n=n: normal_cost(n, h, limit), bounds=(0.2, 3)).fun
        for n in range(1, 12)
    }
    assert best.sample_size == min(lowest, key=lowest.get)
    assert best.cost.total == pytest.approx(min(lowest.values()), rel=1e-8)
    assert 2000 <= best.arl0 < 2000.001
    slack = spc.economic_design(spc.Shewhart(), SHIFT, DUNCAN, min_arl0=100)
    assert slack.cost.total == pytest.approx(10.367001, abs=1e-6)


def test_what_is_given_stays():
    best = spc.economic_design(spc.Shewhart(), SHIFT, DUNCAN, interval=2, max_sample_size=3)
    lowest = optimize.minimize_scalar(lambda limit: normal_cost(3, 2, limit), bounds=(1, 5))
    assert (best.sample_size, best.interval) == (3, 2)
    assert best.chart.limit == pytest.approx(lowest.x, abs=1e-4)


def test_hourly_cost_is_batched_differentiable_and_in_the_units_own_scale():
    change = spc.Change(spc.Normal(74, 0.01), spc.Normal(74.02, 0.01), spc.Exponential(20))

    def total(interval, size):
        return spc.hourly_cost(
            spc.Shewhart(3), change, DUNCAN, sample_size=size, interval=interval
        ).total

    np.testing.assert_allclose(
        total(0.5, np.array([2, 7])), [normal_cost(n, 0.5, 3) for n in (2, 7)]
    )
    slope = (normal_cost(4, 0.5001, 3) - normal_cost(4, 0.4999, 3)) / 2e-4
    assert jax.grad(total)(0.5, 4) == pytest.approx(slope, rel=1e-6)


def test_time_with_production_stopped():
    costs = spc.Costs(
        per_sample=2,
        in_control=3,
        out_of_control=40,
        stopped=70,
        search_time=0.5,
        repair_time=2,
        false_alarm_time=0.25,
        stop_for_search=True,
        stop_for_repair=True,
    )
    early = 1 / np.expm1(1 / 20)
    samples, stopped = early + 1 / (0.5 + stats.norm.sf(4)), 2.5 + 0.5 * stats.norm.sf(2) * early
    spent = 2 * samples + 3 * 20 + 40 * (samples - 20) + 70 * stopped
    cost = spc.hourly_cost(spc.Shewhart(2), SHIFT, costs, sample_size=1)
    assert cost.total == pytest.approx(spent / (samples + stopped), rel=1e-10)


@pytest.mark.parametrize(
    "chart",
    [spc.Ewma(0.2, 2, limits="exact"), spc.Cusum(0.4, 2, sided="two", head_start=1)],
    ids=["ewma", "cusum"],
)
def test_exact_and_simulated_costs_agree_when_restarts_are_frequent(chart):
    change = spc.Change(0.0, 0.7, spc.Exponential(20))
    exact = spc.hourly_cost(chart, change, DUNCAN, sample_size=2)
    found = spc.hourly_cost(chart, change, DUNCAN, sample_size=2, **SIMULATION)
    assert exact.false_alarms_per_cycle > 0.4
    assert abs(found.total - exact.total) < 4 * found.stderr < 0.015 * exact.total


@pytest.mark.slow
def test_the_two_routes_agree_on_a_cusum_with_a_floor():
    chart, floor = spc.Cusum(), 300
    change = spc.Change(0.0, 1.0, spc.Exponential(20))
    problem = {"sample_size": 3, "min_arl0": floor}
    exact = spc.economic_design(chart, change, DUNCAN, **problem)
    found = spc.economic_design(chart, change, DUNCAN, **problem, **SIMULATION)
    assert exact.converged and found.converged
    priced = spc.hourly_cost(found.chart, change, DUNCAN, sample_size=3, interval=found.interval)
    assert priced.total == pytest.approx(exact.cost.total, rel=0.003)
    assert found.interval == pytest.approx(exact.interval, rel=0.1)
    assert spc.arl(found.chart) == pytest.approx(floor, rel=0.04)


@pytest.mark.slow
def test_simulated_design_for_exponential_units_and_a_weibull_time():
    def cost(size, interval, limit):
        total, time = size + limit * size**0.5, stats.weibull_min(2, scale=20)
        alarm, power = stats.gamma.sf([total, total / 4], size)
        return shewhart_cost(size, interval, alarm, power, time)

    lowest = min(
        optimize.minimize(lambda x, n=n: cost(n, *x), [0.7, 3], bounds=[(0.1, 5), (1, 9)]).fun
        for n in range(1, 15)
    )
    change = spc.Change(spc.Exponential(1), spc.Exponential(4), spc.Weibull(2, 20))
    found = spc.economic_design(spc.Shewhart(sided="upper"), change, DUNCAN, **SIMULATION)
    true_cost = cost(found.sample_size, found.interval, found.chart.limit)
    assert true_cost == pytest.approx(lowest, rel=0.003)
    assert abs(found.cost.total - true_cost) < 4 * found.cost.stderr


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"per_sample": 0, "per_unit": 0}, "samples are free"),
        ({"per_unit": 0, "measure_time": 0}, "units are free"),
        ({"false_alarm": 0}, "false alarms are free"),
        ({"false_alarm": 1e-3, "per_unit": 5}, "search after every sample"),
        ({"in_control": 100}, "never pays"),
        ({"repair": 5000}, "never signalling"),
    ],
)
def test_a_problem_with_no_finite_optimum_says_why(changes, cause):
    with pytest.raises(ValueError, match=f"no finite optimum.*{cause}"):
        spc.economic_design(spc.Shewhart(), SHIFT, DUNCAN.replace(**changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"process": 2.0}, "Change at a random time"),
        ({"process": spc.Change(0, 2, spc.Weibull(2, 20))}, "method='simulation'"),
        ({"process": spc.Change(0, [1, 2], spc.Exponential(20))}, "one concrete problem"),
        ({"chart": spc.Vsi(spc.Shewhart(), 1)}, "Vsi"),
        ({"costs": {}}, "costs must be"),
        ({"sample_size": 2.5}, "sample_size"),
        ({"interval": -1}, "interval"),
        ({"min_arl0": 0.5}, "min_arl0"),
        ({"method": "simulation"}, "key must be"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        spc.economic_design(
            **{"chart": spc.Shewhart(), "process": SHIFT, "costs": DUNCAN, **changes}
        )


def test_a_negative_cost_is_refused():
    with pytest.raises(ValueError, match=r"Costs\.repair must be .* at least 0, got -1"):
        spc.Costs(repair=-1)
