from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxspc as spc

CUSUM = spc.Cusum(0.5, 5, sided="two")
RELEASED = Path(__file__).parents[1] / "fixtures" / "released"
NOISE = np.random.default_rng(4).normal(size=100)
quiet = pytest.mark.filterwarnings("ignore::UserWarning")


@quiet
def test_each_estimator_by_hand():
    singles, groups = [1, 4, None, 2, 7], [[1, 4], [2, 7, 3], [5]]
    assert spc.estimate_baseline(singles).target == 3.5
    assert spc.estimate_baseline(groups).target == pytest.approx(22 / 6)
    # d2 is 2 / sqrt(pi) for two values and 3 / sqrt(pi) for three.
    root = np.sqrt(np.pi)
    assert spc.estimate_baseline(singles).sigma == pytest.approx(10 / 3 * root / 2)
    assert spc.estimate_baseline(groups).sigma == pytest.approx((3 / 2 + 5 / 3) / 2 * root)
    assert spc.estimate_baseline(singles, estimator="pooled").sigma == pytest.approx(7**0.5)
    pooled = spc.estimate_baseline(groups, estimator="pooled")
    assert pooled.sigma == pytest.approx(((4.5 + 14) / 3) ** 0.5)


def test_a_sound_baseline_gives_no_warning_and_can_be_reused():
    result = spc.monitor(CUSUM, NOISE, baseline=50)
    assert result.warnings == []
    assert result.baseline == spc.estimate_baseline(NOISE[:50])
    later = spc.monitor(CUSUM, NOISE[50:], baseline=result.baseline, target=0)
    assert (later.target, later.sigma, later.estimated) == (0, result.sigma, "sigma")


@quiet
@pytest.mark.parametrize(
    ("data", "doubt"),
    [
        (NOISE[:10], "is short"),
        (NOISE + 9 * (np.arange(100) == 30), "itself signals, first at sample 31"),
        (np.convolve(NOISE, np.ones(5), "valid"), "autocorrelated"),
    ],
    ids=range(3),
)
def test_a_doubtful_baseline_warns(data, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert doubt in " ".join(spc.monitor(CUSUM, data, baseline=len(data)).warnings)


@pytest.mark.parametrize("estimator", [None, "pooled"])
@pytest.mark.parametrize("data", [[0.1] * 30, [[0.1] * 3, [0.7] * 3]])
def test_a_baseline_with_no_spread_is_refused(data, estimator):
    with pytest.raises(ValueError, match="no spread"):
        spc.estimate_baseline(data, estimator=estimator)


def test_the_offered_limit_is_the_one_that_guarantee_applies():
    result = spc.monitor(CUSUM, NOISE, baseline=50)
    expected = spc.calibrate_guaranteed(CUSUM, result.arl0, 0.9, samples=50)
    assert f"h = {expected.h:.4g}" in result.summary()
    applied = spc.monitor(CUSUM, NOISE, baseline=50, guarantee=0.9)
    assert applied.chart.h == pytest.approx(expected.h)
    assert applied.limits["upper"][1] == pytest.approx(expected.h * result.sigma)


class ClippedEwma(spc.Chart):
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.Recursion(
            lambda z, x: 0.8 * z + 0.2 * jnp.clip(x, -2, 2), lower=-self.h, upper=self.h
        )


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("chart", [spc.AdaptiveEwma(0.1, 3, 0.6), ClippedEwma(0.9)])
def test_a_verdict_offers_no_limit_that_would_take_minutes_to_find(chart):
    found = spc.monitor(chart, NOISE, baseline=50).performance(suggest=True)
    assert found.arl0 > 100
    assert found.offer is None and found.obstacle is None


def test_version_1_files_still_load():
    chart = spc.load(RELEASED / "vsi_cusum.json")
    assert chart == spc.Vsi(CUSUM, 1.0)
    baseline = spc.load(RELEASED / "baseline.json")
    assert (baseline.target, baseline.samples) == (10, 20)
    # The state follows ten pairs of 9 and 11, and then 14 and 15.
    [signal] = spc.monitor(chart, [16], state=spc.load(RELEASED / "state.json")).signals
    assert (signal.sample, signal.change_start, signal.change_label) == (23, 20, "lot 20")
    assert signal.estimated_mean == pytest.approx(14)
