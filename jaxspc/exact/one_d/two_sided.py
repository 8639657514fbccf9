"""The two-sided CUSUM is solved as a chain of twice one side's size.

While the sums satisfy x + y <= h + 2k, one is 0 when the other signals. Every quantity then
splits as V(x, y) = V(x, 0) + V(0, y) - V(0, 0), so the states (x, 0), (0, y) and (0, 0) suffice,
the last with a weight that may be negative. Where the limits differ, the lower of them must be so
many samples away that the other sum empties meanwhile.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.cusum_pair import CusumPair
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Observed, Problem, Step, vector
from jaxspc.exact.expression import is_literal
from jaxspc.exact.one_d import nystrom
from jaxspc.exact.one_d.line import Line
from jaxspc.numerics.absorbing import Dense, Factored, Totals
from jaxspc.numerics.convolution import Walk
from jaxspc.processes import Process, drift_in
from jaxspc.runtime import elementwise


def _sides(problem: Problem) -> tuple[Problem, Problem]:
    pair = problem.dynamics
    return problem._replace(dynamics=pair.upper), problem._replace(dynamics=pair.lower)


def _excess(problem: Problem) -> tuple[Real, Real]:
    """Return by how much the sums at the start exceed h + 2k, and the allowance 2k."""
    upper, lower = problem.dynamics.upper, problem.dynamics.lower
    allowance = upper.reference + lower.reference
    return 2 * upper.start - upper.upper - allowance, allowance


def _fewest_samples(side: Problem, rise: Real) -> Real:
    """Return the fewest samples in which this side's sum can rise by more than `rise`."""
    chart = side.dynamics
    ends = [Observed(process, chart.sign).support()[1] for process in side.processes]
    drifts = side.source is not None and drift_in(side.source) is not None
    # A drift may carry the support with it.
    if any(end is None or (drifts and not is_literal(end)) for end in ends):
        return 1.0
    most = jnp.maximum(vector(ends).max() - chart.reference, chart.tie_slack())
    return jnp.floor((rise + chart.tie_slack()) / most) + 1


def splits(problem: Problem) -> Bool:
    """Return whether one sum is 0 whenever the other signals. Their total falls by 2k a sample."""
    excess, allowance = _excess(problem)
    if problem.dynamics.alike:
        return excess <= problem.dynamics.upper.tie_slack()
    sides = _sides(problem)
    holds: Bool = allowance >= 0
    for side, other in (sides, sides[::-1]):
        own, rival = side.dynamics, other.dynamics
        for start, total in ((0.0, rival.upper), (own.start, own.start + rival.start)):
            left = total - allowance * _fewest_samples(side, own.upper - start)
            holds = holds & (left <= own.upper + own.tie_slack())
    return holds


def needs(alike: bool) -> str:
    """Return the condition of `splits` in words, for a refusal."""
    if alike:
        return "a two-sided chart needs head_start <= h / 2 + k"
    return "one sum must be 0 whenever the other signals: take nearer limits, or less head start"


def _splits_on(pair: tuple[CusumPair, Process]) -> Bool:
    return splits(Problem(pair[0].recursion(), None, pair[1:]))


def rates_add_up(chart: CusumPair, process: Process) -> bool:
    """Return whether the reciprocal ARL of a concrete pair is the sum of its sides'."""
    if (
        chart.head_start_upper
        or chart.head_start_lower
        or not process.has_independent_observations()
    ):
        return False
    return bool(elementwise(_splits_on, (chart, process)))


def _joint(up: Array, down: Array) -> Array:
    """Return, for each joint state, the sum of the two sides' values."""
    return jnp.concatenate([up[:2] + down[:2], up[2:] + down[1], down[2:] + up[1]])


def _joint_product(sides: tuple[Factored, Factored], values: Array) -> Array:
    count = len(values) // 2 + 1
    own = values[:count], jnp.concatenate([values[:2], values[count:]])
    return _joint(*(side.apply(part) for side, part in zip(sides, own, strict=True))) - values[1]


def _join(up: Step, down: Step, up_rows: np.ndarray, down_rows: np.ndarray) -> Step:
    """Return the joint step, in which each state takes one row of each side."""
    if isinstance(up.matrix, Factored):
        both = Factored((up.matrix, down.matrix), _joint_product)
        return Step(both, _joint(up.exit, down.exit), None, 1, up.resolved & down.resolved)
    assert isinstance(up.matrix, Dense)
    assert isinstance(down.matrix, Dense)
    a, b = up.matrix.entries[up_rows], down.matrix.entries[down_rows]
    a_exit, b_exit = up.exit[up_rows], down.exit[down_rows]
    # P(x = 0) + P(y = 0) - 1, formed from whichever terms are small.
    zero = jnp.where(
        a[:, 1] < b[:, 1],
        a[:, 1] - b[:, 2:].sum(axis=1) - b_exit,
        b[:, 1] - a[:, 2:].sum(axis=1) - a_exit,
    )
    matrix = jnp.concatenate([a[:, :1], zero[:, None], a[:, 2:], b[:, 2:]], axis=1)
    return Step(Dense(matrix), a_exit + b_exit, None, 1, up.resolved & down.resolved)


