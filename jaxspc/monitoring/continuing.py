"""A saved state is continued with its own settings, which a call may repeat but not alter."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxspc.charts import Chart
from jaxspc.io import words
from jaxspc.io.samples import Samples, label_at, label_text
from jaxspc.monitoring.history import new_samples, without_first
from jaxspc.monitoring.models import DataModel, model_of
from jaxspc.monitoring.models.base import exact_arl
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.starting import Phase, chart_for
from jaxspc.monitoring.state import State
from jaxspc.monitoring.window import (
    is_span,
    span_text,
)


def _close(one: Chart, other: Chart) -> bool:
    """Compare two charts, allowing for a limit that was solved for again."""
    (mine, structure), (theirs, other_structure) = map(jax.tree.flatten, (one, other))
    return structure == other_structure and all(  # type: ignore[operator]
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=0)
        for a, b in zip(mine, theirs, strict=True)
    )


def _require_same_chart(model: DataModel, settings: Settings, state: State, data: Samples) -> None:
    """Refuse a chart that is neither the state's own nor the one from which that was made."""
    if state.dynamic and settings.arl0 not in (None, state.dynamic):
        raise ValueError(f"the state was saved with arl0 {state.dynamic:g}, got {settings.arl0:g}")
    if settings.chart == state.chart and settings.units != "data":
        return
    if settings.chart is None and settings.change_to is None:
        if settings.arl0 is None or state.dynamic:
            return
        own = model.arl0(state, data.head(0))
        kept = state.guaranteed[0] if state.guaranteed else own
        # On counts a limit can only exceed the ARL that was asked for.
        stepped = state.process is not None and state.process.has_atoms() and kept > settings.arl0
        if not (stepped or math.isclose(kept, settings.arl0, rel_tol=1e-3)):
            raise ValueError(f"the state was saved with arl0 {kept:.6g}, got {settings.arl0:g}")
        return
    if not len(data) and (settings.units == "data" or settings.change_to is not None):
        # These depend on the samples' size, and there is nothing to chart.
        return
    settings = settings._replace(dynamic=bool(state.dynamic))
    chart = given = chart_for(model, settings, state.in_control, data)[0]
    if state.guaranteed and type(chart) is type(state.chart):
        name = state.chart.limit_field()
        if chart.has_field(name) and math.isclose(
            exact_arl(chart, state.process), state.guaranteed[0], rel_tol=1e-5
        ):
            chart = chart.with_fields(**{name: getattr(state.chart.owner_of(name), name)})
    if not _close(chart, state.chart):
        raise ValueError(f"the state was saved with chart {state.chart!r}, got {given!r}")


def _same_baseline(settings: Settings, state: State) -> bool:
    kept = state.baseline
    if settings.estimator not in (None, kept and kept.estimator):
        return False
    if not is_span(settings.baseline):
        return settings.baseline in (None, kept)
    if state.window is not None:
        return span_text(settings.baseline) == state.window.asked
    return kept is not None and span_text(settings.baseline) == f"1-{kept.samples}"


def continue_phase(
    model: DataModel, settings: Settings, state: State, data: Samples, excluded: tuple[int, ...]
) -> Phase:
    """Continue the state's phase, and refuse any setting that differs from the state's."""
    if not _same_baseline(settings, state):
        raise ValueError("a state keeps its own target and sigma: leave out the baseline")
    first, last = (state.window.first, state.window.last) if state.window else (1, state.samples)
    kept_out = state.window.excluded if state.window else ()
    if late := [n for n in excluded if first <= n <= last and n not in kept_out]:
        raise ValueError(
            f"a state keeps its own baseline, so {words.numbered('sample', late)} cannot be "
            "excluded now; start again without the state"
        )
    saved = {
        "process": state.model if isinstance(settings.process, str) else state.process,
        "restart": state.restart,
        "dynamic": bool(state.dynamic),
        "target": state.target,
        "sigma": state.sigma,
        "guarantee": state.guaranteed and state.guaranteed[1],
    }
    for name, kept in saved.items():
        if (value := getattr(settings, name)) is not None and value != kept:
            raise ValueError(f"the state was saved with {name} {kept!r}, got {value!r}")
    _require_same_chart(model, settings, state, data)
    if settings.count_spread is not None:
        state = dataclasses.replace(state, count_spread=settings.count_spread)
    return Phase(model, state, data, is_continued=True)


def inherited(settings: Settings, state: State, own: bool) -> Settings:
    """Return the settings for a new phase of the state's `own` stream, or for a new stream."""
    kept: dict[str, Any] = {
        "process": state.model or state.process,
        "restart": state.restart,
        "count_spread": state.count_spread,
        "dynamic": bool(state.dynamic),
    }
    if state.window is not None and (settings.target is None or settings.sigma is None):
        kept["baseline"] = state.window.asked
        kept["estimator"] = (
            None if state.components else state.baseline and state.baseline.estimator
        )
    if own and settings.baseline is None and state.model is None:
        if state.window is None and state.baseline is not None:
            kept["baseline"] = state.baseline
        kept["target"] = state.target if state.estimated in (None, "sigma") else None
        kept["sigma"] = state.sigma if state.estimated in (None, "target") else None
    if state.guaranteed:
        kept["guarantee"] = state.guaranteed[1]
    if state.model is None and settings.chart is None and settings.change_to is None:
        kept["chart"], settings = state.chart, settings._replace(arl0=None, units="sigma")
    elif model_of(state).is_unitless and settings.chart is None and settings.change_to is None:
        kept["chart"] = state.chart.with_fields(**{state.chart.limit_field(): None})
        if state.guaranteed:
            kept["arl0"] = state.guaranteed[0]
        elif not state.dynamic:
            kept["arl0"] = exact_arl(state.chart, state.process)
    if state.dynamic:
        kept["arl0"] = state.dynamic
    if state.guaranteed and kept.get("chart", settings.chart) == state.chart:
        # The limit is widened afresh, from the one that gives the ARL.
        unset = state.chart.with_fields(**{state.chart.limit_field(): None})
        settings = settings._replace(chart=unset, arl0=state.guaranteed[0])
    lacking = {name: value for name, value in kept.items() if getattr(settings, name) is None}
    return settings._replace(state=None, **lacking)


def resume(state: State, data: Samples) -> tuple[State, Samples]:
    """Return the state from which to go on, and the samples that are new to it."""
    if state.seen is None:
        return state, _new_without_history(state, data)
    new = new_samples(data, state.seen)
    if len(new) < len(data) and state.seen.last < state.samples:
        # Rows that were still empty at the foot of the file come again, under the same numbers.
        state = dataclasses.replace(state, samples=state.seen.last)
    return state, new


def _new_without_history(state: State, data: Samples) -> Samples:
    """Find the new samples for a state of 0.1.0, which has only the labels where sums began."""
    if not 1 < state.samples <= len(data) or data.times is None or data.labels is None:
        return data
    matches = [
        0 < number <= len(data) and label_text(label_at(data.labels, number - 1)) == label
        for number, label in state.labels
    ]
    if matches:
        return without_first(data, state.samples) if all(matches) else data
    note = "the state keeps no record of the rows that it has seen, so all these are taken as new"
    return data.with_remarks([note])
