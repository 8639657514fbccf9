"""Says where a measure is smooth in its arguments, and where it moves in steps."""

from __future__ import annotations

from functools import reduce

import jax
import jax.numpy as jnp

from jaxspc.charts.base import Chart
from jaxspc.charts.randomised import CHANCES
from jaxspc.core import PyTree, Real
from jaxspc.core.model import models_in
from jaxspc.exact.chain import Algorithm, Case, Measure
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Process, change_in
from jaxspc.processes.finite import LENGTHS
from jaxspc.runtime.interpolation import Location, Smoothness

# On counts a chart's fields act in steps, but for these.
_SMOOTH_ON_COUNTS = ("long", "short", *CHANCES)
# On a short list of values everything acts in steps, but for these fields of the process.
_PROBABILITIES = ("weights", "odds_ratio")


def location(arguments: PyTree) -> Location:
    """Return the means, centres and slopes of one element, and its least standard deviation.

    A run length has a peak where the mean lies between a chart's limits, which may be as narrow
    as that standard deviation. In every other field it rises or falls broadly.
    """
    levels: list[Real | None] = []
    spreads: list[Real] = []
    for model in models_in(arguments):
        if isinstance(model, Chart):
            units = model.units_of_fields()
            levels += [getattr(model, name) for name in model.domains if units.get(name) == "level"]
        elif isinstance(model, Process):
            mean, sd = model.moments()
            levels, spreads = [*levels, mean], [*spreads, sd]
        else:
            levels += [getattr(model, name) for name in model.domains]
    return Location([x for x in levels if x is not None], reduce(jnp.minimum, spreads))


def of(measure: Measure, algorithm: Algorithm, case: Case) -> Smoothness | None:
    """Return the smoothness of a measure of built-in models, or None if it may have steps."""
    has_atoms = any(process.has_atoms() for process in case.source.component_processes())
    # The time of a change, like the sample of a delay, acts in whole samples.
    is_timed = change_in(case.source) is not None or case.query is not None
    if has_atoms or algorithm.small_steps or is_timed or not measure.is_mean:
        return None
    accuracy = max(algorithm.tolerance or 0.0, algorithm.accuracy, precision(0.0, 1e-4))
    return Smoothness(accuracy, location)


def step_leaves(algorithm: Algorithm, case: Case) -> tuple[int, ...]:
    """Return the indices of the leaves in which a measure has no meaningful derivative."""
    process = case.source.component_processes()[0]
    if not process.has_atoms():
        return ()
    # So many small steps make a slope.
    if process.finite and algorithm.small_steps and process.count() > LENGTHS[0]:  # type: ignore[attr-defined]
        return ()

    def moves_in_steps(owner: str, field: str) -> bool:
        if process.finite:
            return owner == "chart" or field not in _PROBABILITIES
        return field == "n" or (owner == "chart" and field not in _SMOOTH_ON_COUNTS)

    paths = [path for path, _ in jax.tree.leaves_with_path(case)]
    return tuple(i for i, path in enumerate(paths) if moves_in_steps(path[0].name, path[-1].name))
