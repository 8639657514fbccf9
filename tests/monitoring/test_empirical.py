import numpy as np
import pytest

import jaxspc as spc
from experiments.bootstrap_coverage import kept
from tests.closeness import approx

pytestmark = pytest.mark.filterwarnings("ignore:the baseline itself signals")
VALUES = np.random.default_rng(5).gamma(2, 5, 400)


def test_the_limit_is_exact_for_the_baselines_values(tmp_path):
    result = spc.monitor(spc.Cusum(0.5), VALUES[:350], process="empirical", baseline=300, arl0=200)
    assert (result.target, result.sigma) == approx((VALUES[:300].mean(), VALUES[:300].std(ddof=1)))
    in_units = spc.Cusum(0.5 * result.sigma, result.chart.h * result.sigma, center=result.target)
    assert spc.arl(in_units, spc.Empirical(VALUES[:300])) == approx(200, rel=2e-3)
    # Normal data would need 3.50.
    assert result.chart.h > 4
    spc.save(result.state, tmp_path / "state.json")
    rest = spc.monitor(None, VALUES[350:], state=spc.load(tmp_path / "state.json"))
    assert (rest.chart, rest.offset) == (result.chart, 350)


def test_refusals():
    with pytest.raises(ValueError, match="shows no distribution"):
        spc.monitor(None, [3, 3, 3, 4], process="empirical", baseline=3)
    with pytest.raises(ValueError, match="leave out the target"):
        spc.monitor(None, VALUES, process="empirical", target=10)
    with pytest.raises(ValueError, match="at least 20 samples"):
        spc.monitor(spc.Cusum(0.5, 2), VALUES, process="empirical", baseline=12, guarantee=0.9)


@pytest.mark.slow
def test_a_guarantee_is_seeded_rises_with_its_probability_and_continues():
    settings = {"process": "empirical", "baseline": 100, "arl0": 200}
    plain = spc.monitor(spc.Cusum(0.5), VALUES[:200], **settings)
    sure = spc.monitor(spc.Cusum(0.5), VALUES[:200], **settings, guarantee=0.9)
    assert plain.chart.h < plain.guaranteed_chart(0.7).h < sure.chart.h
    assert sure.chart == plain.guaranteed_chart(0.9)
    rest = spc.monitor(spc.Cusum(0.5), VALUES[200:], **settings, guarantee=0.9, state=sure.state)
    assert rest.chart == sure.chart


@pytest.mark.slow
def test_a_guarantee_keeps_its_probability_on_skewed_data():
    plain, guaranteed = kept("exponential", 100, baselines=20)
    # Over two standard errors below 0.9.
    assert guaranteed >= 0.75
    assert plain < 0.6
