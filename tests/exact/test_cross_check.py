"""The check of users' charts: it refuses misreadings, and lets right answers pass."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from jaxspc.exact import residual
from jaxspc.exact.cross_check import has_own_update
from jaxspc.exact.one_d import line
from jaxspc.exact.signal_count import count_signals
from tests.closeness import approx
from tests.exact.test_own_updates import Clipped, own, signs, swinging, thin
from tests.own_charts import TwoSums

REFUSAL = r"misreads the update.*simulate\(chart, process, key=0"
high = own(lambda h: spc.Recursion(lambda y, x: jnp.maximum(1, y / 2 + x), upper=h, start=1.0))
sums = own(lambda h: spc.Recursion(lambda y, x: y + x - 1.5, upper=h, barrier=0.0))


@pytest.mark.parametrize(
    ("chart", "shift", "misread", "right"),
    [
        (swinging(5.0), 0.0, 353.0, 136.3),
        (signs(4.0), 0.0, 20.0, 30.0),
        (high(0.5), 0.0, 2.0, 1.0),
        (thin(0.8), 0.0, 160.0, 46.9),
        (Clipped(0.5, 4), 1.0, 8.383, 12.4861),
        (TwoSums(0.5, 4), 0.0, 335.37, 167.68),
        (signs(4.0), 0.0, np.inf, 30.0),
    ],
)
def test_misread_values_are_refuted(chart, shift, misread, right):
    assert count_signals(chart, spc.Normal(shift), misread).refutes
    assert not count_signals(chart, spc.Normal(shift), right).refutes


@pytest.mark.parametrize(
    "process",
    [
        spc.Poisson(1.2),
        pytest.param(spc.Gamma(0.7, 1.5), marks=pytest.mark.slow),
        pytest.param(spc.StudentT(3, 1.0), marks=pytest.mark.slow),
        pytest.param(spc.Empirical([0, 1, 1, 3]), marks=pytest.mark.slow),
        pytest.param(spc.AR1(0.5, 1.0), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_other_data(process):
    arl = float(spc.arl(spc.Cusum(1.5, 3.0), process))
    assert not count_signals(sums(3.0), process, arl).refutes
    assert count_signals(sums(3.0), process, 1.08 * arl).refutes


def test_the_residual_refutes_an_error_of_one_percent():
    process, right = spc.Normal(1.0), 335.36758
    found = residual.estimate(sums(4.0), process, right)
    assert found.is_decisive
    assert not found.refutes
    for wrong in (0.99 * right, 1.01 * right):
        found = residual.estimate(sums(4.0), process, wrong)
        assert found.refutes
        assert found.arl == approx(right, rel=0.002)


def test_the_residual_refutes_no_right_arl():
    h, mean = np.meshgrid([0.1, 1, 3, 5, 7, 10, 25], [0.0, 1.0, 1.5, 4.0])
    arls = np.asarray(spc.arl(spc.Cusum(1.5, h), mean))
    for limit, shift, arl in zip(h.flat, mean.flat, arls.flat, strict=True):
        assert not residual.estimate(
            sums(float(limit)), spc.Normal(float(shift)), float(arl)
        ).refutes


@pytest.mark.slow
def test_the_residual_is_accurate_at_a_singular_edge():
    chart = own(lambda h: spc.Recursion(lambda y, x: jnp.log(x), lower=-h))(12.0)
    right = 1 / stats.gamma(0.5).cdf(np.exp(-12.0))
    assert not residual.estimate(chart, spc.Gamma(0.5), right).refutes
    assert residual.estimate(chart, spc.Gamma(0.5), 1.02 * right).arl == approx(right, rel=0.001)


def test_a_narrow_bump_in_the_statistic_is_not_passed_over():
    # No node of the exact method meets the bump, which takes 6% from the ARL.
    def update(y, x):
        return y + x - 0.5 + 3 * jnp.exp(-(((y - 0.7) / 0.002) ** 2))

    with pytest.raises(ValueError, match=REFUSAL):
        spc.arl(own(lambda h: spc.Recursion(update, upper=h, barrier=0.0))(3.0))


def test_early_signals_do_not_refute_a_long_arl():
    # Most runs end within a few samples, and the others all but never.
    early = own(lambda h: spc.Recursion(lambda y, x: 0.99 * y + 0.01 * x, upper=h, start=0.5049))
    runs = count_signals(early(0.5), spc.Normal(), 1e11)
    assert not runs.refutes
    assert not residual.estimate(early(0.5), spc.Normal(), 1e11).refutes


@pytest.fixture
def stale(monkeypatch):
    """A chart whose hints outlive its update, which takes it to the CUSUM's fast path."""
    monkeypatch.setattr(spc.Recursion, "_drop_stale_hints", lambda self: None)

    class Stale(spc.Cusum):
        def recursion(self):
            return dataclasses.replace(
                super().recursion(), update=lambda y, x: y + jnp.minimum(x, 1.4375) - self.k
            )

    return Stale


