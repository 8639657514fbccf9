"""The speed of `simulate`, `estimate_gradient` and the searches by simulation, warm.

Run as `python -m experiments.benchmarks.simulation`.
"""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxspc as spc
from jaxspc.simulation.draws import sampler
from jaxspc.simulation.pool import lane_count
from jaxspc.simulation.random import seed_from

RUNS, GRADIENT_RUNS = 200_000, 100_000
KEY = jax.random.key(0)
TARGET_ERROR = 0.01


def seconds(*calls, repeats=5):
    """The best time of each call. They take turns, so that a busy spell falls on all of them."""
    best = np.full(len(calls), np.inf)
    for _ in range(repeats + 1):
        for index, call in enumerate(calls):
            start = time.perf_counter()
            jax.block_until_ready(call())
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def numpy_cusum(k, h, runs):
    """One step for all live runs at a time, in place, dropping the runs that have signalled."""
    rng, sums, buffer = np.random.default_rng(0), np.zeros(runs), np.empty(runs)
    signalled = []
    while sums.size:
        sums += rng.standard_normal(out=buffer[: sums.size])
        sums -= k
        np.maximum(sums, 0, out=sums)
        alive = sums[sums <= h]
        signalled.append(sums.size - alive.size)
        sums = alive
    return np.repeat(np.arange(1, len(signalled) + 1), signalled)


@jax.jit
def own_draws(key, steps):
    streams = seed_from(key).streams(jnp.arange(lane_count(RUNS)), 0)
    draw, zero = sampler(spc.Normal()), jnp.zeros(lane_count(RUNS))
    return jax.lax.fori_loop(0, steps, lambda i, total: total + draw(streams, i), zero)


@jax.jit
def jax_draws(key, steps):
    def add(i, total):
        return total + jax.random.normal(jax.random.fold_in(key, i), total.shape)

    return jax.lax.fori_loop(0, steps, add, jnp.zeros(2**16))


def report(name, measured, target=""):
    print(f"{name:<62}{measured:>13}  {target}")


def simulation_speed():
    chart = spc.calibrate(spc.Cusum(k=0.5), arl0=370)
    samples = int(spc.simulate(chart, key=KEY, runs=RUNS).lengths.sum())
    ours, numpy, drawing, standard = seconds(
        lambda: spc.simulate(chart, key=KEY, runs=RUNS),
        lambda: numpy_cusum(0.5, float(chart.h), RUNS),
        lambda: own_draws(KEY, samples // lane_count(RUNS)),
        lambda: jax_draws(KEY, samples // 2**16),
        repeats=3,
    )
    report(f"simulate, {RUNS:,} CUSUM runs at ARL 370", f"{ours:.3f} s")
    report("  NumPy, dropping finished runs", f"{numpy:.3f} s")
    report("  speed against NumPy", f"{numpy / ours:.1f}x", "target: at least 2x")
    report("  time against drawing its random numbers alone", f"{ours / drawing:.2f}x")
    report("  time against drawing as many with jax.random.normal", f"{ours / standard:.2f}x")


def central_differences(chart, step, runs):
    """Each run's difference quotient, on common random numbers."""
    pair = chart.replace(limit=chart.limit + np.array([-step, step]))
    lengths = spc.simulate(pair, key=KEY, runs=runs).lengths
    return (lengths[1] - lengths[0]) / (2 * step)


def best_step(chart, exact):
    """The step, and the fewest runs, with which central differences reach the target error."""
    needs = {}
    for step in (0.04, 0.05, 0.06):
        low, high = spc.arl(chart.replace(limit=chart.limit + np.array([-step, step])))
        allowed = (TARGET_ERROR * exact) ** 2 - ((high - low) / (2 * step) - exact) ** 2
        if allowed > 0:
            needs[step] = int(central_differences(chart, step, GRADIENT_RUNS).var() / allowed)
    return min(needs.items(), key=lambda item: item[1])


def gradient_speed():
    chart = spc.Ewma(0.2, float(spc.calibrate(spc.Ewma(lam=0.2), arl0=370).limit))
    exact = jax.grad(spc.arl)(chart).limit
    step, pairs = best_step(chart, exact)
    report(f"central differences to a 1% RMS error, best step {step}", f"{pairs:,} pairs")
    for title, options, targets in [
        ('fields="limit", continuations=2', {"fields": "limit", "continuations": 2}, True),
        ("defaults: all five fields", {}, False),
    ]:
        estimate = partial(spc.estimate_gradient, chart, key=KEY, **options)
        error = estimate(runs=GRADIENT_RUNS).stderr[0].limit
        runs = int(GRADIENT_RUNS * (error / (TARGET_ERROR * exact)) ** 2)
        plain, gradient, ours, differences = seconds(
            partial(spc.simulate, chart, key=KEY, runs=GRADIENT_RUNS),
            partial(estimate, runs=GRADIENT_RUNS),
            partial(estimate, runs=runs),
            lambda: central_differences(chart, step, pairs).mean(),
        )
        report(f"right-hand EWMA gradient, {title}", f"{gradient:.3f} s")
        name, goal = f"  time against simulate, {GRADIENT_RUNS:,} runs", "target: at most 3x"
        report(name, f"{gradient / plain:.2f}x", goal * targets)
        name, goal = f"  speed to 1% against differences, {runs:,} runs", "target: at least 5x"
        report(name, f"{differences / ours:.1f}x", goal * targets)


def calibration_cost():
    for title, blank, process in [
        ("a CUSUM", spc.Cusum(0.5), spc.Normal()),
        ("a CUSUM on AR(1) data", spc.Cusum(0.5), spc.AR1(0.5)),
        ("a two-sided adaptive CUSUM", spc.AdaptiveCusum(0.1, 0.5, 2, sided="two"), spc.Normal()),
        ("a Poisson CUSUM", spc.Cusum(5.3), spc.Poisson(4)),
    ]:
        for runs in (20_000, 100_000):
            search = partial(spc.calibrate, blank, 370, process=process, key=KEY, runs=runs)
            ours, plain = seconds(
                search, partial(spc.simulate, search(), process, key=KEY, runs=runs), repeats=2
            )
            name = f"calibrate / simulate, {title}, {runs:,}"
            report(name, f"{ours / plain:.2f}x", "target: at most 3x")


def design_accuracy():
    prior = spc.Uniform(0.5, 4)
    points, weights = prior.quadrature(40)
    for blank in (spc.Cusum(), spc.Ewma()):
        search = partial(spc.design, blank, 400, prior, key=KEY, runs=20_000)
        excess = spc.arl(search().chart, points) @ weights / spc.design(blank, 400, prior).objective
        (time_taken,) = seconds(search, repeats=0)
        name = (
            f"design, {type(blank).__name__}, 20,000 runs in {time_taken:.1f} s: above the optimum"
        )
        report(name, f"{excess - 1:+.2%}", "target: within 1%")


def main():
    simulation_speed()
    gradient_speed()
    calibration_cost()
    design_accuracy()


if __name__ == "__main__":
    main()
