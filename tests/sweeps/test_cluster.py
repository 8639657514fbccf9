"""A Dask worker that lacks the client's jaxspc is refused, with the cause."""

import os
import subprocess
import sys

import pytest

import jaxspc as spc

# The text of a stand-in for the worker's package, and the refusal that it must get.
PACKAGES = {
    "absent": ("raise ModuleNotFoundError('no jaxspc')", r"cannot import jaxspc \(no jaxspc\)"),
    "older": ("__version__ = '0.1.0'", "has jaxspc 0.1.0"),
    "other_build": (f"__version__ = {spc.__version__!r}", "has another build of jaxspc"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PACKAGES)
def test_a_worker_without_the_same_jaxspc_is_refused(name, tmp_path):
    distributed = pytest.importorskip("distributed")
    text, refusal = PACKAGES[name]
    (tmp_path / "jaxspc.py").write_text(text)
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--no-nanny"]
        command += ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard"]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        worker = subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=subprocess.DEVNULL)
        try:
            with pytest.raises(ValueError, match=f"a Dask worker {refusal}.*install the same"):
                spc.sweep("arl", spc.Cusum(0.5), over={"h": [4]}, client=address)
        finally:
            worker.kill()
            worker.wait()
