"""A chart's limit and warning limit, by simulation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspc.charts.base import Chart, Search
from jaxspc.core import (
    ElementError,
    Value,
    batch_shape,
    element,
    is_traced,
    whole_number,
)
from jaxspc.design.simulated import estimates
from jaxspc.design.simulated.estimates import Draws, Estimate
from jaxspc.design.simulated.root import Range, find_root
from jaxspc.processes import Normal, Process
from jaxspc.runtime.progress import Activity
from jaxspc.simulation.random import words_of
from jaxspc.simulation.simulation import require_simulable

DEFAULT_RUNS, FEWEST_RUNS, MOST_RUNS = 100_000, 100, 10**8
PILOT_RUNS = 512
# A chance is estimated from at least this many of the rarer outcome.
FEWEST_EVENTS = 10
MOST_SAMPLES = 1e12
# The ARL falls as these rise.
_FALLING = ("lower", "head_start")


class Target(NamedTuple):
    """An in-control ARL, or with a `horizon` the chance of a signal within it. None is not set."""

    arl0: Value = None
    chance: Value = None
    horizon: Value = None
    ats0: Value = None

    def equivalent_arl(self) -> float:
        return self.arl0 if self.chance is None else -self.horizon / math.log1p(-self.chance)

    def __str__(self) -> str:
        if self.chance is None:
            return f"arl0={self.arl0:g}"
        return f"a chance of {self.chance:g} of a signal within {self.horizon:g} samples"


class Effort(NamedTuple):
    words: np.ndarray
    runs: int


def effort_of(key: Any, runs: Any, default: int, problem: Any) -> Effort:
    if is_traced((key, problem)):
        raise ValueError(
            "a search by simulation needs concrete input, outside jit, vmap and grad; "
            "its fields and targets may be arrays"
        )
    runs = whole_number(default if runs is None else runs, "runs", FEWEST_RUNS, MOST_RUNS)
    return Effort(words_of(key), runs)


def search_range(chart: Chart, name: str, arl0: float, process: Process) -> Range:
    blank = chart.with_fields(**{name: None})
    found: Search = blank.search(name, arl0, process if process.defines("moments") else Normal())
    guess, low, high = map(float, found)
    guess = min(max(guess, low), high)
    sizes = [size for size in (abs(guess), guess - low, high - low) if 0 < size < math.inf]
    unit = min(sizes, default=1.0)
    unit *= 10 if name == "warning" else 1
    return Range(guess, low, high, unit, bends=name not in (chart.limit_field(), "warning"))


def _solved(
    chart: Chart,
    name: str,
    where: Range,
    measure: Callable[[Chart, int, bool], Estimate],
    wanted: float,
    settings: tuple[int, int, bool],
) -> Chart | None:
    usual = -1.0 if name in _FALLING else 1.0
    for sign in (usual,) if name in ("warning", chart.limit_field()) else (usual, -usual):

        def gap(x: float, runs: int, is_pilot: bool, sign: float = sign) -> Estimate:
            found = measure(chart.with_fields(**{name: sign * x}), runs, is_pilot)
            return found._replace(log=found.log - math.log(wanted))

        low, high = sorted((sign * where.low, sign * where.high))
        mirrored = where._replace(guess=sign * where.guess, low=low, high=high)
        root = find_root(gap, mirrored, *settings)
        if root is not None:
            return chart.with_fields(**{name: sign * root})
    return None


def _with_limit(
    chart: Chart,
    name: str,
    process: Process,
    target: Target,
    start: str,
    effort: Effort,
    near: Any,
) -> Chart:
    arl0, pilot = target.equivalent_arl(), PILOT_RUNS
    if target.chance is not None:
        rarer = min(target.chance, 1 - target.chance)
        if rarer * effort.runs < FEWEST_EVENTS:
            least = math.ceil(FEWEST_EVENTS / rarer)
            raise ValueError(f"{target} needs runs of at least {least:,}, got {effort.runs:,}")
        pilot = max(pilot, int(5 * FEWEST_EVENTS / rarer))
    if (samples := min(arl0, target.horizon or arl0) * effort.runs) > MOST_SAMPLES:
        raise ValueError(
            f"{target} would take {samples:.1e} samples with runs={effort.runs:,}; the limit is "
            f"{MOST_SAMPLES:.0e}"
        )

    def measure(chart: Chart, runs: int, is_pilot: bool) -> Estimate:
        draws = Draws(effort.words, range(runs), arl0, is_pilot)
        if target.chance is not None:
            return estimates.equivalent_arl(chart, process, draws, target.horizon)
        return estimates.mean_run(chart, process, draws, False, start, process)

    where = search_range(chart, name, arl0, process)
    if near is not None:
        where = where._replace(guess=getattr(near.owner_of(name), name))
    found = _solved(chart, name, where, measure, arl0, (pilot, effort.runs, process.discrete))
    if found is None:
        reason = f"the target cannot be reached by any {name}"
        raise ElementError(f"{target} cannot be reached by {chart!r} with any {name}", reason)
    return found


def _with_warning(
    chart: Chart, process: Process, target: Target, start: str, effort: Effort, arl0: Value
) -> Chart:
    """`arl0` is the chart's ARL, if its limit has just been set to give that."""
    ats0, steady = target.arl0 if target.ats0 is None else target.ats0, start != "zero"
    if arl0 is None:
        draws = Draws(effort.words, range(min(PILOT_RUNS, effort.runs)), 1e5, True)
        draws = draws._replace(arl0=math.exp(estimates.mean_run(chart, process, draws, False).log))
        length = draws.arl0
        if ats0 is not None and not steady:
            draws = draws._replace(numbers=range(effort.runs), is_pilot=False)
            arl0 = math.exp(estimates.mean_run(chart, process, draws, False).log)
    else:
        length = arl0

    def measure(chart: Chart, runs: int, is_pilot: bool) -> Estimate:
        draws = Draws(effort.words, range(runs), length, is_pilot)
        if steady:
            return estimates.mean_run(chart, process, draws, True, start, process)
        return estimates.mean_interval(chart, process, draws)

    wanted = ats0 if steady else 1.0 if ats0 is None else ats0 / arl0
    where = search_range(chart, "warning", length, process)
    # The ratio needs fewer runs than the ARL that it multiplies.
    runs = effort.runs if steady else max(effort.runs // 4, min(effort.runs, PILOT_RUNS))
    settings = PILOT_RUNS, runs, process.discrete
    if (found := _solved(chart, "warning", where, measure, wanted, settings)) is None:
        reason = "ats0 cannot be reached by any warning"
        raise ElementError(f"ats0={ats0 or length:g} cannot be reached by {chart!r}", reason)
    return found


def calibrated(
    chart: Chart, process: Process, target: Target, start: str, effort: Effort, near: Any = None
) -> Chart:
    """One chart that lacks a limit, a warning limit or both. `near` is a similar, complete one."""
    lacks_warning = chart.sampling() is not None and "warning" in chart.missing()
    names = [name for name in chart.missing() if not (lacks_warning and name == "warning")]
    if names:
        chart = _with_limit(chart, names[0], process, target, start, effort, near)
    if lacks_warning:
        # On counts the ARL that is reached may be well above the target.
        arl0 = target.arl0 if names and not process.discrete else None
        chart = _with_warning(chart, process, target, start, effort, arl0)
    return chart


def for_each_problem(solve: Callable[..., Any], problem: Any) -> Any:
    """Solve each element of a batch, and stack the numbers that come back."""
    shape, results = batch_shape(problem), []
    if 0 in shape:
        raise ValueError(f"a search by simulation needs at least one problem, got shape {shape}")
    with Activity("searching by simulation", math.prod(shape) if shape else None) as activity:
        for index in np.ndindex(shape):
            try:
                results.append(solve(*element(problem, index)))
            except ElementError as error:
                failed = np.zeros(shape, bool)
                failed[index] = True
                raise ElementError(str(error), error.reason, failed) from None
            activity.done += 1
    return jax.tree.map(lambda *parts: np.reshape(parts, shape), *results)


def values_of(chart: Chart, names: Any) -> dict[str, float]:
    return {name: float(getattr(chart.owner_of(name), name)) for name in names}


def require_fit(chart: Chart, process: Process, arl0: float) -> None:
    """Refuse a chart and a process that `simulate` would, with the missing fields at a guess."""
    for name in sorted(chart.missing(), key=lambda name: name in ("warning", chart.limit_field())):
        chart = chart.with_fields(**{name: search_range(chart, name, arl0, process).guess})
    require_simulable(chart, process)


def missing_fields(
    chart: Chart, process: Process, target: Target, start: str, key: Any, runs: Any
) -> dict[str, np.ndarray]:
    """The values that meet the target, for each chart of a batch on the same random numbers."""
    effort = effort_of(key, runs, DEFAULT_RUNS, (chart, process, target))

    def solve(chart: Chart, process: Process, target: Target) -> dict[str, float]:
        require_fit(chart, process, target.equivalent_arl() or 370.0)
        return values_of(calibrated(chart, process, target, start, effort), chart.missing())

    return for_each_problem(solve, (chart, process, target))
