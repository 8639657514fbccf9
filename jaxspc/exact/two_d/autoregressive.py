"""A one-dimensional chart on `AR1` data: the state is its statistic and the last deviation.

Where the statistic lands depends on the new deviation alone, so states with the same statistic
share a curve. A two-sided CUSUM splits as it does on independent data, at each deviation d:
V(x, y, d) = V(x, 0, d) + V(0, y, d) - V(0, 0, d). Its states have one of the sums at 0.
"""

from __future__ import annotations

from functools import reduce
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.dynamics import Pair, Recursion
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Problem, Step, vector
from jaxspc.exact.expression import Dependence, dependence, switches
from jaxspc.exact.one_d.line import previous
from jaxspc.exact.structure import has_start
from jaxspc.exact.two_d import ranges, shared_curves
from jaxspc.exact.two_d.curves import crossings, curve_of
from jaxspc.exact.two_d.plane import Axis
from jaxspc.exact.two_d.vector import TOLERANCE, orders_of
from jaxspc.numerics.quadrature import panel_edges
from jaxspc.processes import AR1, Process

SIZES = (480, 1200, 3000)


def _sides(problem: Problem) -> tuple[Recursion, ...]:
    chart = problem.dynamics
    return (chart.upper, chart.lower) if isinstance(chart, Pair) else (chart,)


def _found_range(chart: Recursion, problem: Problem, size: int) -> Array | None:
    """Return the range of a statistic that is open on one side, and None for any other."""
    if chart.upper is not None and not (chart.lower is None and chart.barrier is None):
        return None
    phi, mean, sd = (
        ranges.by_turns([getattr(process, name) for process in problem.processes], size)
        for name in ("phi", "mean", "sd")
    )
    scores = ranges.normal_scores(size)
    inputs = jnp.stack(jnp.broadcast_arrays(phi, jnp.sqrt(1 - phi**2) * scores), axis=1)
    deviations = lax.scan(lambda d, by: (by[0] * d + by[1],) * 2, scores[-1], inputs)[1]
    z = lax.stop_gradient(chart.sign * (mean + sd * deviations))
    lower, upper = chart.limits()
    # A start may stand for minus infinity, so the paths set out one sample later.
    start = chart.move(chart.start, z[0].mean(), True)
    start = jnp.asarray(chart.reflect(jnp.clip(start, lower, upper)))

    def move(state: ranges.State, z: Array) -> ranges.State:
        return (chart.reflect(chart.move(state[0], z)),)

    swarm = ranges.visited(move, (start,), (lower,), (upper,), z)
    found = ranges.extent(jnp.append(swarm, chart.move(chart.start, z[0], True)))
    reach = lax.stop_gradient(found[1] - found[0])
    if upper is None:
        return found.at[1].max(lax.stop_gradient(lower) + reach / 10)
    return found.at[0].min(lax.stop_gradient(upper) - reach / 10)


