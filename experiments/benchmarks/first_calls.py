"""First calls, each in a new process, as multiples of `python -c "import jax"` in the same run."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

SETUP = """
import time, jax, jax.numpy as jnp, numpy as np
from jaxspc import *
from experiments.own_charts import DoubleEwma
grid, prior = np.linspace, Uniform(0.5, 4)
c = 2.437 * (0.03 / 1.97) ** 0.5
early = c * (1 - 0.5 * 0.97 ** np.arange(1, 201))
class Rough(Chart):
    h: float = parameter(above=0)
    def recursion(self):
        update = lambda y, x: 0.8 * y + 0.2 * x + 0.1 * jnp.floor(3 * y)
        return Recursion(update, lower=-self.h, upper=self.h)
class Sharp(Chart):
    h: float = parameter(above=0)
    def recursion(self):
        update = lambda y, x: 0.9 * y + 0.1 * x + 0.05 * jnp.sin(200 * y)
        return Recursion(update, lower=-self.h, upper=self.h)
def refused(call):
    try:
        call()
    except ValueError:
        return
    raise SystemExit("it was not refused")
start = time.perf_counter()
for line in {!r}.splitlines():
    jax.block_until_ready(eval(line))
print(time.perf_counter() - start)
"""
CUSUM_NOTEBOOK = """\
arl(Cusum(0.5, 4))
arl(Cusum(0.5, 5), 1)
arl(Cusum(0.5, 5), [0, 0.5, 1])
arl(Cusum(0.5, 5), grid(0, 3, 31))
arl(Cusum(0.5, 5), grid(0, 3, 61))
arl(Cusum(0.5, grid(1, 8, 50)), 1)
arl(Cusum(grid(0.1, 1, 20)[:, None], grid(1, 20, 50)), 1)
arl(Cusum(0.5, 5, sided="two"), grid(0, 3, 31))
arl(Cusum(0.5, 5, head_start=2.5), grid(0, 3, 31))
calibrate(Cusum(0.5), 370).h
calibrate(Cusum(0.25), 500).h
calibrate(Cusum(grid(0.1, 1.5, 15)), 370).h
arl(Ewma(0.1, 2.7), grid(0, 3, 31))
arl(Ewma(0.02, 2.3), grid(0, 3, 31))
jax.grad(arl)(Cusum(0.5, 4), 1.0).h
run_length(Cusum(0.5, 4)).quantile(0.5)
run_length(Cusum(0.5, 4)).quantile([0.1, 0.5, 0.9])
run_length(Cusum(0.5, 4)).cdf(np.arange(1, 500))
run_length(Cusum(0.5, 4)).cdf(np.arange(1, 1000))
simulate(Cusum(0.5, 4), 1.0, key=0, runs=1000).mean
simulate(Cusum(0.5, 4), 1.0, key=0, runs=2000).mean
design(Cusum(), 400, Uniform(0.5, 4), lambda d: 1 + d**2).chart.k
design(Cusum(), 500, Uniform(0.5, 3), lambda d: 1 + d).chart.k
design(Cusum(), 500, [0.5, 1, 2]).chart.k
design(Cusum(), 500, [0.5, 1, 2, 3]).chart.k"""
EWMA_NOTEBOOK = """\
arl(Ewma(0.2, 2.8))
arl(Ewma(0.2, 2.8), grid(0, 3, 31))
arl(Ewma(grid(0.1, 1, 10)[:, None], 2.8), [0.5, 1, 2])
arl(Ewma(grid(0.1, 0.5, 20)[:, None], grid(2, 3, 50)), 1)
arl(Ewma(0.2, 2.8), grid(0, 3, 13), start="steady")
calibrate(Ewma(0.2), 370).limit
calibrate(Ewma(grid(0.1, 1, 15)), 500).limit
jax.grad(arl)(Ewma(0.2, 2.8), 1.0).lam
run_length(Ewma(0.2, 2.8)).quantile([0.1, 0.5, 0.9])
run_length(Ewma(0.2, 2.8)).cdf(np.arange(1, 500))
simulate(Ewma(0.2, 2.8), 1.0, key=0, runs=1000).mean
simulate(Ewma(0.2, 2.8), 1.0, key=0, runs=2000).mean
design(Ewma(), 400, Uniform(1, 3)).chart.lam
design(Ewma(), 500, [1, 2]).chart.lam"""
SINGLE = """\
arl(EwmaBand(0.03, -c, c, early_lower=-early, early_upper=early), np.array([0, 0.5, 1, 2]))
design(DualCusum(), 370, [0.5, 3.0]).objective
design(Cusum(), 370, Uniform(5, 8), process=Poisson(4)).objective
jax.jit(jax.grad(lambda a: design(Cusum(), a, prior).chart.k))(400.0)
jax.hessian(lambda a: design(Cusum(), a, prior).chart.k)(400.0)
jax.jit(jax.vmap(lambda a: design(Cusum(), a, prior).chart.k))(np.array([200.0, 400, 800]))
jax.jit(jax.grad(lambda k: arl(calibrate(Cusum(k), 370), 1.0)))(0.4)
jax.jit(jax.value_and_grad(arl))(AdaptiveCusum(0.1, 0.5, 1.0, 1.0), 1.0)
run_length(ShewhartCusum(1.46, 10, 9), SampleVariance(1)).quantile(0.5)
arl(Ewma(0.1, 2.7, center=200, scale=200**0.5), Poisson(210), \
start="steady", in_control=Poisson(200))
arl(Cusum(0.04, 1.8, sided="two", center=0.05), Drift(0.0002, Binomial(1, 0.05)))
arl(Cusum(0.5, 8), AR1(0.6, grid(0, 3, 31)))
arl(DoubleEwma(0.2, 0.58), grid(0, 3, 31))
arl(Mewma(0.1, 12.73), MultivariateNormal(4, 1.0))
arl(Mcusum(0.5, 5.5), MultivariateNormal(2, 1.0))
design(Mewma(), 200, [0.5, 1, 2], process=MultivariateNormal(4)).objective
refused(lambda: arl(Rough(1.0)))
refused(lambda: arl(Sharp(1.0)))"""


def import_seconds() -> float:
    def once() -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", "import jax"], check=True)
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(5))


def seconds(calls: str, cache: str) -> float:
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", SETUP.format(calls)]
    return float(subprocess.check_output(command, env=settings | {"XDG_CACHE_HOME": cache}))


def main() -> None:
    unit = import_seconds()
    print(f"import jax: {unit:.2f} s")
    for name, calls in (("CUSUM notebook", CUSUM_NOTEBOOK), ("EWMA notebook", EWMA_NOTEBOOK)):
        with tempfile.TemporaryDirectory() as cache:
            for when in ("with an empty cache", "in a later process"):
                print(f"{seconds(calls, cache) / unit:5.1f}x  {name}, {when}", flush=True)
    for call in SINGLE.splitlines():
        with tempfile.TemporaryDirectory() as cache:
            print(f"{seconds(call, cache) / unit:5.1f}x  {call}", flush=True)


if __name__ == "__main__":
    main()
