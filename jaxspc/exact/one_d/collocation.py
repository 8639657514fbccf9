"""Piecewise collocation serves a kernel that is not smooth.

That is so where the density has an edge, a Shewhart limit lies on top, or the update is bent.
Panels end at the solution's kinks, and each row is integrated over the observations that lead
into a panel.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import zip_longest

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.dynamics import Setting
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Observed, Problem, Step, vector
from jaxspc.exact.one_d import branches
from jaxspc.exact.one_d.line import CORNER_ADVICE, Line, clamp, from_true_start, previous
from jaxspc.exact.one_d.panels import KinkSources, Panels, landing_slack
from jaxspc.exact.one_d.product_rule import ORDER, Grid, crowding_for, of_order
from jaxspc.exact.structure import Analysed, has_start, is_bent, may_fall
from jaxspc.numerics.absorbing import Dense, precision
from jaxspc.numerics.crossing import crossing
from jaxspc.numerics.quadrature import gauss_legendre
from jaxspc.processes import Process

# A flat branch carries a jump on as a jump. It only shrinks it, by the branch's probability.
FLAT_ORDER = 0.25


def _rising_step(grid: Grid, process: Process, states: Array, sample: Real | None) -> Step:
    """Return the transitions of an update that rises with the observation."""
    line, sources = grid.line, grid.sources
    bounds = clamp(line.needed(sources[:, None], grid.edges)[0], *line.passing(process), process)
    extra = 4 if grid.crowding is None else 12
    moments = grid.moments(Observed(process, line.chart.sign), bounds, extra)
    step = line.step(process, sources, grid.transitions(moments), states, sample)
    leak = jnp.abs(step.matrix.entries.sum(axis=1) + step.exit - 1).max()  # type: ignore[union-attr]
    return step._replace(resolved=leak < 1e-4)


def _bent_step(grid: Grid, process: Process, states: Array, sample: Real | None) -> Step:
    """Sum over the branches. A panel's probability, which may be a point mass, is from the cdf."""
    line, sources, count = grid.line, grid.sources, len(grid.edges)
    chart = line.chart
    assert isinstance(chart, Analysed)
    observed, (warning_low, warning_high) = Observed(process, chart.sign), line.warning_range()
    (least, most), usual = (branches.reach(chart, (process,), times) for times in (4, 1))
    lower = -1e30 if chart.lower is None else chart.limits(sample)[0]
    others = [lower]
    if line.warning is not None:
        warning_low = lower if warning_low is None else jnp.clip(warning_low, lower, grid.edges[0])
        others += [warning_low, jnp.clip(warning_high, warning_low, grid.edges[0])]
    levels = jnp.concatenate([grid.edges, vector(others)])
    ends = [least + 0 * sources[None], most + 0 * sources[None]]
    corners = jnp.sort(branches.corners(chart, sources, least, most), axis=0)
    breaks = jnp.concatenate([ends[0], corners, ends[1]])[..., None]

    def branch(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        z, rises = crossing(grid.move, levels, *ends, affine=chart.straight)
        # After the edges and the other levels come the ends that land lowest and highest.
        z = jnp.concatenate([z, jnp.where(rises, *ends), jnp.where(rises, *ends[::-1])], axis=1)
        between = branches.chances(observed, z, z <= least, (z >= most) & (chart.cut is None))
        sign = jnp.where(rises, 1.0, -1.0)
        exit = between(count - 1, -1) + between(-2, count)
        inside = between(count + 1, count + 2) if line.warning is not None else 0 * exit
        moments = grid.moments(observed, jnp.clip(z[:, :count], *usual), 12)
        chance = sign * between(slice(0, count - 1), slice(1, count))
        # What lies beyond the usual observations is put in the middle of its panel.
        middle = np.cos(np.pi / 2 * np.arange(grid.order))[:, None, None]
        is_met = moments[0] > precision(1e-100, 1e-20)
        shape = jnp.where(is_met, moments / jnp.where(is_met, moments[0], 1.0), middle)
        return shape * chance, sign * jnp.stack([exit, between(count, 0), inside], axis=1)

    def add(total: tuple, ends: tuple[Array, Array]) -> tuple[tuple, None]:
        return tuple(map(jnp.add, total, branch(ends))), None

    nothing = jnp.zeros((grid.order, len(sources), count - 1)), jnp.zeros((len(sources), 3))
    moments, outside = lax.scan(add, nothing, (breaks[:-1], breaks[1:]))[0]
    inner, (exit, to_floor, floor_is_inside) = grid.transitions(moments), outside.T
    exit = exit if chart.cut is None else exit + observed.above(most)
    is_floor, inside = np.eye(1, len(states), 1), None
    if line.warning is not None:
        inside = Dense(inner * line.inside_warning(states) + is_floor * floor_is_inside[:, None])
    is_held = chart.barrier is not None or to_floor.max() < precision(1e-9, 1e-5)
    matrix = Dense(inner + is_floor * to_floor[:, None])
    return Step(matrix, exit, inside, line.regeneration(observed, sources), is_held)


def _widened_line(problem: Problem) -> Line:
    """Return the line with its limits moved out a little, as a flat branch may land on one."""
    chart = problem.dynamics
    floor = chart.barrier
    if floor is None and chart.lower is None:
        floor = branches.invariant_floor(chart, problem.processes)
    low, high = Line(chart, None, floor).span()
    slack = landing_slack(low, high)

    def widened(limit: Setting, by: Real) -> Setting:
        if callable(limit):
            return lambda sample: limit(sample) + by
        return None if limit is None else limit + by

    floor = floor - slack if floor is not None and chart.barrier is None else floor
    chart = replace(chart, lower=widened(chart.lower, -slack), upper=widened(chart.upper, slack))
    if chart.may_be_flat:
        # A point mass on a jump must land in the panel whose formula holds there.
        pairs = zip_longest(chart.kinks, chart.kink_sides, fillvalue=0.0)
        chart = replace(chart, kinks=tuple(kink + side * slack for kink, side in pairs))
    return Line(chart, problem.warning, floor).with_hidden_kinks()


def _spread(line: Line, process: Process) -> Real:
    """Return `Line.kernel_width` for an update that may be flat at the mean."""
    observed, middle = Observed(process, line.chart.sign), sum(line.span()) / 2
    (mean, sd), (low, high) = observed.moments(), observed.support()
    below = 2 * sd if low is None else jnp.minimum(2 * sd, 0.9 * (mean - low))
    above = 2 * sd if high is None else jnp.minimum(2 * sd, 0.9 * (high - mean))
    moved = line.chart.update(middle, mean + vector([-below, 0.0, above]))
    return jnp.ptp(moved) * sd / (below + above) + 1e-3 * (line.span()[1] - middle)


def _panels(problem: Problem, jumps: bool) -> Panels:
    """Return the rule for the panels' ends. With `jumps` it follows both sides of each corner."""
    chart, processes = problem.dynamics, problem.processes
    line = _widened_line(problem) if may_fall(chart) else Line.of(problem)
    chart, places, orders = line.chart, [], []
    for index, process in enumerate(processes):
        observed = Observed(process, chart.sign)
        for side, end in enumerate(observed.support()):
            earlier = [Observed(other, chart.sign).support()[side] for other in processes[:index]]
            if end is not None and not any(end is other or _equal(end, other) for other in earlier):
                mean, sd = observed.moments()
                # The power of the cdf at the edge, if the distribution is a gamma.
                places.append(end)
                orders.append(((mean - end) / sd) ** 2 if process.rough_edge else 1.0)
    if chart.cut is not None:
        places, orders = [*places, chart.cut], [*orders, 1.0]
    edges = vector(places)

    def fixed(y: Array) -> Array:
        return edges.reshape((-1,) + (1,) * y.ndim) + 0 * y

    if not may_fall(chart):
        width = reduce(jnp.minimum, map(line.kernel_width, processes))
        return Panels(line, width, KinkSources(fixed, lax.stop_gradient(vector(orders))))
    assert isinstance(chart, Analysed)
    least, most = branches.reach(chart, processes, 4)

    def special(y: Array) -> Array:
        z = branches.corners(chart, y, least, most)
        z = (
            jnp.clip(branches.either_side(z, processes[0].moments()[1]), least, most)
            if jumps
            else z
        )
        return jnp.concatenate([z, fixed(y)])

    bends = [1.0 if chart.turn is None else 0.5] * (len(chart.corners_at(0.0)) * (1 + jumps))
    width = reduce(jnp.minimum, [_spread(line, process) for process in processes])
    all_orders = vector(bends + orders)
    if jumps and chart.may_be_flat:
        middle = vector([sum(line.span()) / 2])
        z = special(middle)[:, 0]
        slope = jax.jvp(lambda z: chart.update(middle, z) + 0 * z, (z,), (jnp.ones_like(z),))[1]
        all_orders = jnp.where(slope == 0, FLAT_ORDER, all_orders)
    return Panels(line, width, KinkSources(special, lax.stop_gradient(all_orders)))


def _equal(first: Real | None, second: Real | None) -> bool:
    return isinstance(first, float) and isinstance(second, float) and first == second


def _with_all_corners(problem: Problem) -> tuple[Problem, Bool]:
    """Return the problem with all the corners of its update, and whether they could be found."""
    if not is_bent(problem.dynamics):
        return from_true_start(problem), True
    chart, is_found = branches.with_hidden_corners(problem.dynamics, problem.processes)
    return problem._replace(dynamics=chart), is_found


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    problem, is_found = _with_all_corners(problem)
    panels = _panels(problem, jumps=True)
    line, crowding = panels.line, crowding_for(panels.line, problem.processes)
    count = max(size // ORDER, len(line.corners()) + 1)
    places = of_order(coarse, lambda order: gauss_legendre(order)[0], "edge")
    order = len(places)
    places = places if crowding is None else crowding.place(places)
    settled = panels.edges(None, count, coarse)

    def states(edges: Array, sample: Real | None) -> Array:
        return line.states((edges[:-1, None] + jnp.diff(edges)[:, None] * places).ravel(), sample)

    def step(process: Process, sample: Real | None) -> Step:
        before = edges = settled
        if sample is not None:
            both = vector([previous(sample), sample])
            before, edges = jax.vmap(lambda sample: panels.edges(sample, count, coarse))(both)
        grid = Grid(line, states(before, previous(sample)), edges, crowding, coarse, order)
        build = _bent_step if may_fall(line.chart) else _rising_step
        found = build(grid, process, states(edges, sample), sample)
        return found._replace(resolved=found.resolved & is_found & has_start(line.chart))

    return Chain(2 + count * order, step, line.chart.settles)


def _required_nodes(problem: Problem) -> Real:
    problem, is_found = _with_all_corners(problem)
    panels = _panels(problem, jumps=False)
    # The looser tolerance takes fewer kinks, and wider panels.
    order, widths = (2.6, 5) if may_fall(panels.line.chart) else (4.2, 3)
    kinks: Real = len(panels.line.corners())
    kinks = kinks + (panels.sharp_kinks(order) if len(panels.special.orders) else 0)
    even = panels.widths() / widths
    # The kinks of an open range lie near its limit, and are no help with the rest.
    needed = even + 1.3 * kinks if panels.is_open else jnp.maximum(even, kinks + 1)
    return ORDER * jnp.where(is_found & (panels.width > 0), needed, jnp.nan)


COLLOCATION = Algorithm(
    "piecewise polynomial collocation",
    _chain,
    _required_nodes,
    tuple(ORDER * panels for panels in (4, 8, 16, 32, 64, 128)),
    16 * ORDER,
    lambda size: 24 * size * size,
    tolerance=3e-8,
    traces_coarse=True,
)
# For a bent update, or a user's that may fall.
GENERAL = COLLOCATION._replace(
    sizes=COLLOCATION.sizes[:-1],
    tolerance=1e-6,
    advice=CORNER_ADVICE,
    usual=8 * ORDER,
    retries_once=True,
)


def algorithm(problem: Problem) -> Algorithm | None:
    """Return the collocation for a problem, or None where Nystrom's method is the better."""
    chart = problem.dynamics
    edges = [end for process in problem.processes for end in process.support()]
    if is_bent(chart) or any(end is not None for end in (*edges, chart.cut)):
        if is_bent(chart) and chart.may_turn:
            # Turns both ways leave more sharp kinks than there are panels.
            return GENERAL._replace(tolerance=5e-6)
        return GENERAL if may_fall(chart) else COLLOCATION
    return None
