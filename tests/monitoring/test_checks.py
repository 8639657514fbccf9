import numpy as np
import pytest
from pytest import approx

import jaxspc as spc
from experiments.model_checks import FITTING, UNFIT, doubted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CUSUM = spc.Cusum(0.5, 5, sided="two")
UNIT = {"target": 0, "sigma": 1}


@pytest.mark.parametrize("name", FITTING)
def test_data_that_fit_are_seldom_doubted_even_after_a_shift(name):
    assert np.mean([*map(bool, doubted(*FITTING[name], 300, 100))]) < 0.05


@pytest.mark.parametrize(
    ("name", "doubt"),
    list(
        zip(
            UNFIT,
            ("autocorrelated", "skewed", "like counts", "overdispersed", "the spread has"),
            strict=True,
        )
    ),
)
def test_data_that_do_not_fit_are_doubted_for_the_right_reason(name, doubt):
    assert np.mean([doubt in found for found in doubted(*UNFIT[name], 100, 120)]) > 0.85


@pytest.mark.parametrize(
    ("size", "statistic", "factors"),
    # Montgomery's appendix VI: d2, D1 and D2, or c4, B5 and B6.
    [
        (1, "moving range", (1.128, None, 3.686)),
        (5, "range", (2.326, None, 4.918)),
        (10, "range", (3.078, 0.687, 5.469)),
        (15, "standard deviation", (0.9823, 0.421, 1.544)),
    ],
)
def test_the_spreads_limits_are_the_textbooks(size, statistic, factors):
    data = np.random.default_rng(0).normal(size=(20, size))
    spread = spc.monitor(CUSUM, data, **UNIT).spread
    assert (spread.statistic, (spread.centre, spread.lower, spread.upper)) == (
        statistic,
        approx(factors, abs=1e-3),
    )
    by_hand = {1: np.abs(np.diff(data[:, 0], prepend=np.nan)), 15: data.std(axis=1, ddof=size > 1)}
    assert spread.values == approx(by_hand.get(size, np.ptp(data, axis=1)), nan_ok=True)


def test_a_grown_spread_shows_though_samples_come_one_at_a_time():
    x = np.tile([1.0, -1.0], 15) * np.repeat([0.7, 2.5], [20, 10])
    step = spc.monitor(CUSUM, x[:20], **UNIT)
    assert not step.spread_changed
    for value in x[20:]:
        step = spc.monitor(CUSUM, [value], state=step.state)
    assert step.in_control
    assert step.summary().startswith("The spread has grown")


def test_a_fallen_spread_is_told():
    x = np.random.default_rng(1).normal(0, np.repeat([1, 0.2], 50))
    assert "the spread has fallen" in spc.monitor(CUSUM, x, **UNIT).warnings[0]
