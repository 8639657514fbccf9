"""Checks the ARL of a chart of one variable by the residual of its integral equation.

For any function f of the statistic, the residual at a state s is

    r(s) = 1 + E[f(update(s, X)); no signal] - f(s).

If the chart restarts at each signal, and r averages m over the states that it visits, then its ARL
is f(start) / (1 - m). That holds however wrong f is. With a constant f it is a count of signals;
the nearer f is to the true ARL function, the less r varies, and the fewer states are needed.

Here f comes from a small Markov chain, and all expectations from the chart's own `step` and
`signals` at randomly shifted quantiles. So corners and jumps add noise, but no bias.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.base import Chart
from jaxspc.charts.dynamics import Point, Recursion
from jaxspc.core import Real
from jaxspc.exact import signal_count
from jaxspc.exact.fixed_stream import LAST_LOGIT, quantile_function, quantile_table, uniforms
from jaxspc.numerics.absorbing import Dense
from jaxspc.processes import Process
from jaxspc.runtime.batch import Layout
from jaxspc.runtime.programs import program

# The nodes of the small chain, and the observations at which an expectation is taken.
NODES, POINTS = 64, 256
# One round takes so many samples of so many runs, and the residual at so many of their states.
SAMPLES, RUNS, STATES = 128, 256, 512
# An ARL that agrees passes once so large a relative error is ruled out, or after so many rounds.
SOUGHT, USUAL_ROUNDS = 0.01, 4
# An ARL that stays suspect for so many rounds is judged on as many fresh ones.
ROUNDS = 64
# Standard errors within which an ARL agrees, and beyond which it is refused in the end.
SUSPECT, REFUSED = 2.0, 5.0
# The relative error that the table of quantiles may cause in an ARL.
TOLERANCE = 0.002
# A larger error may be due to a few very long runs, so it is left to a count of signals.
GROSS = 0.25


class Estimate(NamedTuple):
    """The ARL from the residual, its relative standard error, and what follows for a given ARL."""

    arl: Array
    error: Array
    is_decisive: Array
    refutes: Array


def applies(chart: Chart, process: Process) -> bool:
    """Return whether the state is one number, which continuous data move alike at all times."""
    if process.has_atoms() or not process.has_independent_observations():
        return False
    return _is_one_number(Layout.of(*jax.tree.flatten(chart)))


@lru_cache(maxsize=1024)
def _is_one_number(layout: Layout[Chart]) -> bool:
    found = []

    def look(leaves: list[Array]) -> None:
        chart = layout.arguments(leaves).recursion()
        found.append(type(chart) is Recursion and chart.first is None and chart.settles is None)

    jax.eval_shape(look, layout.abstract())
    return found[0]


def _at(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds")


def _advance(chart: Recursion, statistic: Array, x: Array) -> tuple[Array, Array]:
    """Return the next statistic, and whether it signals."""
    statistic, x = jnp.broadcast_arrays(statistic, x)
    state = chart.step(Point(statistic, x), x, 1.0)
    ends = jnp.logical_or(*chart.signals(state, 1.0))
    return jnp.broadcast_to(jnp.asarray(chart.reflect(state.statistic), float), x.shape), ends


class _Grid(NamedTuple):
    """Nodes that are evenly spaced near `center`, and ever wider apart beyond `scale` from it."""

    center: Array
    scale: Array
    first: Array
    spacing: Array

    @classmethod
    def over(cls, chart: Recursion, visited: Array) -> _Grid:
        """Return a grid out to the limits, or on a side without one as far as the runs went."""
        low = visited.min() if chart.lower is None else chart.lower
        high = visited.max() if chart.upper is None else chart.upper
        center = visited.mean()
        to_limit = abs((low if chart.upper is None else high) - center)
        scale = 4 * (visited.std() + to_limit) + 1e-30
        first, last = ((end - center) / (scale + abs(end - center)) for end in (low, high))
        return cls(center, scale, first, jnp.maximum(last - first, 1e-6) / NODES)

    def nodes(self) -> Array:
        even = self.first + self.spacing * (np.arange(NODES) + 0.5)
        return self.center + self.scale * even / (1 - abs(even))

    def locate(self, statistic: Array) -> tuple[Array, Array]:
        """Return the node below each statistic, and how far it is on the way to the next."""
        gap = statistic - self.center
        place = (gap / (self.scale + abs(gap)) - self.first) / self.spacing - 0.5
        place = jnp.where(place > 0, jnp.minimum(place, NODES - 1), 0.0)
        below = jnp.minimum(place.astype(np.int32), NODES - 2)
        return below, place - below.astype(place.dtype)

    def interpolate(self, values: Array, statistic: Array) -> Array:
        below, share = self.locate(statistic)
        return _at(values, below) + share * _at(jnp.diff(values), below)


class _Rule(NamedTuple):
    """The trapezoidal rule in a smooth function of the observation's quantile level."""

    points: Array
    weights: Array

    @classmethod
    def of(cls, process: Process) -> _Rule:
        even = np.arcsinh(LAST_LOGIT / 3) * np.linspace(-1, 1, POINTS + 1)
        logits = 3 * np.sinh(even)
        weights = np.cosh(even) / np.cosh(logits / 2) ** 2
        return cls(quantile_table(process, logits), jnp.asarray(weights / weights.sum()))

    def shifted(self, shifts: Array) -> _Rule:
        """Return a row for each shift. Over shifts from 0 to 1 the rule is exact on average."""
        t = shifts[:, None]

        def between(table: Array) -> Array:
            """Interpolate by parabolas, since straight lines would bias a tail's probability."""
            steps = jnp.diff(table)
            bends = jnp.clip(jnp.asarray(jnp.gradient(steps)), -2 * abs(steps), 2 * abs(steps))
            return table[:-1] + t * (steps + (t - 1) / 2 * bends)

        return _Rule(*map(between, self))


