import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspc as spc


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: spc.Cusum(0.5, -1), r"Cusum.h must be a finite number above 0, got -1"),
        (lambda: spc.Cusum(float("nan"), 4), r"Cusum.k .* got nan"),
        (lambda: spc.Cusum(0.5, [4, np.inf]), r"got inf at index 1"),
        (lambda: spc.Cusum("0.5", 4), r"Cusum.k must be a real number"),
        (lambda: spc.Cusum(0.5, 4, sided="both"), r"'upper', 'lower', 'two', got 'both'"),
        (lambda: spc.Cusum(0.5, 4, head_start=5), r"head_start must be at most h, got 5"),
        (lambda: spc.Cusum([1, 2], [1, 2, 3]), r"\(2,\) and \(3,\) do not broadcast"),
        (lambda: spc.Ewma(1.5, 3), r"lam must be a finite number above 0 and at most 1"),
        (lambda: spc.Ewma(0.1, 3, barrier=0), r"barrier needs sided='upper' or 'lower'"),
        (lambda: spc.Shewhart(3, runs=[5]), r"rules among 2, 3 and 4"),
        (lambda: spc.AdaptiveCusum(0.1, 0.5, 9, 1), r"delta_0 must be small enough that h\(k\)"),
        (lambda: spc.AdaptiveCusum(0.1, 1, 0.5, 1), r"delta_0 must be at least delta_min"),
        (lambda: spc.Vsi(spc.Cusum(1, 2), 0, short=3), r"short must be at most long"),
        (lambda: spc.Normal(0, 0), r"Normal.sd .* above 0, got 0"),
        (lambda: spc.Binomial(10, 1.2), r"Binomial.p .* below 1, got 1.2"),
        (lambda: spc.Binomial(2.5, 0.2), r"Binomial.n must be a whole number"),
        (lambda: spc.Uniform(4, 1), r"high must be above low"),
        (lambda: spc.Triangular(0, 5, 4), r"mode must be between low and high"),
        (lambda: spc.PointMasses([1, 2], [1]), r"2 values but 1 weights"),
    ],
)
def test_invalid_fields_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_rebuilding_a_pytree_does_not_validate_but_verbs_do():
    negated = jax.tree.map(lambda x: -x, spc.Cusum(0.5, 4))
    assert negated.h == -4
    with pytest.raises(ValueError, match="k must be"):
        spc.arl(negated)


def test_integers_become_floats():
    chart = spc.Cusum(jnp.array([0, 1]), 4)
    assert type(chart.h) is float
    assert chart.k.dtype == jnp.float64


def test_models_are_immutable_and_survive_pickling():
    chart = spc.Vsi(spc.Cusum(0.5, 4), 0.1)
    with pytest.raises(AttributeError):
        chart.warning = 1
    assert pickle.loads(pickle.dumps(chart)) == chart != chart.replace(h=5)


def test_replace_reaches_inner_fields_and_forgets_the_old_shape():
    chart = spc.Vsi(spc.Cusum([0.5, 1], 4), 0.1).replace(k=[1, 2, 3])
    assert chart.chart.k.tolist() == [1, 2, 3]
    assert repr(chart.replace(k=1)) == "Vsi(chart=Cusum(k=1.0, h=4.0), warning=0.1)"
