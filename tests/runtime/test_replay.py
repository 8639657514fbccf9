import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspc as spc
from jaxspc.runtime import elementwise, progress


def arithmetic(pair):
    x, y = pair
    ends = jnp.sort(jnp.clip(jnp.array([x, 2.0, -y]), -1, 3))
    slope = jax.grad(lambda x: jnp.sqrt(1 + x**2) * y)(x)
    return jnp.diff(ends).max(), jnp.where(x > y, slope, jnp.log1p(abs(x)) % 0.3), x / 0.0


def looping(pair):
    return (jax.lax.fori_loop(0, 3, lambda _, x: x * pair[1], pair[0]),)


@pytest.mark.parametrize(("function", "programs"), [(arithmetic, 0), (looping, 1)])
def test_the_host_replays_arithmetic_and_compiles_the_rest(function, programs, compiled):
    x, y = np.linspace(-2, 2, 6)[:, None], np.linspace(0.5, 1.5, 3)
    batch, one = elementwise(function, (x, y)), elementwise(function, (-2.0, 0.5))
    assert len(compiled) == programs
    expected = jax.jit(jax.vmap(jax.vmap(function)))(np.broadcast_arrays(x, y))
    for found, alone, table in zip(batch, one, expected, strict=True):
        np.testing.assert_allclose(np.broadcast_to(found, (6, 3)), table, rtol=1e-14)
        np.testing.assert_allclose(alone, table[0, 0], rtol=1e-14)


def test_a_class_that_is_edited_in_place_is_traced_anew():
    class Edited(spc.Chart):
        h: float = spc.parameter(above=0)

        def recursion(self):
            return spc.Recursion(lambda c, x: c + x - 0.5, upper=self.h, barrier=0.0)

    def recursion(self):
        return spc.Recursion(lambda c, x: c + x - 1.0, upper=self.h, barrier=0.0)

    assert spc.arl(Edited(4)) == spc.arl(spc.Cusum(0.5, 4))
    # As a notebook's autoreload does it.
    Edited.recursion.__code__ = recursion.__code__
    assert spc.arl(Edited(4)) == spc.arl(spc.Cusum(1, 4))


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_shows_on_a_terminal_only(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal, raising=False)
    monkeypatch.setattr(progress, "PATIENCE", 0)
    shown = ""
    with progress.Activity("solving", 4) as activity:
        activity.done = 1
        for _ in range(200 if is_terminal else 8):
            time.sleep(0.05)
            if shown := capsys.readouterr().err:
                break
    assert ("jaxspc: solving 25%" in shown) == is_terminal
    assert capsys.readouterr().err.strip() == ""


@pytest.mark.parametrize("wanted", [True, False])
def test_a_sweep_shows_or_hides_its_progress_as_it_is_told(wanted, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: not wanted, raising=False)
    monkeypatch.setattr(progress, "PATIENCE", 0)

    def work(x):
        with progress.Activity("solving"):
            progress._refresh()
        return x

    spc.sweep(work, over={"x": [1, 2]}, block=1, progress=wanted)
    shown = capsys.readouterr().err
    assert "jaxspc: sweeping 50%, solving" in shown if wanted else shown == ""
