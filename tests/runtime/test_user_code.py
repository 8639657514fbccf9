"""Whatever a user's code reads, an edit to it is never served a stale program."""

import dataclasses
import functools
import os
import pickle
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxspc as spc
from jaxspc.core import Model, is_user_defined
from jaxspc.core.provenance import is_built_in
from tests.closeness import approx

# R's spc: xcusum.arl(k, 4, 0) at k = 0.5 and k = 0.75.
BEFORE, AFTER = 335.3676, 2004.239


def cusum_reading(read):
    class Own(spc.Chart):
        h: float = spc.parameter(above=0)

        def recursion(self):
            return spc.Recursion(lambda y, x: y + x - read(), upper=self.h, barrier=0.0)

    return Own(4.0)


@dataclasses.dataclass(slots=True)
class Slots:
    k: float = 0.5


class Derived:
    shift = 1.0

    @property
    def k(self):
        return self.shift / 2


def in_slots():
    settings = Slots()
    return lambda: settings.k, lambda: setattr(settings, "k", 0.75)


def behind_a_property():
    settings = Derived()
    return lambda: settings.k, lambda: setattr(settings, "shift", 1.5)


def in_a_partial():
    read = functools.partial(lambda k: k, k=0.5)
    return read, lambda: read.keywords.update(k=0.75)


def in_a_series():
    settings = pd.Series({"k": 0.5})
    return lambda: settings["k"], lambda: settings.update(pd.Series({"k": 0.75}))


def passed_to_a_helper():
    settings = types.SimpleNamespace(k=0.5)
    return lambda: vars(settings).get("k"), lambda: setattr(settings, "k", 0.75)


def in_a_long_array():
    table = np.full(5000, 0.5)
    return lambda: jnp.asarray(table)[2500], lambda: table.put(2500, 0.75)


@pytest.mark.parametrize(
    "setting",
    [in_slots, behind_a_property, in_a_partial, in_a_series, passed_to_a_helper, in_a_long_array],
)
def test_an_edited_setting_changes_the_arl(setting):
    read, edit = setting()
    chart = cusum_reading(read)
    assert spc.arl(chart) == approx(BEFORE, rel=1e-6)
    edit()
    assert spc.arl(chart) == approx(AFTER, rel=1e-6)


CALLS = {
    "calibrate": lambda chart: spc.calibrate(chart.replace(h=None), 200).h,
    "simulate": lambda chart: spc.simulate(chart, 1.0, key=0, runs=200).mean,
    "quantile": lambda chart: spc.run_length(chart).quantile(0.5),
    "jit": lambda chart: jax.jit(lambda shift: spc.arl(chart, shift))(1.0),
    "stated ARL": lambda chart: spc.monitor(chart, [0.3, -0.2, 0.1], target=0, sigma=1).arl0,
    "monitor": lambda chart: len(
        spc.monitor(chart, [1.2, 0.9, 1.9, 1.7, 1.1], target=0, sigma=1).signals
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_an_edit_reaches_every_kind_of_call(name):
    read, edit = in_slots()
    chart, call = cusum_reading(read), CALLS[name]
    before = call(chart)
    edit()
    after = call(chart)
    assert after != before
    assert after == approx(call(spc.Cusum(0.75, 4.0)), rel=1e-7)


def test_a_process_that_resamples_edited_data_is_traced_anew():
    data = np.random.default_rng(0).normal(size=4000)

    class Resampled(spc.Process):
        shift: float = spc.parameter(default=0.0)

        def sample(self, key, shape):
            return self.shift + jax.random.choice(key, jnp.asarray(data), shape)

    for _ in range(2):
        runs = spc.simulate(spc.ShewhartBand(-2, 2), Resampled(), key=0, runs=4000)
        assert abs(runs.mean - 1 / np.mean(abs(data) > 2)) < 4 * runs.stderr
        data *= 2


def test_an_edited_derivative_rule_is_traced_anew():
    settings = Slots(1.0)

    class Own(spc.Chart):
        h: float = spc.parameter(above=0)

        def recursion(self):
            limit = jax.custom_jvp(lambda h: h)
            limit.defjvps(lambda tangent, *_: settings.k * tangent)
            return spc.Recursion(lambda y, x: y + x - 0.5, upper=limit(self.h), barrier=0.0)

    slope = jax.grad(lambda h: spc.arl(Own(h), 1.0))
    before = slope(4.0)
    settings.k = 3.0
    assert slope(4.0) == approx(3 * before, rel=1e-12)


def test_a_field_with_axes_is_traced_at_its_own_length():
    class Weighted(spc.Chart):
        weights: tuple = spc.parameter(axes=1)
        h: float = spc.parameter(above=0)

        def recursion(self):
            gain, k = self.weights
            return spc.Recursion(lambda y, x: y + gain * x - k, upper=self.h, barrier=0.0)

    assert spc.arl(Weighted([2.0, 1.0], 8.0)) == approx(BEFORE, rel=1e-6)


def test_a_patched_built_in_class_is_a_users_class_until_it_is_restored(monkeypatch):
    assert spc.arl(spc.Shewhart(3.0)) == approx(370.3983, rel=1e-6)
    with monkeypatch.context() as patch:
        halved = spc.Recursion(lambda y, x: x / 2, lower=-1.0, upper=1.0)
        patch.setattr(spc.Shewhart, "recursion", lambda self: halved)
        assert spc.arl(spc.Shewhart(3.0)) == approx(21.97789, rel=1e-6)
    assert not is_user_defined(spc.Shewhart(3.0))
    assert spc.arl(spc.Shewhart(3.0)) == approx(370.3983, rel=1e-6)


def test_the_exported_classes_are_built_in_even_after_pickling():
    pickle.dumps((spc.Cusum(0.5, 4.0), spc.Normal()))
    exported = [getattr(spc, name) for name in spc.__all__]
    models = [kind for kind in exported if isinstance(kind, type) and issubclass(kind, Model)]
    assert len(models) > 40
    assert [kind for kind in models if not is_built_in(kind)] == []


MADE_BY_EXEC = """
names = {{"spc": spc}}
exec('''
class Own(spc.Chart):
    h: float = spc.parameter(above=0)
    def recursion(self):
        return spc.Recursion(lambda y, x: {gain} * x, lower=-self.h, upper=self.h)
''', names)
print(round(float(spc.arl(names["Own"](3.0))), 2))
"""
PATCHED = """
spc.Shewhart.recursion = lambda self: spc.Recursion(lambda y, x: {gain} * x, lower=-3.0, upper=3.0)
print(round(float(spc.arl(spc.Shewhart(3.0))), 2))
"""
PLAIN = "print(round(float(spc.arl(spc.Shewhart(3.0))), 2))"


@pytest.mark.slow
def test_code_without_a_file_is_not_served_to_later_processes(tmp_path):
    def run(code):
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        command = [sys.executable, "-c", f"import jaxspc as spc\n{code}"]
        environment = inherited | {"XDG_CACHE_HOME": str(tmp_path)}
        return subprocess.check_output(command, env=environment, text=True, timeout=900).split()

    assert run((MADE_BY_EXEC + PATCHED).format(gain=1.5)) == ["21.98", "21.98"]
    assert run(PLAIN + (MADE_BY_EXEC + PATCHED).format(gain=1.0)) == ["370.4"] * 3
