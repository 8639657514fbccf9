"""`design`: the chart that detects an unknown shift soonest, at a given in-control ARL."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts import Chart
from jaxspc.design.calibration import (
    RUN_LENGTH,
    calibrate,
    completed,
    in_control_setting,
    solve_field,
)
from jaxspc.design.criteria import best_aats
from jaxspc.design.descent import descend
from jaxspc.design.false_position import at_least_limit, false_position
from jaxspc.design.priors import PointMasses, Prior, array_module, as_prior, call_elementwise
from jaxspc.design.profile import Found, Profile, Task, optimality, shifts_first
from jaxspc.design.solving import Goal
from jaxspc.exact.measures import Case
from jaxspc.exact.verbs import measured
from jaxspc.nouns import (
    Domain,
    ElementError,
    Value,
    batch_shape,
    checked,
    element,
    first_of,
    is_traced,
    one_of,
    require,
    require_complete,
    whole_number,
)
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.batching import evaluate
from jaxspc.numerics.roots import implicit

SHIFT_NODES = (20, 40, 80, 160, 320)


def _objective(profile: Profile, task: Task, chart: Chart, strict: bool = True) -> Value:
    rank = len(batch_shape((task, chart)))
    points, weights = (shifts_first(x, rank) for x in (task.shifts.values, task.shifts.weights))
    case, kernel = profile.shifted_case(task, chart, points), profile.kernel
    values = measured(kernel.measure, case, kernel.nodes) if strict else evaluate(kernel, case)
    return (weights * values).sum(axis=0)


def _calibrated(profile: Profile, task: Task, values: Value) -> tuple[Chart, Value]:
    """Charts and objectives along the first free field; NaN where the target is out of reach."""
    chart = task.chart.with_fields(**{profile.free[0]: values})
    for solver in profile.solvers:
        limit = solve_field(solver, Goal(Case(chart, task.process), task.arl0), None)
        chart = chart.with_fields(**{solver.field: limit})
    return chart, _objective(profile, task, chart, strict=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """The best chart, its objective, and how it was found.

    `free` names the fields that were optimised, `method` is "illinois", "optax", "grid" or
    "calibration", and `evaluations` counts the places at which the objective was computed.
    """

    chart: Any
    objective: Array
    converged: Array
    evaluations: Array
    method: str = field(metadata={"static": True})
    free: tuple[str, ...] = field(metadata={"static": True})
    _task: Task = field(repr=False)
    _profile: Profile = field(repr=False, metadata={"static": True})

    def profile(self, values: Value = None) -> tuple[np.ndarray, np.ndarray]:
        """The objective along the first free field, with the limits calibrated anew."""
        if not self.free or np.ndim(self.objective):
            raise ValueError("a profile needs a single design with a free field")
        best = {name: float(getattr(self.chart.owner_of(name), name)) for name in self.free}
        task = self._task._replace(chart=self._task.chart.with_fields(**best))
        if values is None and self.method == "grid":
            values = _candidates(self._profile, self._task)
        elif values is None:
            _, low, high = task.chart.search(self.free[0], task.arl0, task.process)
            middle = best[self.free[0]]
            values = np.linspace(max(low, middle / 4), min(high, max(2 * middle, 0.2)), 41)
        values = np.asarray(checked(values, "values", Domain()))
        return values, _calibrated(self._profile, task, values)[1]


def _candidates(profile: Profile, task: Task) -> np.ndarray:
    """Round values of the one free field, for counts."""
    name, (mean, sd) = profile.free[0], map(float, task.process.moments())
    if name == "lam":
        values = np.array(
            [0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0]
        )
    elif name == "k":
        center = getattr(task.chart.owner_of("k"), "center", 0.0)
        means = np.append(task.process.shifted(task.shifts.values).moments()[0], mean)
        ends, step = np.abs(means - center), max(10 ** np.floor(np.log10(sd)) / 20, 0.01)
        step *= np.ceil(np.ptp(ends) / step / 200)
        values = np.round(step * np.arange(ends.min() // step + 1, ends.max() // step + 2), 9)
    else:
        raise ValueError(f"on counts design chooses k or lam, but {name} is left as None")
    low, high = task.bounds.get(name, (-np.inf, np.inf))
    return np.unique(np.clip(values, low, high))


def _on_grid(profile: Profile, task: Task) -> tuple[dict[str, Value], Found]:
    """On counts the objective is a step function, so round values are tried one by one."""
    if is_traced(task) or len(profile.free) > 1:
        raise ValueError(
            "on counts design takes concrete input and one free field: it has no gradients"
        )
    shape, names = batch_shape(task), task.chart.missing()
    fields, counts = {name: np.empty(shape) for name in names}, np.empty(shape, int)
    for index in np.ndindex(shape):
        one = element(task, index)
        charts, objectives = _calibrated(profile, one, _candidates(profile, one))
        if np.isnan(objectives).all():
            failed = np.zeros(shape, bool)
            failed[index] = True
            raise _out_of_reach(task, failed)
        counts[index] = len(objectives)
        for name in names:
            fields[name][index] = getattr(charts.owner_of(name), name)[np.nanargmin(objectives)]
    return fields, Found(np.zeros(shape), np.ones(shape, bool), counts)  # type: ignore[arg-type]


def _out_of_reach(task: Task, failed: np.ndarray) -> ElementError:
    one = first_of(task, failed)
    reason = f"cannot be reached by any {one.chart!r}" + f" within {one.bounds}" * bool(one.bounds)
    return ElementError(f"arl0={one.arl0:g} {reason}", "arl0 cannot be reached", failed)


@partial(jax.jit, static_argnums=0)
def _fields(profile: Profile, task: Task, x: Array) -> Array:
    chart = profile.chart_at(task, x)
    return jnp.stack([getattr(chart.owner_of(name), name) for name in task.chart.missing()])


def _optimise(profile: Profile, task: Task, search: Callable) -> tuple[dict[str, Value], Found]:
    if not is_traced(task):
        found = search(profile, task)
        if not is_traced(found) and not np.isfinite(found.x).all():
            if np.isinf(found.x).any():
                raise _out_of_reach(task, np.isinf(found.x).any(axis=-1))
            lost = np.isnan(found.x).any(axis=-1)
            reason = f"no resolution up to nodes={profile.sizes()[-1]} finds the best"
            raise ElementError(
                f"{reason} {first_of(task, lost).chart!r}; narrow the search with bounds=",
                f"{reason} chart",
                lost,
            )
        fields = _fields(profile, task, found.x)
        return dict(
            zip(
                task.chart.missing(),
                fields if is_traced(fields) else np.asarray(fields),
                strict=True,
            )
        ), found
    frozen = lax.stop_gradient(task)
    found = search(profile, frozen)
    x, box = jnp.where(jnp.isfinite(found.x), found.x, jnp.nan), profile.place(frozen, None)[1]
    z = x[..., : len(profile.free)]
    held, pinned = (z <= box.low) | (z >= box.high), at_least_limit(profile, frozen, x)
    arguments = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), (task, held, pinned))
    x = implicit(partial(optimality, profile), x, arguments)
    return dict(zip(task.chart.missing(), _fields(profile, task, x), strict=True)), found


def _checked_bounds(bounds: Any, free: tuple[str, ...]) -> dict[str, tuple[Value, Value]]:
    result = {}
    for name, ends in (bounds or {}).items():
        if name not in free:
            raise ValueError(f"bounds must name free fields ({', '.join(free)}), got {name!r}")
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise ValueError(f"bounds[{name!r}] must be (low, high), got {ends!r}")
        low, high = (
            checked(end, f"bounds[{name!r}]", Domain(low_included=True, high_included=True))
            for end in ends
        )
        require(high > low, f"the upper bound of {name}", "above the lower one", high)
        result[name] = low, high
    return result


def _weighted_shifts(task: Task, prior: Prior, count: int, weight: Any, relative: bool) -> Task:
    points, weights = prior.quadrature(count)
    if weight is not None:
        weights = weights * call_elementwise(weight, points, "weight")
        require(weights.sum(axis=-1) > 0, "weight", "above 0 at some shift", weights.sum(axis=-1))
    if relative:
        weights = weights / best_aats(task.chart, task.arl0, points)
    if is_traced(prior):
        weights = jnp.where(jnp.asarray(prior.is_valid())[..., None], weights, jnp.nan)
    xp = array_module((points, weights))
    return task._replace(
        shifts=PointMasses().with_fields(values=xp.asarray(points), weights=xp.asarray(weights))
    )


def _check_direction(task: Task) -> None:
    """A one-sided chart that is asked to find only shifts to its blind side has no optimum."""
    if is_traced((task.process, task.shifts.values)):
        return
    points = shifts_first(task.shifts.values, len(batch_shape((task.process, task.shifts))))
    task.process.shifted(points).check()
    name, side = task.process.shift_field(), task.chart.side()
    change = points - np.asarray(getattr(task.process, name))
    seen = {"upper": change > 0, "lower": change < 0, "two": change != 0}[side]
    if (blind := ~seen.any(axis=0)).any():
        where = {"upper": "above", "lower": "below", "two": "away from"}[side]
        reason = (
            f"with sided={side!r}, shifts must give values of {name} {where} the in-control one"
        )
        raise ElementError(f"{reason}, got {points.min():.3g} to {points.max():.3g}", reason, blind)


def design(
    chart: Chart,
    arl0: Value,
    shifts: Any,
    weight: Callable[[Any], Any] | None = None,
    *,
    process: Any = None,
    start: str = "zero",
    criterion: str = "mean",
    method: str | None = None,
    optimizer: Any = None,
    bounds: dict[str, tuple[Value, Value]] | None = None,
    max_steps: int = 2000,
    nodes: int | None = None,
    shift_nodes: int | None = None,
    progress: Callable[[], Any] | None = None,
) -> Design:
    """Minimise E[weight(shift) ARL(shift)] over the missing fields, at zero-state ARL `arl0`.

    For a `Vsi` chart the ATS is minimised, and a missing warning limit keeps the in-control ATS at
    `arl0`. The result is batched by broadcasting or `vmap`, and differentiable.

    Args:
        shifts: a prior, or a list, for the parameter of `process` that shifts.
        process: the in-control process, N(0, 1) by default.
        start: "zero" or "steady": the state of the chart when the shift arrives.
        criterion: "mean", or "iraats" to minimise `iraats`.
        method: "illinois", the default for one free field, or "optax".
        optimizer: any Optax optimiser, in place of L-BFGS. It sees the log of the objective, and
            each field scaled to a range of about 1. It takes at most `max_steps` steps.
        bounds: `(low, high)` for free fields, by name.
        nodes: as in `arl`.
        shift_nodes: quadrature points on each piece of the prior; chosen for concrete input.
        progress: called after each Optax step on concrete input.
    """
    chart, in_control = in_control_setting(chart, process)
    prior, arl0 = as_prior(shifts), checked(arl0, "arl0", RUN_LENGTH)
    require_complete(prior)
    one_of(start, "start", ("zero", "steady"))
    one_of(criterion, "criterion", ("mean", "iraats"))
    one_of(method, "method", (None, "illinois", "optax"))
    relative = criterion == "iraats"
    if relative and process is not None:
        raise ValueError("criterion='iraats' is defined for N(0, 1) data only; leave out process")
    if not chart.missing():
        raise ValueError(f"design chooses the fields left as None, but {chart!r} lacks none")
    whole_number(max_steps, "max_steps", 1, 10**9)
    whole_number(1 if shift_nodes is None else shift_nodes, "shift_nodes", 1, 1000)

    task = Task(
        chart, in_control, jnp.where(arl0 > 1, arl0, jnp.nan) if is_traced(arl0) else arl0, None, {}
    )  # type: ignore[arg-type]
    timed = relative or chart.sampling() is not None
    profile = Profile.of(task, relative or start == "steady", timed, nodes)
    task = task._replace(bounds=_checked_bounds(bounds, profile.free))
    if method == "illinois" and (len(profile.free) > 1 or optimizer is not None):
        raise ValueError(
            f"method='illinois' takes one free field and no optimizer, got {', '.join(profile.free)}"
        )
    method = method or ("illinois" if len(profile.free) == 1 and optimizer is None else "optax")
    method = "calibration" if not profile.free else "grid" if in_control.discrete else method
    tolerance = precision(max(profile.specialised((task,)).tolerance, 1e-8), 1e-4)

    counts = SHIFT_NODES if tolerance < 1e-5 else (10, *SHIFT_NODES[:2])
    if shift_nodes is not None or is_traced((task, prior)):
        counts = (shift_nodes or counts[1],)
    for count in counts:
        task = _weighted_shifts(task, prior, count, weight, relative)
        _check_direction(task)
        if method == "calibration":
            solved = calibrate(chart, arl0, process=in_control, nodes=nodes)
            fields = {name: getattr(solved.owner_of(name), name) for name in chart.missing()}
            found = Found(jnp.zeros(()), jnp.array(True), jnp.array(1))
        elif method == "grid":
            fields, found = _on_grid(profile, task)
        elif method == "illinois":
            fields, found = _optimise(profile, task, false_position)
        else:
            search = partial(descend, optimiser=optimizer, max_steps=max_steps, progress=progress)
            fields, found = _optimise(profile, task, search)
        best = chart.with_fields(**fields)
        objective = rough = _objective(profile, task, best)
        if not prior.is_finite:
            finer = _weighted_shifts(task, prior, 3 * count // 2, weight, relative)
            objective = _objective(profile, finer, best)
        error = abs(rough / objective - 1)
        if is_traced(error) or np.all(error <= tolerance):
            break

    # A weight with a corner converges slowly, but far enough for any design.
    accurate = error <= max(tolerance, 1e-5)
    if is_traced(error):
        fields = {name: value * jnp.where(accurate, 1, jnp.nan) for name, value in fields.items()}
        objective = objective * jnp.where(accurate, 1, jnp.nan)
    elif not np.all(accurate):
        reason = (
            f"{count} points on each piece of the prior are too few; raise shift_nodes, or list "
            "the corners of the density and the weight in Density(breaks=)"
        )
        raise ElementError(reason, reason, ~accurate)
    converged, evaluations = found.converged & accurate, found.evaluations + 0 * accurate
    return Design(
        completed(chart, fields), *map(jnp.asarray, (objective, converged, evaluations)),
        method, profile.free, task, profile,
    )  # fmt: skip
