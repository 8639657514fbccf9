"""The zero-state ARLs of a batch of smooth charts, by state reduction."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.dynamics import Recursion
from jaxspc.core import Real, batch_shape
from jaxspc.exact.chain import Algorithm, Case, Observed, Problem, Request
from jaxspc.exact.measures import steady
from jaxspc.exact.one_d import nystrom
from jaxspc.exact.one_d.line import Line
from jaxspc.exact.question import Question, is_affine, problem_of
from jaxspc.exact.structure import may_fall, may_hide_start
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.fusion import stored
from jaxspc.numerics.loops import pushed, row_sums
from jaxspc.numerics.quadrature import spread_gauss_legendre
from jaxspc.numerics.state_reduction import MOST_STATES, reduced_arl
from jaxspc.processes import Process
from jaxspc.runtime import Result, each


class _Sample(NamedTuple):
    """This holds one sample's table for `reduced_arl`, its states, and where its rows sum to 1."""

    table: Array
    states: Array
    sums_to_one: Array


class _EarlyLimits(NamedTuple):
    """After `sample` samples, `mass` lies on `states`, and `total` samples have been counted."""

    sample: Real
    mass: Array
    total: Array
    states: Array
    converged: Array


def _table(
    chart: Recursion, process: Process, edges: Array, size: int, earlier: Array | None = None
) -> _Sample:
    """Return the table of transitions on one sample.

    The first axis of `edges` holds the panels' ends. The rows set out from the table's own states,
    or from `earlier` ones, and last from the start.
    """
    observed, (lower, upper) = Observed(process, chart.sign), chart.limits()
    batch = (1,) * (edges.ndim - 1)
    s, w = (x.reshape(-1, *batch) for x in spread_gauss_legendre(size))
    starts, widths = edges[:-1, None], jnp.diff(edges, axis=0)[:, None]
    # All that lands on a plateau, or at or below a floor, moves on alike and shares one state.
    lump: tuple[Real | None, Array] | None = None
    if chart.plateau and len(edges) == 4:
        starts, widths, lump = starts[::2], widths[::2], (edges[1], edges[2])
    elif lower is None or chart.barrier is not None:
        lump = lower, edges[0]
    nodes = (starts + widths * s).reshape(-1, *edges.shape[1:])
    weights = (widths * w).reshape(nodes.shape)
    states = nodes if lump is None else jnp.concatenate([nodes, lump[1][None]])
    start = jnp.broadcast_to(chart.start, edges[:1].shape)
    sources = stored(jnp.concatenate([states if earlier is None else earlier, start]))

    # Both are read again last, since XLA does not vectorise a loop that may overwrite its input.
    to_top, slope = map(stored, chart.needed(sources, upper))

    def below(end: Real | None) -> Real:
        return 0.0 if end is None else observed.below(to_top + slope * stored(end - edges[-1]))

    exit = stored(observed.above(to_top) + below(lower))
    extra = ((0, len(states) + 2 - len(nodes)),) + ((0, 0),) * len(batch)
    z = to_top[:, None] + slope[:, None] * stored(jnp.pad(nodes - upper, extra))
    table = observed.pdf(z) * (slope[:, None] * stored(jnp.pad(weights, extra)))
    place = np.arange(-len(states), 2).reshape(-1, *batch)
    if lump is not None:
        to_lump = stored(below(lump[1]) - below(lump[0]))
        table = table + (place == -1) * 1.0 * to_lump[:, None]
    table = table + (place == 0) * 1.0 * exit[:, None] + (place == 1) * 1.0
    sums_to_one = jnp.abs(row_sums(table) - 2).max(axis=0) < precision(5e-9, 1e-4)
    return _Sample(table, states, sums_to_one)


def _frozen(problem: Problem, sample: Real | None) -> Problem:
    """Return the problem with its limits fixed at those of one sample, or for None the last."""
    if (chart := problem.dynamics).settles is None:
        return problem
    lower, upper = chart.limits(sample)
    return problem._replace(dynamics=replace(chart, lower=lower, upper=upper, settles=None))