def _rough_arls(chart: Recursion, grid: _Grid, rule: _Rule, usual: Array) -> Array:
    """Return the ARL from each node, in a chain that parts each landing between two nodes."""
    points, weights = (part.ravel() for part in rule.shifted(jnp.array([0.25, 0.75])))
    landing, ends = _advance(chart, grid.nodes()[:, None], points)
    (below, share), rows = grid.locate(landing), np.arange(NODES)[:, None]
    mass = jnp.where(ends, 0.0, weights / 2)
    matrix = jnp.zeros((NODES, NODES)).at[rows, below].add(mass * (1 - share))
    matrix = matrix.at[rows, below + 1].add(mass * share)
    # A little more keeps the ARLs finite.
    exit = jnp.where(ends, weights / 2, 0.0).sum(axis=1) + 1e-9
    return Dense(matrix).totals(exit, grid.locate(usual)[0], jnp.ones(NODES)).by_state()


def _sample_states(
    chart: Recursion, grid: _Grid, visited: Array, x: Array, offset: Array
) -> tuple[Array, Array]:
    """Return flat indices of some visited states, and the weights that make them a fair sample.

    A state that moves unlike the nodes beside it, as under a thin condition, is taken more often.
    """
    below, share = grid.locate(visited)
    nodes = grid.nodes()
    left, right = _at(nodes, below), _at(nodes, below + 1)
    own, from_left, from_right = _advance(chart, jnp.stack([visited, left, right]), x)[0]
    is_odd = abs(own - from_left - share * (from_right - from_left)) > right - left
    odds = jnp.where(is_odd, SAMPLES * RUNS / STATES, 1.0).ravel()
    # Systematic sampling. On a CPU a product is quicker than `cumsum`, and these sums are whole.
    within = odds.reshape(visited.shape).astype(np.float32) @ np.tri(SAMPLES, dtype=np.float32).T
    within = within.astype(odds.dtype)
    before = jnp.cumsum(within[:, -1]) - within[:, -1]
    marks = (np.arange(STATES) + offset) * (odds.sum() / STATES)
    run = jnp.sum(before[1:] < marks[:, None], axis=1)
    sample = jnp.sum(within[run, :-1] < (marks - before[run])[:, None], axis=1)
    index = run * SAMPLES + sample
    return index, odds.mean() / odds[index]


class _Tally(NamedTuple):
    """The rounds done, and for each run its statistic and its sums of weights and of residuals."""

    done: Array
    statistic: Array
    weights: Array
    residuals: Array


