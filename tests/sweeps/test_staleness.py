"""A store is resumed only by the computation that began it."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxspc as spc
from jaxspc.sweeps import measures, plan, staleness
from jaxspc.sweeps.blocks import Block
from tests.closeness import approx

CHART = """
class Own(spc.Chart):
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.Recursion(lambda c, x: c + x - {k}, upper=self.h, barrier=0.0)
"""
OVER = {"h": [2.0, 3.0, 4.0, 5.0]}


def own_chart(k):
    names = {"spc": spc, "__name__": "notebook"}
    exec(CHART.format(k=k), names)
    return names["Own"]()


def test_an_edited_recursion_is_refused_and_the_same_one_resumes(tmp_path):
    spc.sweep("arl", own_chart(0.5), over=OVER, block=2, store=tmp_path)
    (tmp_path / "block-00000001.npz").unlink()
    with pytest.raises(ValueError, match=r"has changed\): at h=2 it holds arl=38.5"):
        spc.sweep("arl", own_chart(0.6), over=OVER, block=2, store=tmp_path)
    resumed = spc.sweep("arl", own_chart(0.5), over=OVER, block=2, store=tmp_path)
    assert resumed["arl"].sel(h=4) == approx(335.3675776, rel=1e-6)


def released_store(name, tmp_path):
    """Release 0.2.0 wrote these over OVER in blocks of 2, and the second block was removed."""
    return shutil.copytree(Path(__file__).parents[1] / "fixtures/released" / name, tmp_path / name)


def test_a_released_store_of_a_users_chart_resumes_unless_it_was_edited(tmp_path):
    store = released_store("sweep_own_chart", tmp_path)
    first = (store / "block-00000000.npz").read_bytes()
    with pytest.raises(ValueError, match="has changed"):
        spc.sweep("arl", own_chart(0.6), over=OVER, store=store)
    resumed = spc.sweep("arl", own_chart(0.5), over=OVER, store=store)
    assert resumed["arl"].sel(h=[2, 4]).values == approx([38.5475, 335.3676], rel=1e-5)
    assert (store / "block-00000000.npz").read_bytes() == first
    assert spc.open_sweep(store).failures == {}


def test_a_released_store_of_a_users_function_resumes_unless_it_was_edited(tmp_path):
    store = released_store("sweep_own_function", tmp_path)
    first = (store / "block-00000000.npz").read_bytes()
    with pytest.raises(ValueError, match="has changed"):
        spc.sweep(lambda h: spc.arl(spc.Cusum(0.6, h)), over=OVER, store=store)
    resumed = spc.sweep(lambda h: spc.arl(spc.Cusum(0.5, h)), over=OVER, store=store)
    assert resumed["value"].sel(h=[2, 4]).values == approx([38.5475, 335.3676], rel=1e-5)
    assert (store / "block-00000000.npz").read_bytes() == first
    assert spc.open_sweep(store).failures == {}


def test_a_setting_that_a_chart_reads_from_a_dict_is_noticed(tmp_path):
    names = {"spc": spc, "__name__": "notebook", "settings": {"k": 0.5}}
    exec(CHART.format(k="settings['k']"), names)
    spc.sweep("arl", names["Own"](), over=OVER, block=2, store=tmp_path)
    names["settings"]["k"] = 0.6
    with pytest.raises(ValueError, match="has changed"):
        spc.sweep("arl", names["Own"](), over=OVER, block=2, store=tmp_path)


def test_a_closure_that_changes_one_point_in_thousands_is_noticed(tmp_path):
    def function(odd):
        return lambda x: np.where(x == odd, 0.0, x)

    over = {"x": np.arange(5000)}
    spc.sweep(function(-1), over=over, block=100, store=tmp_path)
    with pytest.raises(ValueError, match="at x=1234 it holds value=1234"):
        spc.sweep(function(1234), over=over, block=100, store=tmp_path)


def test_a_result_that_a_later_release_corrects_is_refused(tmp_path, monkeypatch):
    spc.sweep("arl", spc.Cusum(0.5), over=OVER, block=2, store=tmp_path)
    monkeypatch.setitem(
        measures.BUILT_IN, "arl", lambda chart, process: 1.001 * spc.arl(chart, process)
    )
    with pytest.raises(ValueError, match="jaxspc itself has changed"):
        spc.sweep("arl", spc.Cusum(0.5), over=OVER, block=2, store=tmp_path)


def test_a_coarse_method_may_move_within_its_own_error():
    coarse, fine = (
        plan.SweepPlan.of("arl", {"chart": chart, "process": process}, {"limit": [2.5]}, (), 1)
        for chart, process in [
            (spc.Ewma(0.2, center=4, scale=2), spc.Poisson(4)),
            (spc.Ewma(0.2), spc.Normal()),
        ]
    )
    # Two releases' values for this EWMA at a rate of 5.
    old, new = (Block({"arl": np.array([x])}, np.zeros(1), [""]) for x in (19.726812, 19.726141))
    assert not staleness._differing(coarse, old, new, False).any()
    assert staleness._differing(fine, old, new, False).all()


def test_resuming_computes_a_sample_and_clears_temporary_files(tmp_path):
    counts = []

    def counted(x):
        counts.append(len(x))
        return x

    over = {"x": np.arange(1000)}
    spc.sweep(counted, over=over, block=100, store=tmp_path)
    left, other = tmp_path / ".block-00000003.npz.0123456789ab.tmp", tmp_path / ".notes.tmp"
    left.touch()
    other.touch()
    spc.sweep(counted, over=over, block=100, store=tmp_path)
    assert counts[10:] == [40]
    assert other.exists() and not left.exists()


SCRIPT = """
import distributed, jax, jax.numpy as jnp, numpy as np, jaxspc as spc
class Logistic(spc.Process):
    loc: float = spc.parameter(default=0.0)
    def pdf(self, x):
        return jax.scipy.stats.logistic.pdf(x - self.loc)
    def cdf(self, x):
        return jax.nn.sigmoid(x - self.loc)
    def moments(self):
        return self.loc, np.pi / 3**0.5
if __name__ == "__main__":
    settings = dict(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        found = spc.sweep("arl", Own(), Logistic(), over={"h": [2, 4]}, block=1, client=client)
    np.testing.assert_allclose(found["arl"], spc.arl(Own(np.array([2, 4])), Logistic()), 1e-6)
"""


@pytest.mark.slow
def test_classes_of_a_script_reach_the_workers(tmp_path):
    pytest.importorskip("distributed")
    script = "import jaxspc as spc" + CHART.format(k=0.5) + SCRIPT
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=900)
    assert done.returncode == 0, done.stderr.decode()
