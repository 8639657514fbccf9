"""The methods for charts of one variable share its range, and the treatment of what leaves it.

Their states are the start, the floor (never entered if there is none), and nodes inside the range.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.dynamics import Recursion, Setting
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Observed, Problem, Step, vector
from jaxspc.exact.one_d.branches import invariant_floor, with_hidden_kinks
from jaxspc.exact.structure import Analysed, is_bent, may_fall, turned, upright, with_first_step
from jaxspc.numerics.absorbing import Dense
from jaxspc.numerics.fusion import stored
from jaxspc.numerics.roots import invert
from jaxspc.numerics.ties import tie_slack
from jaxspc.processes import Process

CORNER_ADVICE = (
    "update may have a corner that is not declared: give Recursion the observations at which it "
    "has one or turns as corners=, and such values of the statistic as kinks="
)


def _rising(chart: Recursion, processes: tuple[Process, ...]) -> Recursion:
    """Return a monotone chart, turned if its fields make it fall. Its sign is then traced."""
    if not may_fall(chart) or is_bent(chart):
        return chart
    mean, sd = Observed(processes[0], chart.sign).moments()
    falls = chart.move(chart.start, mean + sd) < chart.move(chart.start, mean)
    return turned(chart, jnp.where(falls, -1.0, 1.0))


def _improbable_floor(chart: Recursion, observed: Observed, upper: Real) -> Real:
    """Return a floor that a chart without one all but never reaches."""
    (mean, sd), (least, _) = observed.moments(), observed.reach()
    if chart.fades is not None:
        # What falls further is put on the floor, from where it moves on almost alike.
        least = mean + 0.8 * (least - mean) if observed.support()[0] is None else least
        return jnp.maximum(chart.fades, chart.update(chart.fades, least))
    starts = [chart.start] + ([chart.first(least)] if chart.first else [])
    if not chart.affine:
        fixed_point = invert(lambda y: y - chart.update(y, least), 0.0, upper, 1.0)
        return reduce(jnp.minimum, starts, fixed_point)
    offset, (memory, gain) = jax.value_and_grad(chart.update, (0, 1))(0.0, 0.0)
    typical = reduce(jnp.minimum, starts, jnp.minimum((offset + gain * mean) / (1 - memory), upper))
    swing = jnp.maximum(mean - least, 7 * sd) * gain / jnp.sqrt(1 - memory**2)
    fixed_point = reduce(jnp.minimum, starts, (offset + gain * least) / (1 - memory))
    # With a negative memory the lowest landing is from the highest source.
    rebound = offset + memory * jnp.maximum(upper, chart.start) + gain * least
    return jnp.where(memory < 0, rebound, jnp.maximum(typical - swing, fixed_point))


class Line(NamedTuple):
    """A one-dimensional chart, its warning limit, and its floor if it has one."""

    chart: Recursion
    warning: Setting
    floor: Setting

    @classmethod
    def of(cls, problem: Problem) -> Line:
        """Return the line of a problem, mirrored and turned so that it has an upper limit."""
        written = upright(problem.dynamics)
        chart = _rising(written, problem.processes)
        floor = chart.barrier
        if floor is None and chart.lower is None and is_bent(chart):
            floor = invariant_floor(chart, problem.processes)
        elif floor is None and chart.lower is None:
            upper = chart.limits()[1]
            floors = [
                _improbable_floor(chart, Observed(p, chart.sign), upper) for p in problem.processes
            ]
            floor = reduce(jnp.minimum, floors)
            if isinstance(written, Analysed) and not chart.affine:
                # That floor holds only if the update rises with the statistic.
                floor = invariant_floor(written, problem.processes, floor)
            # The range must not be empty, even where nearly every run ends at once.
            mean, sd = Observed(problem.processes[0], chart.sign).moments()
            spread = jnp.abs(chart.update(upper, mean + sd) - chart.update(upper, mean))
            floor = lax.stop_gradient(jnp.minimum(floor, upper - 1e-2 * spread))
        line = cls(chart, problem.warning, floor)
        return line.with_hidden_kinks()

    def with_hidden_kinks(self) -> Line:
        """Return the line with the kinks that take a search of its range."""
        if not (isinstance(self.chart, Analysed) and self.chart.kink_switches):
            return self
        return self._replace(chart=with_hidden_kinks(self.chart, *self.span()))

    def span(self, sample: Real | None = None) -> tuple[Real, Real]:
        """Return the ends of the range at a sample, or once the limits have settled."""
        lower, upper = self.chart.limits(sample)
        if lower is None or self.floor is None:
            return self.floor if lower is None else lower, upper
        return jnp.maximum(lower, self.floor), upper

    def warning_range(self) -> tuple[Setting, Setting]:
        return (None, None) if self.warning is None else self.chart.warning_range(self.warning)

    def corners(self) -> Array:
        """Return where panels must end: the chart's kinks and the warning limits."""
        return vector([*self.warning_range(), *self.chart.kinks])

    def inside_warning(self, statistic: Array) -> Bool:
        return self.chart.inside_warning_at(statistic, self.warning)

    def states(self, nodes: Array, sample: Real | None = None) -> Array:
        """Return the statistic in each state: the start, the floor, and the nodes."""
        return jnp.concatenate([vector([self.chart.start, self.span(sample)[0]]), nodes])

    def needed(self, sources: Array, target: Real) -> tuple[Array, Array]:
        """Return `Recursion.needed` for states along the first axis, with the start first."""
        is_first = (jnp.arange(len(sources)) == 0).reshape(
            sources.shape[:1] + (1,) * (sources.ndim - 1)
        )
        return self.chart.needed(sources, target, is_first)

    def passing(self, process: Process) -> tuple[Real | None, Real | None]:
        """Return the least and greatest observation that occurs and does not signal by itself."""
        (low, high), cut = Observed(process, self.chart.sign).support(), self.chart.cut
        return low, high if cut is None else cut if high is None else jnp.minimum(high, cut)

    def kernel_width(self, process: Process) -> Real:
        """Return the spread of one step, in the statistic's units."""
        mean, sd = Observed(process, self.chart.sign).moments()
        middle = jnp.asarray(sum(self.span()) / 2, dtype=float)
        return sd * jax.grad(self.chart.update, 1)(middle, jnp.asarray(mean, dtype=float))

    def step(
        self, process: Process, sources: Array, inner: Array, states: Array, sample: Real | None
    ) -> Step:
        """Complete `inner`, the transitions to those `states` that are nodes, with all others."""
        chart, observed = self.chart, Observed(process, self.chart.sign)
        (lower, upper), (low, _) = chart.limits(sample), self.span(sample)

        warning_low, warning_high = self.warning_range()
        # One inversion serves all the limits.
        others = (lower,) if self.floor is None else (lower, low, warning_low, warning_high)
        targets = [x for x in others if x is not None]
        table = self.needed(sources[:, None], vector([upper, *targets]))[0]
        least, most = (None, chart.cut) if process.discrete else self.passing(process)
        table = clamp(table, least, most, process)

        def column(target: Real) -> int:
            return next(i for i, x in enumerate(targets) if x is target)

        # XLA compiles every copy of a distribution function, so the lower tails share one.
        exit, lows = observed.above(table[:, 0]), table[:, 1:]
        below = observed.below(lows)
        at_most = observed.at_most(lows) if process.has_atoms() else below
        exit_below = 0.0 if lower is None else below[:, column(lower)]
        exit = exit + exit_below
        to_floor = floor_is_inside = jnp.zeros_like(exit)
        if self.floor is not None:
            reaching = at_most[:, column(low)]
            to_floor = reaching - exit_below
            if self.warning is not None:
                ceiling = jnp.minimum(below[:, column(warning_high)], reaching)
                base = 0.0 if warning_low is None else at_most[:, column(warning_low)]
                floor_is_inside = jnp.maximum(ceiling - jnp.maximum(base, exit_below), 0)
        to_floor, exit = stored(to_floor), stored(exit)
        # Sums, since XLA does not vectorise what it fuses into a concatenation.
        is_floor, inside = np.eye(1, len(states), 1), None
        if self.warning is not None:
            inside = Dense(
                inner * self.inside_warning(states) + is_floor * floor_is_inside[:, None]
            )
        matrix = Dense(inner + is_floor * to_floor[:, None])
        return Step(matrix, exit, inside, self.regeneration(observed, sources))

    def regeneration(self, observed: Observed, states: Array) -> Array:
        """Return the state that an average observation moves least."""
        first = 2 if self.floor is None else 1
        moved = self.chart.move(states[first:], observed.moments()[0])
        return first + jnp.argmin(jnp.abs(jnp.maximum(moved, self.span()[0]) - states[first:]))


