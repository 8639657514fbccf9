"""`design`: the chart that detects an unknown shift soonest, at a given in-control ARL."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.charts import Chart
from jaxspc.charts.randomised import lacks_chance
from jaxspc.charts.units import Units, own_units
from jaxspc.core import (
    Domain,
    ElementError,
    Value,
    array_module,
    checked,
    first_of,
    is_double,
    is_traced,
    one_of,
    require,
    require_complete,
    suggestion,
    whole_number,
)
from jaxspc.design import implicit
from jaxspc.design.calibration import (
    RUN_LENGTH,
    calibrate,
    completed,
    in_control_setting,
    nan_outside,
    require_one_route,
)
from jaxspc.design.counts.search import search_counts
from jaxspc.design.criteria import best_aats
from jaxspc.design.descent import descend
from jaxspc.design.false_position import false_position
from jaxspc.design.head_start import tied, untied
from jaxspc.design.implicit import differentiable
from jaxspc.design.priors import PointMasses, Prior, as_prior, call_elementwise
from jaxspc.design.profile import Found, Profile, Task, out_of_reach
from jaxspc.design.result import Design
from jaxspc.exact.averages import measured
from jaxspc.exact.measures import Case
from jaxspc.exact.solvers import MOST_NODES, ChainSolver, no_resolution
from jaxspc.exact.starts import STARTS
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Normal
from jaxspc.runtime import as_jax, solve
from jaxspc.runtime.batch import Layout
from jaxspc.runtime.devices import by_way_of_the_host

# Points on each piece of the prior, tried in turn; fewer for a method that is itself coarse.
SHIFT_NODES, COARSE_SHIFT_NODES = (20, 80, 320), (10, 40)


def _strictly(solver: ChainSolver, case: Case) -> Value:
    return measured(solver.measure, case, solver.nodes)


@lru_cache(maxsize=256)
def _profile_for(layout: Layout, start: str, timed: bool, nodes: Any, *_: Any) -> Profile:
    # A profile depends on the structure alone.
    chart, process = layout.arguments(map(np.ones, layout.own_shapes))
    return Profile.of(chart, process, start, timed, nodes)


def _require_found(profile: Profile, task: Task, found: Found) -> None:
    if np.isfinite(found.x).all():
        return
    if (unreachable := np.isinf(found.x).any(axis=0)).any():
        raise out_of_reach(task, unreachable)
    lost = np.isnan(found.x).any(axis=0)
    reason = f"{no_resolution(profile.sizes)} finds the best"
    message = f"{reason} {first_of(task, lost).chart!r}; narrow the search with bounds="
    raise ElementError(message, f"{reason} chart", lost)


def _searched(profile: Profile, task: Task, search: Callable, strict: bool) -> Found:
    """Where no chart was found the unknowns are NaN, unless that is an error."""
    found = search(profile, task)
    if strict:
        _require_found(profile, task, found)
        return found
    xp = array_module(found.x)
    return found._replace(x=[xp.where(abs(x) < np.inf, x, np.nan) for x in found.x])


def _frozen(tree: Any) -> Any:
    """Concrete input stays on its device."""
    return implicit.frozen(tree) if is_traced(tree) else tree


def _checked_bounds(
    bounds: Any, free: tuple[str, ...], reduced: Callable[[str, Value], Value]
) -> dict[str, tuple[Value, Value]]:
    result = {}
    for name, ends in (bounds or {}).items():
        if name not in free:
            raise ValueError(
                f"bounds must name free fields ({', '.join(free)}), got {name!r}"
                + suggestion(name, free)
            )
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise ValueError(f"bounds[{name!r}] must be (low, high), got {ends!r}")
        low, high = (
            checked(end, f"bounds[{name!r}]", Domain(low_included=True, high_included=True))
            for end in ends
        )
        require(high > low, f"the upper bound of {name}", "above the lower one", high)
        result[name] = reduced(name, low), reduced(name, high)
    return result


def _weighted_shifts(prior: Prior, count: int, weight: Any, relative_to: Any) -> PointMasses:
    """`relative_to` is None, or the chart and in-control ARL of the IRAATS criterion."""
    points, weights = prior.quadrature(count)
    if weight is not None:
        weights = weights * call_elementwise(weight, points, "weight")
        total = weights.sum(axis=-1)
        require(total > 0, "weight", "above 0 at some shift", total)
    if relative_to is not None:
        weights = weights / best_aats(relative_to[0], relative_to[1], points)
    if is_traced(prior):
        weights = jnp.where(jnp.asarray(prior.is_valid())[..., None], weights, jnp.nan)
    xp = array_module((points, weights))
    return PointMasses.unchecked(xp.asarray(points), xp.asarray(weights))


def _check_direction(task: Task) -> None:
    """A one-sided chart that is asked to find only shifts to its blind side has no optimum."""
    if is_traced((task.process, task.shifts.values)):
        return
    name, side = task.process.shift_field(), task.chart.side()
    points, resting = task.shifts.values, np.asarray(getattr(task.process, name))[..., None]
    domain = task.process.domains[name]
    require(
        domain.contains(points).all(axis=-1), f"{name} under shifts", domain, points.min(axis=-1)
    )
    if task.process.lowers_the_mean and side != "two":
        asked = "upper" if side == "lower" else "lower"
    else:
        asked = side
    seen = {"two": points != resting, "upper": points > resting, "lower": points < resting}[asked]
    if (blind := ~seen.any(axis=-1)).any():
        where = {"upper": "above", "lower": "below", "two": "away from"}[asked]
        reason = (
            f"with sided={side!r}, shifts must give values of {name} {where} the in-control one"
        )
        raise ElementError(f"{reason}, got {points.min():.3g} to {points.max():.3g}", reason, blind)


def _as_given(result: Design, units: Units, given: Chart) -> Design:
    if (chart := untied(result.chart)) is result.chart:
        return result._in_units(units, given)
    return replace(result, chart=chart)._in_units(units, given.with_fields(head_start=None))


@by_way_of_the_host
def design(
    chart: Chart,
    arl0: Value,
    shifts: Any,
    weight: Callable[[Any], Any] | None = None,
    *,
    process: Any = None,
    start: str = "zero",
    head_start_share: Value = None,
    criterion: str = "mean",
    method: str | None = None,
    optimizer: Any = None,
    bounds: dict[str, tuple[Value, Value]] | None = None,
    max_steps: int = 2000,
    nodes: int | None = None,
    shift_nodes: int | None = None,
    progress: Callable[[], Any] | None = None,
    key: Any = None,
    runs: int | None = None,
) -> Design:
    """The missing fields that detect a range of shifts soonest, at an in-control ARL of `arl0`.

    Definition:
        minimise E[weight(delta) ARL(delta)] with ARL_0 = arl0

    The mean is over the prior of the shift. For a `Vsi` chart the ATS is minimised, and a missing
    warning limit keeps the in-control ATS at `arl0`. The minimum is a local one. The result is
    batched by broadcasting or `vmap`, and differentiable.

    Args:
        shifts: a prior, or a list, for the parameter of `process` that shifts.
        process: the in-control process, N(0, 1) by default.
        start: "zero", "steady" or "cyclical": the state of the chart when the shift arrives.
            `arl0` is always the zero-state ARL.
        head_start_share: keeps the head start at this share of the limit, such as 0.5.
        criterion: "mean", or "iraats" to minimise `iraats`.
        method: "illinois", the default for one free field, or "optax".
        optimizer, max_steps: any Optax optimiser, in place of L-BFGS. It sees the log of the
            objective, and each field scaled to a range of about 1.
        bounds: `(low, high)` for free fields, by name. An EWMA's `lam` is at least 0.002.
        nodes: as in `arl`.
        shift_nodes: quadrature points on each piece of the prior: chosen for concrete input, and
            40 under a trace.
        progress: called after each Optax step on concrete input.
        key, runs: a key asks for simulation, which serves every chart and process. Each chart
            that is tried is calibrated on `runs` runs, by default 20,000. The input must be
            concrete.

    Result:
        chart, objective, stderr: the best chart, its objective, and the standard error of that,
            which is 0 without simulation.
        converged, method, evaluations, free: how it was found, and the fields that were optimised.
        profile(values): the objective along the first free field, with the limit calibrated anew.

    Source:
        Huang, Shu and Jiang.

    Example:
        >>> import jaxspc as spc
        >>> best = spc.design(spc.Cusum(), 400, spc.Uniform(0.5, 4), weight=lambda d: 1 + d**2)
        >>> print(f"{best.chart.k:.4f} {best.chart.h:.4f} {best.objective:.2f}")
        0.8211 2.6920 19.38
    """
    require_one_route(key, runs, nodes=nodes, illinois=method == "illinois" or None)
    chart, in_control = in_control_setting(chart, process, simulated=key is not None)
    prior, arl0 = as_prior(shifts), checked(arl0, "arl0", RUN_LENGTH)
    require_complete(prior)
    one_of(start, "start", STARTS)
    one_of(criterion, "criterion", ("mean", "iraats"))
    one_of(method, "method", (None, "illinois", "optax"))
    relative = criterion == "iraats"
    if relative and not isinstance(in_control, Normal):
        raise ValueError("criterion='iraats' is defined for normal data only; leave out process")
    if relative and start == "cyclical":
        raise ValueError("criterion='iraats' is defined from start='steady', got 'cyclical'")
    given, units = chart, Units()
    if relative:
        units = own_units(chart, None if process is None else in_control)
        chart, in_control = units.standardised(chart), Normal()
    if not chart.missing():
        raise ValueError(f"design chooses the fields left as None, but {chart!r} lacks none")
    if lacks_chance(chart):
        raise ValueError("design the plain chart, and then calibrate Randomised for its k")
    chart = tied(chart, head_start_share)
    max_steps = whole_number(max_steps, "max_steps", 1, 10**9)
    if shift_nodes is not None:
        shift_nodes = whole_number(shift_nodes, "shift_nodes", 1, 1000)

    arl0 = nan_outside(arl0, RUN_LENGTH) if is_traced(arl0) else arl0
    nodes = None if nodes is None else whole_number(nodes, "nodes", 2, MOST_NODES)
    start, timed = "steady" if relative else start, relative or chart.sampling() is not None
    setting = chart, in_control
    if key is not None:
        from jaxspc.design.simulated import verbs

        effort = verbs.design_effort(key, runs, (setting, arl0, prior, bounds))
        count, reference = shift_nodes or SHIFT_NODES[0], (chart, arl0) if relative else None
        points = _weighted_shifts(prior, count, weight, reference)
        ranges = _checked_bounds(bounds, verbs.free_fields(chart), partial(units.reduced, chart))
        _check_direction(problem := verbs.Problem(*setting, arl0, points, ranges))  # type: ignore[arg-type]
        how = verbs.Algorithm(start, timed, effort, optimizer, max_steps, progress)
        return _as_given(verbs.design(problem, how), units, given)
    layout = Layout.of(*jax.tree.flatten(setting))
    profile = _profile_for(layout, start, timed, nodes, is_double())
    profile = profile.specialise(Task(*setting, arl0, {}))
    ranges = _checked_bounds(bounds, profile.free, partial(units.reduced, chart))
    if method == "illinois" and (len(profile.free) > 1 or optimizer is not None):
        raise ValueError(
            f"'illinois' takes one free field and no optimizer, got {', '.join(profile.free)}"
        )
    method = method or ("illinois" if len(profile.free) == 1 and optimizer is None else "optax")
    method = "calibration" if not profile.free else "grid" if in_control.has_atoms() else method
    # On listed values the ARL has steps in the shift, which no quadrature follows closely.
    tolerance = 2e-2 if in_control.finite else precision(max(profile.tolerance, 1e-8), 1e-4)
    counts: tuple[int, ...] = SHIFT_NODES if tolerance < 1e-5 else COARSE_SHIFT_NODES
    if shift_nodes is not None or is_traced((setting, arl0, ranges, prior)):
        counts = (shift_nodes or 2 * counts[0],)
    search: Callable[[Profile, Task], Found]
    search = partial(descend, optimiser=optimizer, max_steps=max_steps, progress=progress)
    weighted = partial(
        _weighted_shifts, prior, weight=weight, relative_to=(chart, arl0) if relative else None
    )
    search = false_position if method == "illinois" else search
    measure: Callable[..., Value] = _strictly
    if in_control.finite and not prior.is_finite:
        # Some of a prior's shifts fall on steps that only the finest grids settle. The two rules
        # below bound what the steps do to the mean.
        profile = replace(profile, measure=profile.measure.fixed_at(profile.measure.usual_size))
        measure = ChainSolver.evaluate
    for count in counts:
        task = Task(*setting, arl0, ranges, weighted(count))
        finer = task if prior.is_finite else task._replace(shifts=weighted(8 * count // 5))
        _check_direction(task)
        frozen, strict = _frozen(task), not is_traced(task)
        if method in ("illinois", "optax"):
            found = _searched(profile, frozen, search, strict)
            best = profile.chart_at(frozen, found.x)
        else:
            values: list[Value]
            tried: Value
            if method == "grid":
                values, tried = search_counts(profile, task)
                best = chart.with_fields(**dict(zip(chart.missing(), values, strict=True)))
            else:
                best, tried = calibrate(chart, arl0, process=in_control, nodes=nodes), 1
            found = Found([], profile.objective(frozen, _frozen(best), measure), True, tried, 0)
        # This is also the check of the resolution that a search leaves out.
        objective = profile.objective(_frozen(finer), _frozen(best), measure if strict else solve)
        error = 0 * objective if prior.is_finite else abs(found.objective / objective - 1)
        if not strict or (error <= tolerance).all():
            break

    # A weight with a corner converges slowly, but far enough for any design.
    accurate = error <= max(tolerance, 1e-5)
    if strict and not np.all(accurate):
        reason = (
            f"{count} points on each piece of the prior are too few; raise shift_nodes, or list "
            "the corners of the density and the weight in Density(breaks=)"
        )
        raise ElementError(reason, reason, ~accurate)
    if not strict:
        one_or_nan = array_module(accurate).where(accurate, 1.0, np.nan)
        if found.x:
            unknowns = [x * one_or_nan for x in (*found.x, objective)]
            *values, objective = differentiable(profile, task, unknowns, found.size)
            best = chart.with_fields(**dict(zip(profile.names, values, strict=True)))
        else:
            objective = profile.objective(finer, best) * one_or_nan
    fields = {name: getattr(best.owner_of(name), name) for name in chart.missing()}
    converged, evaluations = (
        found.converged & accurate,
        (found.evaluations + 0 * accurate).astype(int),
    )
    objective, converged, evaluations = as_jax((objective, converged, evaluations))
    best = completed(chart, fields, in_control)
    result = Design(best, objective, converged, evaluations, method, profile.free, task, profile)
    return _as_given(result, units, given)
