"""This module defines the built-in functions that a sweep can compute, by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxspc.charts import Chart
from jaxspc.core import Real
from jaxspc.design.calibration import calibrate
from jaxspc.design.criteria import iraats
from jaxspc.design.optimum import design
from jaxspc.exact import arl, ats, delay, run_length
from jaxspc.processes import Process

# Arguments of these functions that take a number for each point.
NUMERIC_ARGUMENTS = (
    "arl0", "ats0", "median", "false_alarm", "horizon", "at", "samples", "probability",
    "arl1", "head_start_share",
)  # fmt: skip


def _probability(method: str) -> Callable[..., Array]:
    """Return a function that gives the run length's "pmf", "cdf" or "sf" at `samples`."""

    def probability(
        chart: Chart, process: Process, *, samples: Real, nodes: int | None = None
    ) -> Array:
        return getattr(run_length(chart, process, nodes=nodes), method)(samples)

    return probability


def _quantile(
    chart: Chart, process: Process, *, probability: Real, nodes: int | None = None
) -> Array:
    return run_length(chart, process, nodes=nodes).quantile(probability)


def _moment(name: str) -> Callable[..., Array]:
    """Return a function that gives a central moment of the run length."""

    def moment(chart: Chart, process: Process, *, nodes: int | None = None) -> Array:
        return getattr(run_length(chart, process, nodes=nodes), name)

    return moment


# Each returns an array, but for "calibrate" and "design".
BUILT_IN: dict[str, Callable[..., Any]] = {
    "arl": arl,
    "ats": ats,
    "delay": delay,
    **{name: _probability(name) for name in ("pmf", "cdf", "sf")},
    "quantile": _quantile,
    **{name: _moment(name) for name in ("var", "third_moment")},
    "iraats": iraats,
    "calibrate": calibrate,
    "design": design,
}