def from_true_start(problem: Problem) -> Problem:
    """Return the problem for a method that can take a first step of its own."""
    return problem._replace(dynamics=with_first_step(problem.dynamics))


def clamp(z: Array, low: Real | None, high: Real | None, process: Process) -> Array:
    """Clip `z`, and count a near tie as clipped, so that all callers agree on the derivative."""
    slack = tie_slack(process.moments()[1]) / 10
    if low is not None:
        z = jnp.where(z > low + slack, z, low)
    return z if high is None else jnp.where(z < high - slack, z, high)


def previous(sample: Real | None) -> Array | None:
    """Return the sample whose grid holds the chain before this one, or None once limits settle."""
    return None if sample is None else jnp.maximum(sample - 1, 1)


def _memoryless_chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    chart = problem.dynamics

    def step(process: Process, sample: Real | None) -> Step:
        observed, (lower, upper) = Observed(process, chart.sign), chart.limits()
        exit = observed.above(upper) + (0.0 if lower is None else observed.below(lower))
        # From whichever side is the tail, so that a small chance to pass keeps its digits.
        passes = observed.at_most(upper)
        if lower is not None:
            from_above = observed.at_least(lower) - observed.above(upper)
            passes = jnp.where(passes > 0.5, from_above, passes - observed.below(lower))
        inside = None
        if problem.warning is not None:
            low, high = chart.warning_range(problem.warning)
            chance = observed.below(high) - (0.0 if low is None else observed.at_most(low))
            inside = Dense(jnp.clip(chance, 0, passes).reshape(1, 1))
        return Step(Dense(passes.reshape(1, 1)), exit.reshape(1), inside)

    return Chain(1, step)


def no_required_nodes(problem: Problem) -> float:
    return 0.0


def squared(scale: float = 1.0) -> Callable[[int], int]:
    """Return the entries of a dense matrix as a function of the size, at `scale` states a unit."""
    return lambda size: int(scale * size + 2) ** 2


MEMORYLESS = Algorithm(
    "geometric distribution, as the chart has no memory",
    _memoryless_chain,
    no_required_nodes,
    (1,),
    1,
    squared(),
)