def _batched(case: Case, sample: Real | None) -> Recursion:
    """Return a batch's recursion. An affine one is rebuilt, as a user's need not broadcast."""
    seen = []

    def numbers(one: Case) -> dict[str, Any]:
        seen.append(problem := _frozen(problem_of(one), sample))
        chart = Line.of(problem).chart
        offset, (memory, gain) = jax.value_and_grad(chart.update, (0, 1))(0.0, 0.0)
        lower, upper = chart.limits()
        held = {"lower": lower, "upper": upper, "start": chart.start, "barrier": chart.barrier}
        if may_fall(chart):
            held["sign"] = chart.sign
        return held | {"update": (offset, memory, gain)}

    found = each(numbers, case)
    if not is_affine(seen[0]):
        return problem_of(case).dynamics
    offset, memory, gain = found.pop("update")
    chart = Recursion(lambda y, z: offset + memory * y + gain * z, affine=True, **found)
    if may_fall(seen[0].dynamics):
        return chart
    is_mirrored = seen[0].dynamics.upper is None
    return replace(chart, sign=seen[0].dynamics.sign * (-1 if is_mirrored else 1))


def applies(question: Question, chain: Algorithm) -> bool:
    """Return whether the chain is Nyström's for a known kernel, with limits that it can follow."""
    if chain.chain is not nystrom.chain or chain.tolerance is not None:
        return False
    problem = question.problem
    if may_hide_start(problem.dynamics):
        return False
    is_fixed = problem.dynamics.settles is None and problem.dynamics.first is None
    return is_fixed or is_affine(_frozen(problem, None))


def algorithm(question: Question, chain: Algorithm) -> Algorithm:
    """Return the chain's algorithm, with state reduction for batches."""
    has_early_limits = question.problem.dynamics.settles is not None
    iterations = (lambda problem: problem.dynamics.settles) if has_early_limits else None
    return chain._replace(solve=partial(_solve, chain), iterations=iterations)


def _solve(chain: Algorithm, request: Request) -> Result:
    """Solve a batch by state reduction. Single elements, large sizes and derivatives do not."""
    is_large = chain.memory_per_element(request.size) > MOST_STATES**2
    if request.order or not batch_shape(request.case) or is_large:
        return request.by_chain()
    return request.on_a_cpu(partial(_reduced, request.case, request.size))


def _sample(
    case: Case, size: int, sample: Real | None = None, earlier: Array | None = None
) -> _Sample:
    def panel_ends(one: Case) -> Array:
        return nystrom.panel_ends(Line.of(_frozen(problem_of(one), sample)), None)

    edges = jnp.moveaxis(each(panel_ends, case), -1, 0)
    return _table(_batched(case, sample), steady(case.source), edges, size, earlier)


def _after_early_limits(
    case: Case, size: int, settles: Real, table: Array, states: Array
) -> Result:
    """Return the last row of `table` for runs that have passed the early limits."""

    def advance(carry: _EarlyLimits) -> _EarlyLimits:
        sample, mass, total, earlier, converged = carry
        step, states, sums_to_one = _sample(case, size, sample + 1, earlier)
        moved = pushed(mass, step)
        # The reward's column has added up the mass, and none is left at the start.
        mass = moved[:-1] * (np.arange(len(mass)) < len(states)).reshape(-1, *batch)
        return _EarlyLimits(sample + 1, mass, total + moved[-1], states, converged & sums_to_one)

    def should_continue(carry: _EarlyLimits) -> Array:
        return jnp.any(
            (carry.sample < settles) & (carry.mass.sum(axis=0) > precision(1e-200, 1e-30))
        )

    batch, nothing = (1,) * (states.ndim - 1), jnp.zeros_like(states[0])
    mass = jnp.zeros_like(table[:, 0]).at[-1].set(1.0)
    _, mass, total, _, converged = lax.while_loop(
        should_continue, advance, _EarlyLimits(0.0, mass, nothing, states, nothing == 0)
    )
    ends = jnp.stack([jnp.maximum(1 - mass.sum(axis=0), 0), total])
    return Result(jnp.concatenate([mass[:-1], ends]), converged)


def _reduced(case: Case, size: int) -> Result:
    table, states, converged = _sample(case, size)

    def nodes_and_settling(one: Case) -> tuple[Real, Real | None]:
        problem = problem_of(one)
        return nystrom.required_nodes(problem), problem.dynamics.settles

    needed, settles = each(nodes_and_settling, case)
    if settles is not None:
        row, early_converged = _after_early_limits(case, size, settles, table, states)
        table, converged = table.at[-1].set(row), converged & early_converged
    return Result(reduced_arl(table), converged & (needed <= size))
