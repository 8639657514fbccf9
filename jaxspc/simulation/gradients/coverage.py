"""This module decides which estimator serves a chart and a source, and in which of their fields."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.core import Model, Real, batch_shape, element, is_traced, own_axes
from jaxspc.processes import Process, Source, change_in, drift_in
from jaxspc.runtime.programs import program
from jaxspc.simulation.feed import Feed, conditional, has_conditional
from jaxspc.simulation.gradients.boundaries import Statistics
from jaxspc.simulation.gradients.stepping import Stepper
from jaxspc.simulation.random import Seed

_DIFFERENCES = "take differences of simulate, with one key"


def _defines(process: Process, *methods: str) -> bool:
    return all(getattr(type(process), name) is not getattr(Process, name) for name in methods)


def _require_fixed_intervals(chart: Chart, source: Source) -> None:
    if change_in(source) and chart.sampling() is not None:
        raise ValueError(
            f"simulated gradients do not cover variable intervals under a Change; {_DIFFERENCES}"
        )


def _distributions(source: Source) -> list[Process]:
    """Return the distributions of the observations, and of the time of any change."""
    change = change_in(source)
    time = change.time_distribution() if change else None
    return [*source.component_processes(), *([time] if time else [])]


def require_smooth(chart: Chart, source: Source) -> None:
    """Raise ValueError unless perturbation analysis of one-dimensional recursions applies."""
    Statistics(chart)
    _require_fixed_intervals(chart, source)
    for process in _distributions(source):
        name = type(process).__name__
        if process.discrete or not process.has_independent_observations():
            raise ValueError(f"this needs independent, continuous observations, got {name}")
        if not _defines(process, "pdf", "cdf"):
            raise ValueError(f"simulated gradients need {name} to define pdf() and cdf()")


@program()
def _rises_strictly(chart: Chart, mean: Real, sd: Real) -> Array:
    """Return whether each update rises with the observation, on a grid of likely ones."""
    x, rises = jnp.linspace(-4, 4, 65) * sd + mean, jnp.array(True)
    for one in Statistics(chart).recursions:
        moved = one.move(jnp.full_like(x, one.start), jnp.sort(one.sign * x))
        # Outside the support the update may be NaN.
        rises &= ~jnp.any(jnp.diff(moved) <= 0)
    return rises


def is_smooth(chart: Chart, source: Source) -> bool:
    """Return whether the least noisy estimators, for one-dimensional recursions, apply."""
    try:
        require_smooth(chart, source)
    except ValueError:
        return False
    if is_traced((chart, source)) or all(one.affine for one in Statistics(chart).recursions):
        return True
    shape = batch_shape((chart, source))
    if 0 in shape:
        return True
    chart, source = element((chart, source), (0,) * len(shape))
    process = source.component_processes()[0]
    with jax.ensure_compile_time_eval():
        moments = process.moments() if _defines(process, "moments") else (0.0, 1.0)
        return bool(_rises_strictly(chart, *moments))


def _why_not_the_chart(chart: Chart, source: Source) -> str | None:
    """Return why the chart's fields have no gradient, or None if they have.

    The fields must be scalars. A source without a density leaves nothing to estimate, and raises
    ValueError.
    """
    seed, run = Seed(jnp.zeros(2, jnp.uint32)), jnp.zeros(1, jnp.int32)
    reasons = []
    for process in _distributions(source):
        name = type(process).__name__
        if not has_conditional(process):
            raise ValueError(
                f"simulated gradients need {name} to define given() and after(); "
                f"without them, {_DIFFERENCES}"
            )
        given = conditional(process, Feed(process).start(seed, run))
        if not _defines(given, "pdf"):
            raise ValueError(
                f"simulated gradients need {type(given).__name__} to define pdf() and cdf(); "
                f"without them, {_DIFFERENCES}"
            )
        if given.discrete:
            reasons.append(f"on {name} data the ARL moves in steps")
        elif not _defines(given, "cdf", "moments"):
            reasons.append(f"{name} would need cdf() and moments(), of single numbers")
    state = Stepper(chart, source, False).origin(seed, run).state
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(state)):
        reasons.append("its state moves in steps")
    return reasons[0] if reasons else None


def _why_not_the_field(owner: Model, name: str) -> str | None:
    """Return why a field of the source has no gradient, or None if it has one."""
    if isinstance(owner, Source) and (drift := drift_in(owner)):
        owner, name = drift.process, drift.process.shift_field()
    if not isinstance(owner, Process):
        return None
    if owner.domains[name].integer:
        return "it is a whole number"
    if not owner.defines("support"):
        return None
    process = jax.tree.map(lambda leaf: np.full(np.shape(leaf), 0.7), owner)
    with jax.ensure_compile_time_eval():
        moved = process.with_fields(**{name: getattr(process, name) + 0.1})
        same = jax.tree.map(np.array_equal, process.support(), moved.support())
    return None if all(jax.tree.leaves(same)) else "it moves the support"


def obstacles(chart: Chart, source: Source) -> list[str | None]:
    """Return, for each leaf, why the general estimator has no derivative in it, or None."""
    _require_fixed_intervals(chart, source)
    found: list[str | None] = []
    leaves, structure = jax.tree.flatten((chart, source))
    shapes = [
        jax.ShapeDtypeStruct(np.shape(leaf)[np.ndim(leaf) - axes :], jnp.result_type(float))
        for leaf, axes in zip(leaves, own_axes((chart, source)), strict=True)
    ]
    jax.eval_shape(
        lambda models: found.append(_why_not_the_chart(*models)),
        jax.tree.unflatten(structure, shapes),
    )
    found *= len(jax.tree.leaves(chart))
    for path, _ in jax.tree_util.tree_flatten_with_path(source)[0]:
        owner: Model = source
        for entry in path[:-1]:
            owner = getattr(owner, entry.name)
        found.append(_why_not_the_field(owner, path[-1].name))
    return found
