"""Results do not depend on the units or the origin of the data."""

import json

import jax
import numpy as np
import pytest

import jaxspc as spc
from jaxspc.charts.units import Units, in_control_for
from jaxspc.cli import main
from tests.closeness import approx


def variance_chart(sd):
    return spc.Cusum(1.5 * sd**2, 2 * sd**2), spc.SampleVariance(4, sd)


def one_sided_ewma(center, sd):
    chart = spc.Ewma(0.1, 2.7, sided="upper", center=center, scale=sd)
    return spc.arl(chart, spc.Normal(center + 0.7 * sd, sd))


def warning_limit(center, sd):
    chart = spc.Vsi(spc.Cusum(0.5 * sd, center=center), None)
    return spc.calibrate(chart, 370, process=spc.Normal(center, sd)).warning / sd


def best_k(center, sd):
    shifts = spc.Uniform(center + 0.5 * sd, center + 3 * sd)
    return (
        spc.design(spc.Cusum(center=center), 370, shifts, process=spc.Normal(center, sd)).chart.k
        / sd
    )


def variance_arl(center, sd):
    return spc.arl(*variance_chart(sd))


def simulated_variance_arl(center, sd):
    return spc.simulate(*variance_chart(sd), key=jax.random.key(0), runs=500).mean


@pytest.mark.parametrize(
    "measure", [one_sided_ewma, warning_limit, best_k, variance_arl, simulated_variance_arl]
)
@pytest.mark.slow
def test_tiny_units_and_a_far_origin_change_nothing(measure):
    found = np.array([measure(center, sd) for center, sd in [(0.0, 1e-7), (1e5, 2.0)]])
    assert found == approx(np.full(2, measure(0.0, 1.0)), rel=1e-7)


RESTING = spc.Normal(10.0, 2.0)
BASELINE = {"samples": 20, "size": 5, "estimator": "pooled"}
SHEWHART = spc.Shewhart(3.0, center=10.0, scale=2.0)
CUSUM = spc.Cusum(1.0, 8.0, center=10.0)
COSTS = spc.Costs(per_sample=1, per_unit=0.1, repair=25, false_alarm=50, out_of_control=100)


def test_a_baseline_standardises_once():
    assert spc.estimated_arl(SHEWHART, **BASELINE).mean == approx(422.36, rel=2e-5)
    safe = spc.calibrate_guaranteed(SHEWHART, 370, **BASELINE)
    assert (safe.limit, safe.center, safe.scale) == approx((3.436, 10, 2), rel=2e-4)


def test_a_cusum_in_the_datas_units_needs_their_sigma():
    with pytest.raises(ValueError, match=r"process=Normal\(10, 2\)"):
        spc.estimated_arl(CUSUM, **BASELINE)
    standard = spc.calibrate_guaranteed(spc.Cusum(0.5, 4.0), 100, **BASELINE)
    own = spc.calibrate_guaranteed(CUSUM, 100, process=RESTING, **BASELINE)
    assert own.h == approx(2 * standard.h)
    assert spc.iraats(CUSUM, [1.0], process=RESTING) == approx(spc.iraats(spc.Cusum(0.5, 4), [1.0]))


@pytest.mark.slow
def test_costs_are_the_same_in_any_units():
    own = spc.Change(RESTING, spc.Normal(12.0, 2.0), spc.Exponential(50))
    standard = spc.Change(0.0, 1.0, spc.Exponential(50))
    expected = spc.hourly_cost(spc.Shewhart(3.0), standard, COSTS, sample_size=4).total
    for chart in (spc.Shewhart(3.0), SHEWHART, SHEWHART.replace(scale=1.0)):
        assert spc.hourly_cost(chart, own, COSTS, sample_size=4).total == approx(expected)
    best = spc.economic_design(CUSUM.replace(h=None), own, COSTS, sample_size=4)
    usual = spc.economic_design(spc.Cusum(0.5), standard, COSTS, sample_size=4)
    assert (best.chart.h, best.cost.total) == approx((2 * usual.chart.h, usual.cost.total))


def test_the_steady_state_rests_at_the_charts_centre():
    expected = spc.arl(spc.Cusum(0.5, 4.0), 1.0, start="steady")
    assert spc.arl(CUSUM, spc.Normal(12.0, 2.0), start="steady") == approx(expected)
    times = spc.Ewma(0.3, 2.0, sided="upper", center=30.0, scale=30.0), spc.Exponential(60.0)
    assert in_control_for(*times) == spc.Exponential(30.0)
    variances = spc.Shewhart(3.0, center=4.0, scale=2.8), spc.SampleVariance(4, 3.0)
    assert in_control_for(*variances).sd == approx(2.0)


@pytest.mark.parametrize("settings", [{"target": 10, "sigma": 2}, {"baseline": 20}, {}])
def test_monitor_standardises_once(settings):
    data = 10 + 2 * np.r_[np.tile([-1.0, 0.0, 1.0, 0.0], 5), 0.5, 3.5]
    found = spc.monitor(SHEWHART, data, **settings)
    assert [signal.sample for signal in found.signals] == [22]
    assert found.arl0 == approx(370.3983, rel=1e-6)
    assert spc.monitor(SHEWHART, [10.0], state=found.state).in_control


def test_monitor_takes_a_cusum_in_the_datas_units():
    assert spc.monitor(CUSUM, [10.0, 11.0], target=10, sigma=2).arl0 == approx(335.3675776)


def test_plots_and_commands_take_the_charts_own_units(capsys):
    from matplotlib.figure import Figure

    ax = spc.plot_arl(SHEWHART, [0.0, 1.0], ax=Figure().add_subplot())
    assert ax.lines[0].get_ydata() == approx([370.3983, 43.89468], rel=1e-6)
    assert main(["arl", "--limit", "3", "--center", "10", "--scale", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["arl"][0] == approx(370.3983, rel=1e-6)


def test_without_a_process_a_chart_rests_at_its_own_centre_and_scale():
    assert spc.calibrate(SHEWHART.replace(limit=None), 370.3983).limit == approx(3, rel=1e-6)
    swept = spc.sweep("arl", SHEWHART, over={"shift": [10, 12]})["arl"].values
    assert swept == approx([370.3983, 43.89468], rel=1e-6)


@pytest.mark.slow
def test_a_design_by_iraats_is_the_same_in_any_units():
    usual = spc.design(spc.Cusum(), 200, [1, 2], criterion="iraats")
    own = spc.design(
        spc.Cusum(center=10), 200, [1, 2], criterion="iraats", process=RESTING, bounds={"k": (1, 3)}
    )
    assert (own.chart.k, own.objective) == approx((2 * usual.chart.k, usual.objective), rel=1e-5)
    assert own.profile([1.2])[1] == approx(usual.profile([0.6])[1])


def test_a_chart_of_your_own_declares_its_units():
    class Ceiling(spc.Chart):
        center: float = spc.parameter(units="level")
        h: float = spc.parameter(above=0, units="distance")

        def recursion(self):
            return spc.Recursion(lambda _, x: x - self.center, upper=self.h)

    units = Units(origin=10.0, unit=2.0)
    assert units.standardised(Ceiling(10, 6)) == Ceiling(0, 3)
    assert units.standardised(spc.Vsi(Ceiling(10, 6), 2)) == spc.Vsi(Ceiling(0, 3), 1)