def _axis(chart: Recursion, found: Array | None, nodes: int, sample: Real | None) -> Axis:
    """Return the statistic's axis. Panels end where a corner of the update meets a limit."""
    lower, upper = chart.limits(sample)
    floors = [x for x in (lower, chart.barrier) if x is not None]
    visited = jnp.zeros(2) if found is None else found
    low = reduce(jnp.maximum, floors) if floors else visited[0]
    high = visited[1] if upper is None else upper
    corners = len(chart.corners_at(low)) + (chart.cut is not None)
    panels, kinks = 1 + len(chart.kinks) + corners, vector(chart.kinks)
    if panels == 1:
        return Axis(vector([low, high]), nodes)

    def gaps(y: Array) -> list[Array]:
        at = [z for z in (*chart.corners_at(y), chart.cut) if z is not None]
        return [chart.move(y, z) - end for z in at for end in (lower, upper) if end is not None]

    if corners:
        roots = crossings(gaps, low + (high - low) * np.linspace(0, 1, 9))[0]
        kinks = jnp.append(kinks, roots[0])
    return Axis(panel_edges(low, high, kinks, panels), max(round(nodes / panels**0.6), 3))


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    sides, warning = _sides(problem), problem.warning
    chart, (order, deviations) = sides[0], orders_of(size, 0.6, bool(coarse))
    found = _found_range(chart, problem, size)
    reach = 3.7 * ranges.spread_at(size)
    along = Axis(jnp.array([-reach, reach]), deviations, 0.95)
    is_straight = dependence(lambda z: chart.move(1.0, z, True), 0.0) <= Dependence.AFFINE
    is_straight &= dependence(lambda z: chart.update(1.0, z), 0.0) <= Dependence.AFFINE

    def statistics(axis: Axis) -> list[Array]:
        """Return each side's statistic, at the start and on the curves of the nodes."""
        nodes = axis.nodes()
        own = [nodes]
        if len(sides) == 2:
            own = [jnp.pad(nodes, (0, len(nodes) - 1)), jnp.pad(nodes[1:], (len(nodes), 0))]
        return [jnp.append(1.0 * side.start, y) for side, y in zip(sides, own, strict=True)]

    def step(process: Process, sample: Real | None) -> Step:
        assert isinstance(process, AR1)
        across = _axis(chart, found, order, sample)
        before = across if sample is None else _axis(chart, found, order, previous(sample))
        sources = statistics(before)
        is_first = np.arange(len(sources[0])) == 0

        def moved(d: Array) -> list[Array]:
            x = process.mean + process.sd * d
            return [s.move(y, s.sign * x, is_first) for s, y in zip(sides, sources, strict=True)]

        def limit_gaps(d: Array) -> list[Array]:
            gaps = []
            for side, y in zip(sides, moved(d), strict=True):
                (lower, upper), z = side.limits(sample), side.sign * (process.mean + process.sd * d)
                if lower is not None and side.barrier is not None:
                    lower = jnp.where(side.barrier < lower, lower, -1e30)
                pairs = (y, upper), (lower, y), (z, side.cut)
                gaps += [a - b for a, b in pairs if a is not None and b is not None]
            return gaps

        def gaps(d: Array) -> list[Array]:
            inside = () if warning is None else chart.warning_range(warning)
            levels = [at for at in (chart.barrier, *inside, *across.edges[1:-1]) if at is not None]
            read: list[Array] = []
            if not (is_straight or chart.corners):
                for side, y in zip(sides, sources, strict=True):
                    read += switches(side.move, y, side.sign * (process.mean + process.sd * d))
            return limit_gaps(d) + [y - level for y in moved(d) for level in levels] + read

        def land(d: Array) -> shared_curves.Landing:
            unreflected = [y.T for y in moved(d.T)]
            first, *other = [across.weights(chart.reflect(y)) for y in unreflected]
            for second in other:
                first = first.at[..., 0].add(second[..., 0] - 1)
                first = jnp.concatenate([first, second[..., 1:]], axis=-1)
            lost = None
            if coarse and found is not None:
                lost = ranges.share_outside(across.place(chart.reflect(unreflected[0])))
            if not is_straight:
                signals = reduce(jnp.logical_or, [gap.T > 0 for gap in limit_gaps(d.T)])
                lost = jnp.where(signals, 1.0, 0.0 if lost is None else lost)
            inside_warning = (
                None if warning is None else chart.inside_warning_at(unreflected[0], warning)
            )
            return shared_curves.Landing(first, along.weights(d), lost, inside_warning)

        declared = [
            (chart.sign * z - process.mean) / process.sd for z in chart.corners_at(sources[0])
        ]
        probes = jnp.array([-40.0, 40.0] if is_straight else np.linspace(-12, 12, 97 - 24 * coarse))
        curve = curve_of(gaps, len(limit_gaps(probes[:1])), probes, declared)
        corners = curve.corners.shape[1] if is_straight else curve.corners.shape[1] // 2
        mean = jnp.where(is_first[:, None], 0.0, process.phi * along.nodes())
        sd = jnp.where(is_first, 1.0, jnp.sqrt(1 - process.phi**2))
        made = shared_curves.step(curve, mean, sd, land, 3 + corners, deviations // 3 + 5)
        return made._replace(resolved=made.resolved & _splits(sides) & has_start(chart))

    count = len(statistics(_axis(chart, found, order, None))[0]) - 1
    return Chain(1 + count * deviations, step, chart.settles)


def _splits(sides: tuple[Recursion, ...]) -> Bool:
    """Return whether one sum is 0 whenever the other signals."""
    if len(sides) == 1:
        return True
    upper, lower = sides
    return 2 * upper.start <= upper.upper + upper.reference + lower.reference + upper.tie_slack()


def _required_nodes(problem: Problem) -> Real:
    """Return the nodes that resolve one step of the deviation, lest two chains agree by chance."""
    phi = reduce(jnp.maximum, [jnp.abs(cast(AR1, process).phi) for process in problem.processes])
    needed = jnp.minimum(190 * phi**2 / (1 - phi**2), jnp.where(phi < 0.985, SIZES[-1], jnp.inf))
    return jnp.where(_splits(_sides(problem)), needed, jnp.inf)


def algorithm(problem: Problem) -> Algorithm:
    """Return the algorithm, with the advice that fits the chart."""
    advice = "a correlation far above 0.9 needs more"
    if isinstance(problem.dynamics, Pair):
        advice += ", and on this process a two-sided chart needs head_start <= h / 2 + k"
    return Algorithm(
        "collocation on the plane of the statistic and the last observation",
        _chain,
        _required_nodes,
        SIZES,
        SIZES[1],
        lambda size: 200 * size,
        TOLERANCE,
        advice,
    )