def _from_start(step: Step, values: Array) -> Array:
    matrix = step.matrix
    return matrix.entries[0] @ values if isinstance(matrix, Dense) else matrix.apply(values)[0]


def _totals(up: Step, down: Step, joined: Step, reward: Array) -> Totals:
    """Solve side by side. With its negative weights the joint system may be nearly singular."""
    count = len(up.exit)
    rewards = reward[:count], jnp.concatenate([reward[:2], reward[count:]])
    before, reaches = [jnp.zeros(2)], [jnp.array([0.0, 1.0])]
    rate, hazard = -reward[1], jnp.zeros(())
    for side, own in zip((up, down), rewards, strict=True):
        assert isinstance(side.matrix, Dense | Walk)
        columns = jnp.stack([own, jnp.ones(count), side.exit], axis=1)
        gathered, length, signal = side.matrix.excursions(side.exit, 1, columns)[1:].T
        share = length[1:] / length[0]
        before.append(gathered[1:] - share * gathered[0])
        reaches.append(1 - signal[1:] + share * signal[0])
        rate, hazard = rate + gathered[0] / length[0], hazard + signal[0] / length[0]
    offsets, factors = jnp.concatenate(before), jnp.concatenate(reaches)
    return Totals(
        offsets.at[0].set(reward[0] + _from_start(joined, offsets)),
        factors.at[0].set(_from_start(joined, factors)),
        rate / jnp.abs(hazard),
    )


def _lead_in(problem: Problem, size: int, process: Process, sample: Real, last: Real) -> Step:
    """Return an early step from a large head start.

    The sums then stay on the line x + y = s, and s falls by 2k a sample.
    The states of the upper side hold the nodes of that line, until sample `last` leaves it.
    """
    upper, h = problem.dynamics.upper, problem.dynamics.upper.upper
    _, allowance = _excess(problem)

    def line_at(index: Real) -> tuple[Line, Real]:
        total = 2 * upper.start - index * allowance
        return Line(replace(upper, lower=total - h, barrier=None), None, None), total

    (before, total), (after, _) = line_at(sample - 1), line_at(sample)
    x = jnp.concatenate([jnp.full(2, upper.start), nystrom.grid(before, size)[0]])

    def along() -> tuple[Array, Array]:
        step = nystrom.step_from(after, size, x, process, None)
        return jnp.pad(step.matrix.entries, ((0, 0), (0, size))), step.exit  # type: ignore[union-attr]

    def leave() -> tuple[Array, Array]:
        up, down = (
            nystrom.step_from(Line.of(side), size, sources, process, None)
            for side, sources in zip(_sides(problem), (x, -x + total), strict=True)
        )
        step = _join(up, down, np.arange(size + 2), np.arange(size + 2))
        return step.matrix.entries, step.exit  # type: ignore[union-attr]

    matrix, exit = lax.cond(sample < last, along, leave)
    return Step(Dense(jnp.pad(matrix, ((0, size), (0, 0)))), jnp.pad(exit, (0, size)), None, 1)


def algorithm(side: Algorithm, head_start: bool, alike: bool = True) -> Algorithm:
    """Build on the method for one side. Only Nystrom's can follow a large head start."""
    follows = side.chain is nystrom.chain
    with_lead_in = head_start and follows

    def covers(problem: Problem) -> Bool:
        return with_lead_in | splits(problem)

    def chain(problem: Problem, size: int, coarse: Bool) -> Chain:
        up, down = (side.chain(one, size, coarse) for one in _sides(problem))
        nodes, rest = np.arange(2, up.states), np.ones(up.states - 2, int)
        rows = np.r_[0, 1, nodes, rest], np.r_[0, 1, rest, nodes]
        excess, allowance = lax.stop_gradient(_excess(problem))
        last = jnp.where(excess > 0, jnp.ceil(excess / allowance) + 1, 0.0)

        def step(process: Process, sample: Real | None) -> Step:
            if sample is not None:
                return _lead_in(problem, len(nodes), process, sample, last)
            sides = up.step(process, None), down.step(process, None)
            joined = _join(*sides, *rows)
            return joined._replace(
                resolved=joined.resolved & covers(problem),
                solve=partial(_totals, *sides, joined),
            )

        return Chain(2 * up.states - 2, step, last if with_lead_in else None)

    def required_nodes(problem: Problem) -> Real:
        needed = jnp.maximum(*map(side.required_nodes, _sides(problem)))
        return jnp.where(covers(problem), needed, jnp.inf)

    limit = f"on this process {needs(alike)}"
    return side._replace(
        name=f"{side.name}, for each of two sides",
        chain=chain,
        required_nodes=required_nodes,
        sizes=tuple(size for size in side.sizes if size <= 2048 or side.small_steps),
        memory_per_element=lambda size: 4 * side.memory_per_element(size),
        advice="; ".join(filter(None, [side.advice, "" if follows else limit])),
    )
