"""The order in which algorithms are tried for one statistic on counts or on finite data."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.core import Bool, Real, RealArray
from jaxspc.exact.chain import Algorithm, Case, Problem, Request, each_case
from jaxspc.exact.counts import ewma, finite_scores
from jaxspc.exact.counts.cells import CELLS, SIZES, outcomes_at, outcomes_needed
from jaxspc.exact.counts.many_counts import SPLIT_COUNTS
from jaxspc.exact.counts.reachable import REACHABLE, keeps_distances
from jaxspc.exact.counts.splitting import SPLITTING
from jaxspc.exact.question import Question, problem_of
from jaxspc.runtime import Result, each

# More different observations than this leave the statistic's distribution smooth, as a rule.
FEW = 64


def can_split(problem: Problem) -> bool:
    """Return whether the chart is one for which observations can be split between grid points."""
    chart = problem.dynamics
    is_held_twice = chart.barrier is not None and chart.lower is not None
    return chart.affine and chart.first is None and problem.warning is None and not is_held_twice


def _has_few(problem: Problem) -> Array:
    return outcomes_needed(problem) <= FEW


def _fits_cells(problem: Problem) -> Array:
    return outcomes_needed(problem) <= outcomes_at(SIZES[-1])


def _where(algorithm: Algorithm, suits: Callable[[Problem], Bool]) -> Algorithm:
    return algorithm._replace(suits=suits)


def _by_cells(request: Request) -> Result:
    def of_one(case: Case, coarse: Bool) -> Result:
        chain = CELLS.chain(problem_of(case, request.measure.timed), CELLS.default, coarse)
        value, resolved = request.measure(chain, case)
        return Result(value, resolved & request.measure.is_plausible(value))

    return each_case(of_one, request.case, request.coarse)


def _guarded(algorithm: Algorithm, would_err: Callable[[Problem], Bool]) -> Algorithm:
    """Return an algorithm that may come first, although its check can miss a point mass.

    A trace and `nodes=` take the first algorithm whatever it suits. Where it `would_err`, a trace
    is given the chain on cells, and at a chosen size the check is made to fail.
    """

    def solve(request: Request) -> Result:
        own = request.by_chain() if algorithm.solve is None else algorithm.solve(request)
        errs = each(lambda case: would_err(problem_of(case)), request.case)

        def merged(where: Bool, other: Real, usual: RealArray) -> Array:
            where = jnp.broadcast_to(where, jnp.shape(own.converged))
            return jnp.where(
                where.reshape(where.shape + (1,) * (usual.ndim - where.ndim)), other, usual
            )

        if not request.is_default_size:
            return own._replace(values=merged(errs & request.coarse, jnp.nan, own.values))
        other = lax.cond(jnp.any(errs), lambda: _by_cells(request), lambda: own)
        return jax.tree.map(partial(merged, errs), other, own)

    return algorithm._replace(solve=solve)


# These assume nothing of the update.
FOR_ANY_UPDATE = (
    _where(CELLS, lambda problem: ~keeps_distances(problem)),
    REACHABLE,
    _where(CELLS, lambda problem: keeps_distances(problem) & _fits_cells(problem)),
)


def on_counts(question: Question) -> tuple[Algorithm, ...]:
    """Return the algorithms for a statistic on counts that is not a plain CUSUM."""
    if not can_split(question.problem) or question.problem.dynamics.cut is not None:
        return FOR_ANY_UPDATE
    return (
        _where(CELLS, lambda problem: _has_few(problem) & ~keeps_distances(problem)),
        REACHABLE,
        _where(SPLIT_COUNTS, lambda problem: ~_has_few(problem)),
        _where(CELLS, lambda p: _fits_cells(p) & (keeps_distances(p) | ~_has_few(p))),
    )


def for_ewma_on_counts(question: Question) -> tuple[Algorithm, ...]:
    """Return the algorithms for the zero-state ARL of an EWMA on counts without a barrier."""
    return _guarded(ewma.BY_TABLE, ewma.has_mass_near_limit), *on_counts(question)


def on_finite_data(question: Question) -> tuple[Algorithm, ...]:
    """Return the algorithms for a statistic on finitely many values that is not a plain CUSUM."""
    if not can_split(question.problem):
        return FOR_ANY_UPDATE
    splitting = finite_scores.algorithm(question, SPLITTING)

    def is_rough(problem: Problem) -> Array:
        return _has_few(problem) & ~keeps_distances(problem)

    return (
        _where(_guarded(splitting, is_rough), lambda problem: ~_has_few(problem)),
        _where(CELLS, lambda problem: _fits_cells(problem) & ~keeps_distances(problem)),
        REACHABLE,
        _where(splitting, lambda problem: _has_few(problem) & keeps_distances(problem)),
    )