@program()
def estimate(chart: Chart, process: Process, arl: Real) -> Estimate:
    """Estimate the ARL of one chart until it agrees with `arl`, or refutes it."""
    recursion, quantile = chart.recursion(), quantile_function(process)
    assert isinstance(recursion, Recursion)
    start, rule = jnp.asarray(recursion.reflect(recursion.start), float), _Rule.of(process)

    def take_sample(statistic: Array, x: Array) -> tuple[Array, Array]:
        moved, ends = _advance(recursion, statistic, x)
        return jnp.where(ends, start, moved), statistic

    def run_on(statistic: Array, block: Array | int) -> tuple[Array, Array, Array]:
        """Return the last statistics, and a row for each run of its states and observations."""
        x = quantile(uniforms(block, (SAMPLES, RUNS)))
        statistic, visited = lax.scan(take_sample, statistic, x)
        return statistic, visited.T, x.T

    warmed, pilot, _ = run_on(jnp.full(RUNS, start), 2 * ROUNDS)
    grid = _Grid.over(recursion, pilot)
    values = _rough_arls(recursion, grid, rule, pilot.mean())
    from_start = grid.interpolate(values, start)
    # States too rare to be seen matter to a long ARL.
    length = jnp.minimum(arl, from_start)
    unseen = 0.1 * length / (ROUNDS * STATES)
    # With a larger standard error in one round than this, a count of signals is the sharper check.
    noisy = jnp.maximum(jnp.sqrt(USUAL_ROUNDS * length / signal_count.LEAST_SAMPLES), SOUGHT)

    def take_round(tally: _Tally) -> _Tally:
        statistic, visited, x = run_on(tally.statistic, tally.done)
        # These blocks lie far beyond those of the observations.
        shifts = uniforms(2**20 + tally.done, (STATES + 1,))
        index, weights = _sample_states(recursion, grid, visited, x, shifts[-1])
        states, (points, chances) = visited.ravel()[index, None], rule.shifted(shifts[:-1])
        landing, ends = _advance(recursion, states, points)
        after = jnp.where(ends, 0.0, grid.interpolate(values, landing))
        residuals = 1 + jnp.sum(chances * (after - grid.interpolate(values, states)), axis=1)
        kept, run = jnp.where(tally.done == ROUNDS, 0.0, 1.0), index // SAMPLES
        return _Tally(
            tally.done + 1,
            statistic,
            (kept * tally.weights).at[run].add(weights),
            (kept * tally.residuals).at[run].add(weights * residuals),
        )

    def compare(tally: _Tally) -> tuple[Array, Array, Array]:
        """Return the estimate, its relative distance from `arl`, and the standard error of that."""
        mean = tally.residuals.sum() / tally.weights.sum()
        # The runs are independent, though the states of one run are not.
        error = jnp.linalg.norm(tally.residuals - mean * tally.weights) / tally.weights.sum()
        size = jnp.maximum(abs(1 - mean), from_start / arl)
        return from_start / (1 - mean), abs(1 - mean - from_start / arl) / size, error / size

    def is_open(tally: _Tally) -> Array:
        done, (_, distance, error) = tally.done, compare(tally)
        is_suspect = (done >= ROUNDS) | (distance > TOLERANCE + unseen + SUSPECT * error)
        is_vague = (done < USUAL_ROUNDS) & (distance + SUSPECT * error > SOUGHT + unseen)
        is_useful = error * jnp.sqrt(done.astype(float)) < noisy + unseen
        goes_on = (is_suspect | is_vague) & (is_useful | (done > ROUNDS)) & (done < 2 * ROUNDS)
        return ((done == 0) | goes_on) & (arl > 0)

    first = _Tally(jnp.zeros((), np.int32), warmed, jnp.zeros(RUNS), jnp.zeros(RUNS))
    tally = lax.while_loop(is_open, take_round, first)
    found, distance, error = compare(tally)
    is_judged = tally.done == 2 * ROUNDS
    rounds = jnp.where(is_judged, ROUNDS, tally.done).astype(float)
    is_decisive = (error * jnp.sqrt(rounds) < noisy + unseen) & (distance < GROSS + unseen)
    refutes = is_judged & (distance > TOLERANCE + unseen + REFUSED * error)
    return Estimate(found, error, is_decisive, refutes & is_decisive)