def test_a_misread_update_is_refused(stale):
    with pytest.raises(ValueError, match=REFUSAL):
        spc.arl(stale(0.5, 4), 1.0)
    with pytest.raises(ValueError, match=REFUSAL):
        spc.arl(stale(0.5, 4), np.linspace(0.5, 1, 20))
    # No simulation would see a signal here.
    with pytest.raises(ValueError, match="tighter limit"):
        spc.arl(stale(0.5, 25))


def test_a_small_misreading_is_refused_anywhere_in_a_short_batch(stale):
    # The cap is all but never met at the smaller spread, and adds 3% to the ARL at the larger.
    chart = stale(0.5, 1)
    assert spc.arl(chart, spc.Normal(0.5, 0.2)) == approx(spc.arl(spc.Cusum(0, 5)), rel=1e-8)
    with pytest.raises(ValueError, match=REFUSAL):
        spc.arl(chart, spc.Normal(0.5, [0.2, 0.2, 0.2, 0.45, 0.2, 0.2]))


@pytest.mark.slow
def test_every_measure_and_search_is_checked(stale):
    for call in (
        lambda: spc.arl(stale(0.5, 4), 1.0, start="steady"),
        lambda: spc.run_length(stale(0.5, 4), 1.0).cdf(5),
        lambda: spc.ats(spc.Vsi(stale(0.5, 4), 1.0), 1.0),
        lambda: spc.calibrate(stale(0.5), 200),
    ):
        with pytest.raises(ValueError, match=REFUSAL):
            call()


@pytest.mark.slow
def test_a_misread_update_is_nan_under_a_trace(stale):
    shifts = jnp.linspace(0.5, 1, 5)
    assert np.isnan(jax.jit(spc.arl)(stale(0.5, 4), 1.0))
    assert np.isnan(jax.grad(spc.arl)(stale(0.5, 4), 1.0).h)
    assert np.isnan(jax.jit(jax.vmap(spc.arl, (None, 0)))(stale(0.5, 4), shifts)).all()
    right = jax.jit(jax.vmap(spc.arl, (None, 0)))(sums(4.0), shifts + 1)
    assert right == approx(spc.arl(spc.Cusum(0.5, 4), shifts), rel=1e-8)


@pytest.mark.slow
def test_a_false_floor_is_refused(monkeypatch):
    monkeypatch.setattr(line, "_improbable_floor", lambda chart, observed, upper: -3.75)
    chart = own(lambda h: spc.Recursion(lambda y, x: -0.90625 * y + x, upper=h))
    with pytest.raises(ValueError, match=REFUSAL):
        spc.arl(chart(5.0))


def test_explain_says_whether_the_update_is_run():
    assert "the update itself" in str(spc.explain(swinging(5.0)))
    assert "the update itself" not in str(spc.explain(sums(3.0)))


def test_only_a_users_own_update_is_checked():
    class Renamed(spc.Cusum):
        pass

    assert has_own_update(spc.Vsi(sums(3.0), 1.0))
    assert not has_own_update(Renamed(0.5, 4))
    assert not has_own_update(spc.Vsi(spc.Cusum(0.5, 4), 1.0))
