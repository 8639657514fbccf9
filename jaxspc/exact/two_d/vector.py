"""These methods solve a `VectorRecursion` of two coordinates from its update alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.vector_recursion import VectorRecursion
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Observed, Problem, Step, no_exact_method
from jaxspc.exact.expression import (
    INEQUALITIES,
    OBSERVATION,
    Dependence,
    Graph,
    dependence,
    switches,
)
from jaxspc.exact.one_d.line import no_required_nodes
from jaxspc.exact.structure import with_reductions_written_out
from jaxspc.exact.two_d import plane, ranges, shared_curves
from jaxspc.exact.two_d.curves import curve_of
from jaxspc.exact.two_d.plane import Axis, State
from jaxspc.numerics.absorbing import Factored
from jaxspc.processes import Process

TOLERANCE = 4e-4
ADVICE = "a coordinate may grow without bound, or move in very small steps"


def _moved(chart: VectorRecursion, state: State, x: Real) -> State:
    """Return the next state, from one that has been reflected."""
    spread = tuple(jnp.broadcast_arrays(*state, x)[:-1])
    return replace(chart, barrier=None).step(spread, x, None)  # type: ignore[return-value]


def _limit_gaps(chart: VectorRecursion, state: State | Array) -> list[Array]:
    """Return a gap for each limit, which is positive where the chart signals."""
    gaps = [x - high for x, high in zip(state, chart.upper, strict=True) if high is not None]
    for x, low, barrier in zip(state, chart.lower, chart.barrier, strict=True):
        if low is not None:
            gaps.append(low - x if barrier is None else jnp.where(barrier < low, low - x, -1.0))
    return gaps


def _corner_gaps(problem: Problem, state: State | Array) -> list[Array]:
    chart, warning = problem.dynamics, problem.warning
    gaps = [x - low for x, low in zip(state, chart.barrier, strict=True) if low is not None]
    if warning is None:
        return gaps
    for limits, side in ((chart.upper, 1), (chart.lower, -1)):
        gaps += [x - side * warning for x, at in zip(state, limits, strict=True) if at is not None]
    return gaps


def _visited_states(problem: Problem, size: int) -> Array:
    chart = problem.dynamics
    return ranges.visited(
        lambda state, x: chart.reflect(_moved(chart, state, x)),  # type: ignore[arg-type]
        chart.reflect(chart.initial()),
        chart.lower,
        chart.upper,
        ranges.draws(problem.processes, size),
    )


def orders_of(size: int, ratio: float, coarse: Bool) -> tuple[int, int]:
    """Return each coordinate's nodes: about `size` in all, the first `ratio` times the second."""
    first = max(round(math.sqrt(size * ratio)), 3)
    second = max(size // first, 3)
    return (first - (first + 3) // 5, second - (second + 3) // 5) if coarse else (first, second)


def _linear_chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    """Return the chain of an affine update on normal data.

    Such an update moves each state along a straight line, and all these lines are parallel.
    Before the observation is added, u says on which line a state is, and v how far along it. The
    solution is analytic in v, and any kinks lie across u.
    """
    chart = problem.dynamics
    origin, unit = (jnp.stack(_moved(chart, (0.0, 0.0), x)) for x in (0.0, 1.0))
    (a, b), norm = unit - origin, jnp.sum((unit - origin) ** 2)

    def rotated(state: State) -> tuple[Array, Array]:
        first, second = map(jnp.asarray, _moved(chart, state, 0.0))
        return (a * second - b * first) / norm, (a * first + b * second) / norm

    def state_at(u: Real, t: Real) -> State:
        return a * t - b * u, b * t + a * u

    u, v = rotated(tuple(_visited_states(problem, size)))  # type: ignore[arg-type]
    # Tilted so that the two are uncorrelated, the box is a close fit.
    centred = u - u.mean()
    tilt = jnp.mean(centred * v) / (jnp.mean(centred**2) + 1e-12 * v.var() + 1e-30)
    has_kinks = len(chart.watched()) == 2
    orders = orders_of(size, 3.3 if has_kinks else 0.85, coarse)
    across = Axis(ranges.extent(u), orders[0], 0.9 * has_kinks)
    along = Axis(ranges.extent(v - tilt * u), orders[1], 0.9)
    first_u, first_v = rotated(chart.reflect(chart.initial()))
    lines = jnp.append(first_u, across.nodes())
    offsets = jnp.where(
        np.arange(len(lines))[:, None] == 0, first_v, along.nodes() + tilt * lines[:, None]
    )
    limits, corners = len(_limit_gaps(chart, origin)), len(_corner_gaps(problem, origin))

    def gaps(t: Array) -> list[Array]:
        return _limit_gaps(chart, state_at(lines, t)) + _corner_gaps(problem, state_at(lines, t))

    def land(t: Array) -> shared_curves.Landing:
        state = state_at(lines[:, None], t)
        u, v = rotated(chart.reflect(state))
        v = v - tilt * u
        lost = ranges.share_outside(across.place(u), along.place(v)) if coarse else None
        inside_warning = (
            None if problem.warning is None else chart.inside_warning(state, problem.warning)
        )
        return shared_curves.Landing(across.weights(u), along.weights(v), lost, inside_warning)

    def step(process: Process, sample: Real | None) -> Step:
        mean, sd = process.moments()
        probes = jnp.stack([offsets.min() - 40 * sd, offsets.max() + 40 * sd]) + mean
        curve, points = curve_of(gaps, limits, probes, []), max(math.isqrt(size) // 2 + 2, 6)
        spread = jnp.full(len(lines), sd)
        return shared_curves.step(
            curve, offsets + mean, spread, land, 3 + corners, points - bool(coarse)
        )

    return Chain(1 + math.prod(orders), step)


def _times(matrix: Array, values: Array) -> Array:
    return matrix @ values[1:]


def _skewed(place: Array, ratio: Real) -> Array:
    """Map [0, 1] onto itself, and `ratio / (1 + ratio)` to the middle. 1 / ratio undoes it."""
    inside = jnp.clip(place, -1e-6, 1 + 1e-6)
    return inside / (inside + ratio * (1 - inside))


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    chart, visited = problem.dynamics, _visited_states(problem, size)
    orders = orders_of(size, 1.0, coarse)
    spans = [Axis(ranges.extent(values), 2) for values in visited]
    axes, ratios, nodes = [], [], []
    for index, (span, values, order) in enumerate(zip(spans, visited, orders, strict=True)):
        is_free = index not in chart.watched() and chart.barrier[index] is None
        # The nodes of a skewed coordinate, such as a variance, gather where it usually is.
        middle = jnp.clip(span.place(values.mean()), 0.1, 0.9) if is_free else 0.5
        axes.append(Axis(jnp.array([0.0, 1.0]), order, 0.9 * is_free))
        ratios.append(middle / (1 - middle))
        nodes.append(
            span.edges[0] + jnp.diff(span.edges) * _skewed(axes[-1].nodes(), 1 / ratios[-1])
        )
    sources = plane.states(chart.reflect(chart.initial()), (nodes[0][:, None], nodes[1]))
    move = partial(_moved, with_reductions_written_out(chart), sources)
    limits, is_straight = (
        len(_limit_gaps(chart, sources)),
        dependence(move, 0.0) <= Dependence.AFFINE,
    )
    declared = [] if chart.corners is None else chart.corners(sources)
    declared = list(declared) if isinstance(declared, tuple | list) else [declared]

    def gaps(x: Array) -> list[Array]:
        state = move(x)
        read = switches(_update_of(chart), *sources, x) if chart.corners is None else []
        return _limit_gaps(chart, state) + _corner_gaps(problem, state) + read

    def step(process: Process, sample: Real | None) -> Step:
        observed, points = Observed(process, 1), max(math.isqrt(size) // 4 + 4, 6) - bool(coarse)
        mean, sd = observed.moments()
        ends = jnp.arcsinh((jnp.array(observed.reach(), float) - mean) / (2 * sd))
        steps = np.linspace(0, 1, 2 if is_straight else 4 * points + 1)
        probes = mean + 2 * sd * jnp.sinh(ends[0] + (ends[1] - ends[0]) * steps)
        curve = curve_of(gaps, limits, jnp.asarray(probes), declared)
        # Few curves have all the corners that they might.
        corners = curve.corners.shape[1] if is_straight else curve.corners.shape[1] // 2 + 1
        x, mass, exit = plane.observations(observed, curve, 4 + corners, points)
        leak = jnp.abs(mass.sum(axis=1) + exit - 1).max()
        state = _moved(chart, (sources[0][:, None], sources[1][:, None]), x)
        places = [span.place(at) for span, at in zip(spans, chart.reflect(state), strict=True)]
        lost = ranges.share_outside(*places) if coarse else 0.0
        if not is_straight:
            lost = jnp.where(jnp.stack(_limit_gaps(chart, state)).max(axis=0) > 0, 1.0, lost)
        exit, mass = exit + jnp.sum(mass * lost, axis=1), mass * (1 - lost)
        along = [axes[i].weights(_skewed(places[i], ratios[i])) for i in range(2)]

        def matrix(mass: Array) -> Factored:
            return Factored(plane.rows(along[0], along[1], mass), _times, depth=2 * orders[0] + 16)

        warning = problem.warning
        inside = None if warning is None else matrix(mass * chart.inside_warning(state, warning))
        return Step(matrix(mass), exit, inside, 1, leak < 1e-3)

    return Chain(len(sources[0]), step)


GENERAL = Algorithm(
    "collocation on the plane of two coordinates",
    _chain,
    no_required_nodes,
    (576, 1296, 2916),
    576,
    lambda size: 2 * size**2,
    TOLERANCE,
    ADVICE,
)
LINEAR = Algorithm(
    "collocation on the plane of two linear coordinates",
    _linear_chain,
    no_required_nodes,
    (480, 1200, 3000),
    1200,
    lambda size: 200 * size,
    TOLERANCE,
    ADVICE,
)
KINKED = LINEAR._replace(sizes=LINEAR.sizes[1:])


def _update_of(chart: VectorRecursion) -> Callable[[Real, Real, Real], Sequence[Real]]:
    return lambda first, second, x: chart.update((first, second), x)


def _graph(chart: VectorRecursion) -> Graph:
    return Graph.of(_update_of(chart), 0.0, 0.0, 0.0)


def update_rounds(chart: VectorRecursion) -> bool:
    """Return whether the update rounds, and so has jumps without number."""
    return any(node.rounds for node in _graph(chart).walk())


def _require_continuity(chart: VectorRecursion, graph: Graph) -> None:
    """Refuse an update whose ARL jumps with the state, as two chains could agree by chance."""
    jumps = [node for node in graph.walk() if node.name in (*INEQUALITIES, "sign")]
    if any(OBSERVATION not in node.reads for node in jumps):
        raise no_exact_method(
            "an update that may jump with the state (write a mere corner with jnp.maximum, "
            "minimum, clip or abs)"
        )
    if any(OBSERVATION not in graph.results[index].reads for index in chart.watched()):
        raise no_exact_method("a limit on a coordinate that the newest observation does not move")


def algorithm(problem: Problem) -> Algorithm:
    """Return the algorithm for a chart of two coordinates on continuous data."""
    chart = problem.dynamics
    # This refuses an update that returns the wrong number of coordinates.
    jax.eval_shape(partial(_moved, chart, (0.0, 0.0)), 0.0)
    graph = _graph(chart)
    _require_continuity(chart, graph)
    is_affine = max(result.dependence for result in graph.results) == Dependence.AFFINE
    if not is_affine or not all(map(ranges.is_plain_normal, problem.processes)):
        return GENERAL
    return LINEAR if len(chart.watched()) == 1 else KINKED
