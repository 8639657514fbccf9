import subprocess
import sys
from pathlib import Path

import pytest

QUICK = ["under_jit", "plain_calls", "within_shard_map", "under_set_mesh"]


@pytest.mark.parametrize(
    "checks", [QUICK, pytest.param(["further_verbs"], marks=pytest.mark.slow)], ids=["arl", "rest"]
)
def test_arrays_stay_on_their_devices(checks):
    done = subprocess.run(
        [sys.executable, "-m", "tests.runtime.on_two_devices", *checks],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.stdout.split() == checks, done.stderr
