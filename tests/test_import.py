import os
import subprocess
import sys

import jaxspc as spc


def run(program, **environment):
    inherited = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=inherited | environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_import_turns_on_float64_and_nothing_else():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxspc
print(*[name for name, value in jax.config.values.items() if before.get(name, value) != value])
print(*{"matplotlib", "pandas", "pyarrow", "xarray", "optax", "openpyxl"} & set(sys.modules))
# This is refused once a backend has started.
jax.config.update("jax_num_cpu_devices", 3)
"""
    assert run(program) == ["jax_enable_x64"]


def test_float32_on_request_reaches_the_documented_accuracy():
    program = """
import numpy as np, jax, jaxspc as spc
random = np.random.default_rng(0)
k, h, shift, lam = random.uniform([0.25, 1, 0, 0.05], [1.5, 8, 3, 0.5], (30, 4)).T
def values():
    return [spc.arl(spc.Cusum(k, h), shift), spc.arl(spc.Ewma(lam, 3), shift),
            spc.calibrate(spc.Cusum(0.5), 370).h]
single = values()
print(single[0].dtype, spc.arl(spc.Cusum(2, 40)))
with jax.enable_x64(True):
    for a, b in zip(single, values()):
        print(np.max(np.abs(np.asarray(a, float) / np.asarray(b) - 1)))
"""
    dtype, overflow, *errors = run(program, JAX_ENABLE_X64="0")
    assert (dtype, overflow) == ("float32", "inf")
    assert max(map(float, errors)) < 1e-4


def test_every_exported_name_exists():
    assert all(getattr(spc, name) is not None for name in spc.__all__)
    assert callable(spc.design)


def test_a_state_loads_before_anything_was_monitored():
    path = os.path.join(os.path.dirname(__file__), "fixtures", "released", "state.json")
    program = f"""
import sys, jaxspc.report.plots, jaxspc as spc
print("jaxspc.monitoring" in sys.modules, spc.load({path!r}).samples)
"""
    assert run(program) == ["False", "22"]
