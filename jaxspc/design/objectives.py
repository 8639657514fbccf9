"""The objective of `design`: a weighted mean of the run length over shifts."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.core import ElementError, Real, RealArray, array_module, batch_shape, is_traced, require
from jaxspc.design.priors import PointMasses, Prior, ShiftFunction, call_elementwise
from jaxspc.design.problem import STATIC, DesignProblem, Evaluator, Metric, Objective
from jaxspc.processes import Process

# The usual number of quadrature points on each piece of a prior.
SHIFT_NODES = 20


def shifts_first(values: RealArray, rank: int) -> RealArray:
    """Move the last axis, that of the shifts, to the front of `rank` batch axes."""
    if values.ndim == 1:
        return values.reshape(values.shape + (1,) * rank) if rank else values
    padded = values.reshape((1,) * (rank + 1 - values.ndim) + values.shape)
    return (
        np.moveaxis(padded, -1, 0)
        if isinstance(padded, np.ndarray)
        else jnp.moveaxis(padded, -1, 0)
    )


class SumOverShifts(Objective):
    """A weighted sum of the metric at finitely many shifts."""

    shifts: PointMasses
    metric: Metric

    def terms(self, rank: int) -> tuple[RealArray, RealArray]:
        """Return the shifts and their weights, along a first axis before `rank` batch axes."""
        return shifts_first(self.shifts.values, rank), shifts_first(self.shifts.weights, rank)

    def value(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        shifts, weights = self.terms(len(batch_shape((self, chart, process))))
        values = evaluator.evaluate(self.metric, chart, process.shifted(shifts), process)
        return (weights * values).sum(axis=0)


class MeanOverPrior(Objective):
    """The mean of `weight * metric / benchmark` over a prior of the shift.

    A solver replaces it with a `SumOverShifts`, at as many points as its accuracy needs.
    """

    prior: Prior
    metric: Metric
    weight: ShiftFunction | None = dataclasses.field(default=None, metadata=STATIC)
    benchmark: Callable[[RealArray], RealArray] | None = dataclasses.field(
        default=None, metadata=STATIC
    )

    def discretised(self, count: int) -> SumOverShifts:
        """Return the quadrature with `count` points on each smooth piece of the prior."""
        shifts, weights = self.prior.quadrature(count)
        if self.weight is not None:
            weights = weights * call_elementwise(self.weight, shifts, "weight")
            total = weights.sum(axis=-1)
            require(total > 0, "weight", "above 0 at some shift", total)
        if self.benchmark is not None:
            weights = weights / self.benchmark(shifts)
        if is_traced(self.prior):
            weights = jnp.where(jnp.asarray(self.prior.is_valid())[..., None], weights, jnp.nan)
        xp = array_module((shifts, weights))
        masses = PointMasses.unchecked(xp.asarray(shifts), xp.asarray(weights))
        return SumOverShifts(masses, self.metric)

    def value(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        return self.discretised(SHIFT_NODES).value(chart, process, evaluator)


ShiftProblem = DesignProblem[SumOverShifts]


def require_detectable(problem: ShiftProblem) -> None:
    """Refuse shifts that are invalid, or that all lie on the blind side of a one-sided chart."""
    process, shifts = problem.process, problem.objective.shifts.values
    if is_traced((process, shifts)):
        return
    name, side = process.shift_field(), problem.chart.side()
    domain = process.domains[name]
    is_valid = np.all(domain.contains(shifts), axis=-1)
    require(is_valid, f"{name} under shifts", domain, shifts.min(axis=-1))
    change = shifts - np.asarray(getattr(process, name))[..., None]
    if side == "two":
        where, is_seen = "away from", change != 0
    elif (side == "upper") != process.lowers_the_mean:
        where, is_seen = "above", change > 0
    else:
        where, is_seen = "below", change < 0
    if (is_blind := ~is_seen.any(axis=-1)).any():
        reason = (
            f"with sided={side!r}, shifts must give values of {name} {where} the in-control one"
        )
        message = f"{reason}, got {shifts.min():.3g} to {shifts.max():.3g}"
        raise ElementError(message, reason, is_blind)
