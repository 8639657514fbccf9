"""The best value of one free field, by the Illinois method on the profile's derivative."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.core import Real, RealArray, absolute, array_module, batch_shape, is_traced
from jaxspc.design.exact.box import box_of
from jaxspc.design.exact.profile import Candidate, Found, Profile, Trial
from jaxspc.design.exact.search import Resolution, Search, pack, run_search
from jaxspc.design.objectives import ShiftProblem, SumOverShifts
from jaxspc.design.priors import PointMasses
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import Side, illinois, select
from jaxspc.runtime import Result
from jaxspc.runtime.blocks import NARROW
from jaxspc.runtime.progress import Activity

# A search that is compiled whole takes lists of shifts in multiples of this length.
SHIFTS_AT_ONCE = 20
# The limits of the last point are the next one's guess, if it is no farther than this.
_NEARBY = 0.03


class _LastUsable(NamedTuple):
    """The last point at which the profile could be computed, and the slope there."""

    candidate: Candidate
    slope: Real


class FalsePosition(Search[ShiftProblem]):
    """Maps a problem with one free field to what is `Found`."""

    profile: Profile

    @property
    def is_compiled(self) -> bool:
        return self.profile.is_compiled

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.profile.sizes

    @property
    def usual_size(self) -> int:
        return self.profile.usual_size

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.profile.memory_per_element(size, order)

    def with_algorithm(self, choice: int) -> Self:
        return replace(self, profile=self.profile.with_algorithm(choice))

    def required_nodes(self, problem: ShiftProblem) -> Real:
        profile, search = self.profile, self.profile.searches[0]
        if search.sizes != profile.solver.sizes:
            return 0.0
        chart = profile.chart_at(problem, box_of(problem.with_objective(None)).start)
        at_start = problem._replace(chart=chart).only(problem.target)
        return jnp.minimum(search.required_nodes(at_start), self.sizes[-1])

    def solve(self, problem: ShiftProblem, size: int | None, order: int) -> Result:
        xp, profile = array_module(problem), self.profile
        (start,), (low,), (high,) = profile.box(problem)
        start = xp.broadcast_to(start, batch_shape(problem))
        tolerance = precision(max(profile.tolerance / 100, 1e-9), 1e-4)

        def slope_at(x: RealArray, last: _LastUsable) -> tuple[Real, _LastUsable]:
            (last_x,), last_limits, _ = last.candidate
            distance = absolute(x - last_x)
            near = tuple(xp.where(distance < _NEARBY, limit, np.nan) for limit in last_limits)
            value, is_feasible, converged = profile.at(Trial(problem, (x,), near), size)
            activity.done += 1
            (slope,), is_usable = value.gradient, converged & is_feasible
            here = _LastUsable(Candidate((x,), value.limits, value.objective), slope)
            # From a point that is out of reach, or too fine for this size, head back.
            back = xp.where(x < last_x, -np.inf, np.inf)
            is_lost = xp.logical_not(converged) & ~(distance > 1e-3 * xp.abs(last_x))
            slope = xp.where(is_usable, slope, xp.where(is_lost, np.nan, back))
            return slope, select(is_usable, here, last)

        nan = xp.full_like(start, np.nan)
        with Activity(f"choosing {profile.free[0]}") as activity:
            root = illinois(
                slope_at,
                start,
                0.3 * xp.maximum(start - xp.maximum(low, -1), 0.2),
                low,
                high,
                carry=_LastUsable(Candidate((nan,), (nan,) * len(profile.limits), nan), nan),
                x_tolerance=tolerance / 10,
                f_tolerance=tolerance,
            )
        best, slope = root.carry
        is_level = xp.abs(slope) < max(1e3 * tolerance, 10 * profile.tolerance)
        is_beyond = root.side != Side.WITHIN
        is_at_bound = is_beyond & (best.point[0] == root.x)
        converged = is_level | is_at_bound | profile.is_at_least_limit(problem, best)
        is_unreachable = is_beyond & xp.isnan(best.point[0])
        best = jax.tree.map(lambda x: xp.where(is_unreachable, np.inf, x), best)
        found = Found(best, ~is_unreachable, root.evaluations, profile.resolution(size))
        return Result(pack(found), converged | is_unreachable)


def _padded(objective: SumOverShifts) -> SumOverShifts:
    """Add shifts of no weight, so that few programs serve lists of any length."""
    values, weights = objective.shifts.values, objective.shifts.weights
    if not (spare := -values.shape[-1] % SHIFTS_AT_ONCE):
        return objective
    masses = PointMasses.unchecked(
        np.concatenate([values, values[..., :1].repeat(spare, -1)], axis=-1),
        np.concatenate([weights, np.zeros((*weights.shape[:-1], spare))], axis=-1),
    )
    return SumOverShifts(masses, objective.metric)


def false_position(profile: Profile, problem: ShiftProblem) -> Found:
    if profile.is_compiled and not is_traced(problem) and math.prod(batch_shape(problem)) <= NARROW:
        problem = problem.with_objective(_padded(problem.objective))
    like = Found(Candidate((0.0,), profile.blank().limits, 0.0), False, 0, Resolution())
    found = run_search(FalsePosition(profile), problem, like)
    converged = found.converged == 1
    evaluations = array_module(converged).where(converged, found.evaluations, 0)
    return found._replace(converged=converged, evaluations=evaluations)
