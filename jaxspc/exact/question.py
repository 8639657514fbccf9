"""The structure of what is asked, from which `dispatch` chooses an algorithm."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from jaxspc.charts.dynamics import Dynamics, Pair, Recursion
from jaxspc.core import is_user_defined
from jaxspc.exact.chain import Case, Measure, Problem
from jaxspc.exact.measures import ZeroState
from jaxspc.exact.structure import recognised, with_first_step
from jaxspc.numerics.ties import tie_slack
from jaxspc.processes import Process
from jaxspc.processes.base import SerialDependence


def problem_of(case: Case, timed: bool = False) -> Problem:
    """Return what a chain is built from. The warning limit matters only to a `timed` measure."""
    sampling = case.chart.sampling() if timed else None
    processes = case.source.component_processes()
    processes += () if case.in_control is None else (case.in_control,)
    warning = None
    if sampling is not None:
        # A statistic must be strictly inside; this also keeps derivatives whole at a barrier.
        warning = sampling.warning - tie_slack(jnp.minimum(processes[0].moments()[1], 1.0)) / 10
    dynamics = recognised(case.chart.recursion())
    if any(process.has_atoms() for process in processes):
        dynamics = with_first_step(dynamics, needs_corners=False)
    return Problem(dynamics, warning, processes, case.source)


def sides_of(problem: Problem) -> tuple[Recursion, ...]:
    """Return the two recursions of a two-sided chart, or the only one of any other."""
    dynamics = problem.dynamics
    return (dynamics.upper, dynamics.lower) if isinstance(dynamics, Pair) else (dynamics,)


def is_sum(problem: Problem, unlike: bool = False) -> bool:
    """Return whether the chart is one CUSUM or a pair. `unlike` sides may differ in limit."""
    if isinstance(problem.dynamics, Pair) and not (problem.dynamics.alike or unlike):
        return False
    return all(
        isinstance(side, Recursion) and side.reference is not None and side.cut is None
        for side in sides_of(problem)
    )


def is_affine(problem: Problem) -> bool:
    """Return whether the chart is one recursion, affine in its statistic too, with fixed limits."""
    chart = problem.dynamics
    return isinstance(chart, Recursion) and chart.is_plain and chart.settles is None


def _dependence_of(process: Process) -> SerialDependence:
    dependence = process.serial_dependence
    is_known = dependence is SerialDependence.NONE or not is_user_defined(process)
    return dependence if is_known else SerialDependence.OTHER


class Question(NamedTuple):
    """A measure of a problem whose numbers are abstract, so that only its structure is seen.

    Attributes:
        measure: None asks for a chain on which any measure can be taken.
        head_start: False once it is known that every sum starts at 0.
        centred: True once it is known that no vector process is shifted.
    """

    measure: Measure | None
    problem: Problem
    head_start: bool = True
    centred: bool = False

    @property
    def dynamics(self) -> Dynamics:
        return self.problem.dynamics

    def about(self, problem: Problem) -> Question:
        """Ask for a chain for this problem or for a part of it."""
        return self._replace(measure=None, problem=problem)

    @property
    def is_plain_arl(self) -> bool:
        """Whether it asks for the zero-state ARL on one process of independent observations."""
        measure, problem = self.measure, self.problem
        is_untimed = measure == ZeroState() or (
            measure == ZeroState(timed=True) and problem.warning is None
        )
        is_steady = len(problem.processes) == 1 and problem.source is problem.processes[0]
        return is_untimed and is_steady and self.dependences == {SerialDependence.NONE}

    @property
    def dependences(self) -> set[SerialDependence]:
        """The kinds of serial dependence among the processes."""
        return set(map(_dependence_of, self.problem.processes))

    @property
    def on_counts(self) -> bool:
        return all(process.discrete for process in self.problem.processes)

    @property
    def on_finite_data(self) -> bool:
        return all(process.finite for process in self.problem.processes)

    @property
    def on_normal_data(self) -> bool:
        return all(p.is_gaussian and not is_user_defined(p) for p in self.problem.processes)
