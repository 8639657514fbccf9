import csv
import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# Compiling is most of the suite's time. This level computes the same, a little slower.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")

# The tests' processes share one cache of compiled programs, which is not the user's.
if "PYTEST_XDIST_WORKER" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["XDG_CACHE_HOME"] = os.environ.get("JAXSPC_TEST_CACHE", CACHE.name)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def spare_the_collector():
    """JAX keeps every trace, and the collector would walk them all again and again."""
    yield
    gc.freeze()


@pytest.fixture
def shared_data():
    """Finds a data set that may not be redistributed, and skips the test where it is absent."""

    def find(name):
        path = Path(__file__).parents[2] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"{name} is not part of the project")
        return path

    return find


@pytest.fixture
def reference():
    """Reads a table of tests/reference as rows of text by column name."""

    def read(name):
        with (Path(__file__).parent / "reference" / name).open() as stream:
            return list(csv.DictReader(stream))

    return read


@pytest.fixture
def compiled():
    """The names of the programs that JAX lowers from here on, on any thread."""
    names = []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)
