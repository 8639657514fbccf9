import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxspc as spc
from experiments.huang_equations import arl_and_slopes
from tests.closeness import approx

GRID = {"k": [0.25, 0.5, 1.0], "h": [-1.0, 2.0, 4.0, 6.0], "shift": [0.0, 1.0]}
BAD_H = "Cusum.h must be a finite number above 0"


def small(**options):
    return spc.sweep("arl", spc.Cusum(), over=GRID, **{"block": 7} | options)


def test_values_gradients_and_failures_are_labelled():
    result = small(gradients=["k", "h"])
    point = result.to_xarray().sel(k=0.5, h=4, shift=1)
    assert [point.arl, point.darl_dk, point.darl_dh] == approx(arl_and_slopes(0.5, 4, 1), rel=1e-8)
    assert result.failures == {BAD_H: 6}
    assert (result["error"].sel(h=-1) == BAD_H).all() and result["arl"].sel(h=-1).isnull().all()


def test_calibrations_and_designs_mark_what_cannot_be_reached():
    limits = spc.sweep("calibrate", spc.Cusum(), over={"k": [0.5, 3], "arl0": [100, 1000]})
    assert limits["error"].values.tolist() == [["", ""], ["arl0 cannot be reached by any h", ""]]
    assert spc.arl(spc.Cusum(3, limits["h"].values[1, 1])) == approx(1000)
    best = spc.sweep(
        "design",
        spc.Cusum(),
        over={"high": [0.1, 4, 5]},
        arl0=400,
        shifts=spc.Uniform(0.5, 1),
        weight=lambda shift: 1 + shift**2,
    )
    assert best["k"].sel(high=4) == approx(0.821136, abs=1e-6)
    assert best.failures == {"Uniform.high must be above low": 1}


def test_a_users_function_fails_point_by_point_and_its_text_stays_text(tmp_path):
    def root(x):
        if (x == 4).any():
            raise ValueError("=1+1")
        return {"root": np.sqrt(x)}

    result = spc.sweep(root, over={"x": [1, 4, 9]})
    result.save(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    assert table.root[::2].tolist() == [1, 3] and table.error[1] == "'=1+1"


def test_tables_and_the_heat_map(tmp_path):
    from matplotlib.figure import Figure

    result = small()
    result.save(tmp_path / "table.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "table.parquet"), result.to_frame())
    ax = result.plot(ax=Figure().add_subplot(), at={"shift": 1})
    drawn = ax.collections[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(drawn, result["arl"].sel(shift=1).T)
    with pytest.raises(ValueError, match="fix the others with at"):
        result.plot()


@pytest.mark.parametrize(
    ("what", "chart", "over", "message"),
    [
        ("arl", spc.Cusum(0.5, 4), {"lam": [1]}, "cannot sweep 'lam'"),
        ("arl", spc.Cusum(), {"k": [1]}, "needs a value for h"),
        ("sf", spc.Cusum(0.5, 4), {"shift": [1]}, "samples"),
        ("arl", spc.Cusum(), {"k": np.ones(10**5), "h": np.ones(10**5)}, "the limit is"),
    ],
)
def test_mistakes_stop_the_sweep(what, chart, over, message):
    with pytest.raises(ValueError, match=message):
        spc.sweep(what, chart, over=over)


KILLED = """
import os, sys, jaxspc as spc
def square(x):
    if x[0] == 6:
        os._exit(9)
    return x**2
spc.sweep(square, over={"x": range(10)}, block=2, store=sys.argv[1])
"""


def test_a_killed_sweep_resumes_with_only_what_is_missing_or_damaged(tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path], timeout=900).returncode == 9
    assert spc.open_sweep(tmp_path).failures == {"not computed": 4}
    torn = tmp_path / "block-00000002.npz"
    torn.write_bytes(torn.read_bytes()[:-40])
    kept = (tmp_path / "block-00000001.npz").stat().st_mtime_ns
    with pytest.raises(ValueError, match=r"different settings \(a function"):
        spc.sweep(lambda x: x**3 + 1, over={"x": range(10)}, block=2, store=tmp_path)
    result = spc.sweep(lambda x: x**2, over={"x": range(10)}, block=2, store=tmp_path)
    assert result["value"].values.tolist() == [x**2 for x in range(10)]
    assert (tmp_path / "block-00000001.npz").stat().st_mtime_ns == kept
    assert not spc.open_sweep(tmp_path).failures


def test_a_version_1_store_opens_and_resumes_but_other_settings_are_refused(tmp_path):
    store = shutil.copytree(Path(__file__).parents[1] / "fixtures/released/sweep", tmp_path / "old")
    opened = spc.open_sweep(store)
    assert opened["arl"].sel(k=0.5, h=4, shift=0) == approx(335.3675776)
    assert small(store=store).to_xarray().equals(opened.to_xarray())
    with pytest.raises(ValueError, match=r"different settings \(arguments\)"):
        small(store=store, start="steady")
    manifest = store / "sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        spc.open_sweep(store)


SHARDED = """
import jax, numpy as np, jaxspc as spc
from jaxspc.runtime import blocks
seen, build = set(), blocks._BlockProgram.start_compiling
def watched(form, device):
    seen.add(device)
    return build(form, device)
blocks._BlockProgram.start_compiling, blocks.SLIGHT_WORK = watched, 1
h, shift = np.linspace(1, 3, 29), np.linspace(0, 2, 7)
for chart, name in ((spc.Cusum(0.5), "h"), (spc.Ewma(0.5), "limit")):
    found = spc.sweep("arl", chart, over={name: h, "shift": shift}, block=103)["arl"]
    sharded = len(seen)
    np.testing.assert_allclose(found, spc.arl(chart.replace(**{name: h[:, None]}), shift), 1e-9)
print(sharded)
"""


@pytest.mark.slow
def test_all_local_devices_share_sizes_that_do_not_divide():
    done = subprocess.run(
        [sys.executable, "-c", SHARDED],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.stdout == "3\n", done.stderr


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_result(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def arl(h):
        # The worker that first meets the middle of the grid dies without warning.
        if h[0] == 4 and not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(9)
        return spc.arl(spc.Cusum(0.5, h))

    over = {"h": np.arange(1, 7, 0.25)}
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        command += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with distributed.Client(address) as client:
                client.wait_for_workers(2, timeout=900)
                remote = spc.sweep(arl, over=over, block=2, client=client)
            by_address = small(client=address)
            time.sleep(0.1)
            assert [w.pid for w in workers if w.poll() == 9] == [int(marker.read_text())]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert remote.to_xarray().equals(spc.sweep(arl, over=over, block=2).to_xarray())
    assert by_address.to_xarray().equals(small().to_xarray())
