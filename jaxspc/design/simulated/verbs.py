"""What `calibrate` and `design` do once they have checked their arguments, when given a key."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxspc.charts import Chart
from jaxspc.charts.shares import Alone
from jaxspc.core import Domain, Value, checked, element
from jaxspc.design.result import Design
from jaxspc.design.simulated import optimum
from jaxspc.design.simulated.calibration import Effort, Target, effort_of, missing_fields
from jaxspc.design.simulated.optimum import Algorithm, Problem, free_fields
from jaxspc.processes import Process

_SAMPLE = Domain(1, low_included=True, integer=True)
_DOMAINS = {
    "arl0": Domain(1),
    "ats0": Domain(0),
    "median": _SAMPLE,
    "horizon": _SAMPLE,
    "false_alarm": Domain(0, 1),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SimulatedDesign(Design):
    """A design whose `objective` is an estimate, from runs that had no part in the search."""

    def _along(self, chart: Chart, values: Value) -> tuple[np.ndarray, np.ndarray]:
        kept: Any = self._task, self._profile
        (problem, words), (start, timed, runs) = kept
        method = Algorithm(start, timed, Effort(words, runs))
        return optimum.profile(element(problem, ()), method, chart, values)


def _completed(chart: Chart, values: dict[str, np.ndarray]) -> Any:
    """The chart with its solved fields, as JAX arrays."""
    return chart.replace(**values).with_fields(**jax.device_put(values))


def calibrate(
    chart: Chart, process: Process, targets: dict[str, Any], start: str, key: Any, runs: Any
) -> Any:
    given = {
        name: checked(value, name, _DOMAINS[name])
        for name, value in targets.items()
        if value is not None
    }
    chance, horizon = given.get("false_alarm"), given.get("horizon")
    if "median" in given:
        chance, horizon = 0.5, given["median"]
    target = Target(given.get("arl0"), chance, horizon, given.get("ats0"))
    return _completed(chart, missing_fields(chart, process, target, start, key, runs))


def with_first_limit(
    chart: Any, part: Alone, targets: dict[str, Any], share: Value, key: Any, runs: Any
) -> Any:
    """A chart of two parts, the first of which by itself gives its share of the false alarms."""
    own = dict(targets)
    if own["median"] is not None:
        own |= {"median": None, "false_alarm": 0.5, "horizon": own["median"]}
    if own["arl0"] is not None:
        own["arl0"] = checked(own["arl0"], "arl0", _DOMAINS["arl0"]) / share
    else:
        own["false_alarm"] = (
            1 - (1 - checked(own["false_alarm"], "false_alarm", Domain(0, 1))) ** share
        )
    alone = calibrate(part.chart, part.process, own, "zero", key, runs)
    name = part.chart.missing()[0]
    return chart.replace(**{part.field: getattr(alone.owner_of(name), name)})


def design_effort(key: Any, runs: Any, problem: Any) -> Effort:
    return effort_of(key, runs, optimum.DEFAULT_RUNS, problem)


def design(problem: Problem, method: Algorithm) -> Design:
    fields, *numbers = optimum.best_charts(problem, method)
    objective, stderr, converged, evaluations = jax.device_put(numbers)
    free = free_fields(problem.chart)
    task: Any = problem, method.effort.words
    how: Any = method.start, method.timed, method.effort.runs
    name = "optax" if free else "calibration"
    chart = _completed(problem.chart, fields)
    return SimulatedDesign(chart, objective, converged, evaluations, name, free, task, how, stderr)
