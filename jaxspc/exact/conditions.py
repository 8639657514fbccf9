"""The structures for which fast paths register."""

from __future__ import annotations

from collections.abc import Callable

import jax
from jax import lax

from jaxspc.charts.dynamics import Pair, Recursion
from jaxspc.exact.chain import Problem
from jaxspc.exact.measures import Case, Measure, ZeroState
from jaxspc.processes import Process, TimeSeries
from jaxspc.runtime import Result


def sides_of(problem: Problem) -> tuple[Recursion, ...]:
    dynamics = problem.dynamics
    return (dynamics.upper, dynamics.lower) if isinstance(dynamics, Pair) else (dynamics,)


def is_plain_arl(measure: Measure, case: Case, problem: Problem) -> bool:
    """Whether it is the expected number of samples from the start, on one unchanging process."""
    is_untimed = measure == ZeroState() or (measure == ZeroState(True) and problem.warning is None)
    is_independent = isinstance(case.source, Process) and not isinstance(case.source, TimeSeries)
    return is_untimed and is_independent and len(problem.processes) == 1


def is_sum(problem: Problem, unlike: bool = False) -> bool:
    """Whether the chart is one CUSUM or a pair, and nothing more. `unlike` sides may differ."""
    if isinstance(problem.dynamics, Pair) and not (problem.dynamics.alike or unlike):
        return False
    return all(
        isinstance(side, Recursion) and side.reference is not None and side.cut is None
        for side in sides_of(problem)
    )


def is_affine(problem: Problem) -> bool:
    """Whether the chart is one recursion, affine in its statistic too, between fixed limits."""
    chart = problem.dynamics
    return isinstance(chart, Recursion) and chart.is_plain and chart.settles is None


def on_a_cpu(
    size: int | None, reduced: Callable[[], Result], by_chain: Callable[[], Result]
) -> Result:
    """State reduction takes a step for each state, so an accelerator keeps to the chain."""
    if size:
        return reduced() if jax.default_backend() == "cpu" else by_chain()
    return lax.platform_dependent(cpu=reduced, default=by_chain)
