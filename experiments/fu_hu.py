"""Fu and Hu: the gradient estimators against exact values and against finite differences.

Run as `python -m experiments.fu_hu [--quick | --runs N]`.
"""

import argparse
import itertools
import time
from functools import partial
from operator import attrgetter

import jax
import numpy as np
from scipy import stats

import jaxspc as spc

CHART = spc.EwmaBand(lam=0.2, lower=-0.8, upper=0.8)
CHANGE = spc.Change(0.0, 1.0, spc.Weibull(2, 30))
# The process, and each field to study: whether the chart holds it, its path, and a step.
STUDIES = {
    "in control": (
        spc.Normal(),
        [(True, "upper", 0.02), (True, "lam", 0.005), (False, "sd", 0.02)],
    ),
    "Weibull change": (
        CHANGE,
        [
            (True, "upper", 0.04),
            (False, "after.mean", 0.05),
            (False, "interval", 0.05),
            (False, "time.scale", 2.0),
        ],
    ),
}


def timed(call):
    call()
    times = []
    for _ in range(2):
        start = time.process_time()
        result = jax.block_until_ready(call())
        times.append(time.process_time() - start)
    return result, min(times)


def stepped(model, path, step):
    """A batch of two: the model with a field one step down, and one step up."""
    name, _, rest = path.partition(".")
    inner = getattr(model, name)
    moved = stepped(inner, rest, step) if rest else inner + np.array([-step, step])
    return model.replace(**{name: moved})


def central_differences(process, in_chart, path, step, runs):
    pair = (
        (stepped(CHART, path, step), process) if in_chart else (CHART, stepped(process, path, step))
    )
    lengths, seconds = timed(lambda: spc.simulate(*pair, key=0, runs=runs).lengths)
    quotients = np.diff(lengths, axis=0) / (2 * step)
    return quotients.mean(), quotients.std() / runs**0.5, seconds


def compare(runs):
    print("| process | field | exact | estimator | estimate | variance x time |")
    print("| --- | --- | --- | --- | --- | --- |")
    for title, (process, fields) in STUDIES.items():
        exact = jax.grad(spc.arl, (0, 1))(CHART, process)
        for in_chart, path, step in fields:
            get, holder = attrgetter(path), 0 if in_chart else 1
            differences = central_differences(process, in_chart, path, step, runs)
            rows = {f"differences, step {step}": differences}
            timing = path in ("interval", "time.scale")
            couplings = ("one-to-one", "cut-and-paste") if timing else ("cut-and-paste",)
            for side, coupling in itertools.product(("right", "left"), couplings):
                options = {"side": side, "coupling": coupling, "fields": path}
                found, seconds = timed(
                    partial(spc.estimate_gradient, CHART, process, key=0, runs=runs, **options)
                )
                name = f"{side}, {coupling}" if timing else side
                rows[name] = get(found.value[holder]), get(found.stderr[holder]), seconds
            work = {name: error**2 * seconds for name, (_, error, seconds) in rows.items()}
            lead = f"| {title} | `{path}` | {get(exact[holder]):.5g} |"
            for name, (value, error, _) in rows.items():
                relative = work[name] / next(iter(work.values()))
                print(f"{lead} {name} | {value:.5g} ± {error:.2g} | {relative:.2f} |")
                lead = "| | | |"


def printed_left_hand(runs, lam=0.2, limit=0.8):
    """Eq. (5) as printed: each sample's rate times what remains of the nominal path."""
    rng, y, live = np.random.default_rng(0), np.zeros(runs), np.arange(runs)
    rates, totals = np.zeros(runs), np.zeros(runs)
    while live.size:
        totals[live] += rates[live]
        low, high = ((end - (1 - lam) * y) / lam for end in (-limit, limit))
        rates[live] += stats.norm.pdf(high) / lam / (stats.norm.cdf(high) - stats.norm.cdf(low))
        y = (1 - lam) * y + lam * rng.standard_normal(live.size)
        live, y = live[abs(y) <= limit], y[abs(y) <= limit]
    return totals


def printed_drift_estimators(runs, scale=2.0, limit=2.0, shift=2.0):
    """Eqs. (8) and (9) as printed, for a Shewhart chart and an exponential T with h = 1.

    The expected difference of run lengths is known here, and is used in place of a coupled path.
    """
    stays = [stats.norm.cdf(limit - mean) - stats.norm.cdf(-limit - mean) for mean in (0, shift)]
    law = stats.expon(scale=scale)
    times = law.rvs(runs, random_state=0)
    eta = np.ceil(times) - 1

    def arl(eta):
        return (1 - stays[0] ** eta) / (1 - stays[0]) + stays[0] ** eta / (1 - stays[1])

    weight = times / scale / (law.sf(eta) - law.sf(eta + 1))
    earlier = -law.pdf(eta) * weight * np.where(eta > 0, arl(eta - 1) - arl(eta), 0)
    later = -law.pdf(eta + 1) * weight * (arl(eta + 1) - arl(eta))
    change = spc.Change(0.0, shift, spc.Exponential(scale))
    return earlier, later, jax.grad(spc.arl, 1)(spc.Shewhart(limit), change).time.mean


def check_printed(runs):
    earlier, later, by_mean = printed_drift_estimators(runs)
    rows = {
        "(5)": (printed_left_hand(runs), jax.grad(spc.arl)(CHART).upper),
        "(8)": (earlier, by_mean),
        "(9)": (later, by_mean),
    }
    print("\n| equation | as printed | exact |\n| --- | --- | --- |")
    for name, (terms, exact) in rows.items():
        print(f"| {name} | {terms.mean():.4g} ± {terms.std() / runs**0.5:.2g} | {exact:.5g} |")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200_000)
    parser.add_argument("--quick", dest="runs", action="store_const", const=5000, help="5,000 runs")
    runs = parser.parse_args(argv).runs
    compare(runs)
    check_printed(runs)


if __name__ == "__main__":
    main()
