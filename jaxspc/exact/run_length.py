"""`run_length`: the whole distribution of the number of samples up to the first signal."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts import Chart
from jaxspc.charts.base import require_runnable
from jaxspc.core import (
    Domain,
    Numbers,
    Real,
    RealArray,
    array_module,
    batch_shape,
    checked,
    element,
    is_traced,
    own_axes,
    shown_models,
)
from jaxspc.core.display import Table, Tabulated, first_places
from jaxspc.exact.averages import arl, as_jax_array, measured
from jaxspc.exact.distribution import KINDS, CentralMoment, Distribution, Points
from jaxspc.exact.measures import Case, ZeroState
from jaxspc.exact.solvers import solver_for
from jaxspc.numerics.steps import without_derivative
from jaxspc.processes import Process, as_process
from jaxspc.runtime import entry_point
from jaxspc.runtime.blocks import NARROW

PROBABILITY = Domain(0, 1, low_included=True, high_included=True)
SHOWN_QUANTILES = {"5% quantile": 0.05, "median": 0.5, "95% quantile": 0.95}
_IN_STEPS = (
    "the derivative of a run-length quantile would be 0, as it moves in whole samples: "
    "differentiate cdf or sf, or wrap the quantile's arguments in jax.lax.stop_gradient"
)


def _in_one_walk(kind: str, case: Case, points: RealArray, nodes: int | None) -> RealArray:
    """Return the answers at points along a last axis. Lists of any length share a few programs."""
    xp, count, measure = array_module(points), points.shape[-1], Distribution(kind)
    order = None
    if count > 1 and (xp is not np or (np.diff(points) < 0).any()):
        order = xp.argsort(points)
        points = xp.take_along_axis(points, order, -1)
    query = Points(points)
    if points.ndim == 1 and not is_traced((case, points)):
        is_narrow = math.prod(batch_shape(case)) <= NARROW
        room = 1024 if is_narrow else 4
        while room < count:
            room *= 4 if room >= 1024 else 16
        measure = Distribution(None if is_narrow else kind, is_padded=True)
        query = Points(np.append(points, np.full(room - count, -1.0)), KINDS.index(kind))
    answers = measured(measure, case._replace(query=query), nodes)
    answers = answers if answers.shape[-1] == count else answers[..., :count]
    if order is None:
        return answers
    back = xp.broadcast_to(xp.argsort(order), answers.shape)
    return array_module(answers).take_along_axis(answers, back, -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RunLength(Tabulated):
    """This is a run length's distribution. Arguments broadcast against the chart and process."""

    chart: Chart
    process: Process
    nodes: int | None = field(default=None, metadata={"static": True})

    def _ask(self, kind: str, given: Real) -> RealArray:
        """Answer in one walk along all the axes on which only the points vary."""
        xp = array_module(given)
        models = self.chart, self.process
        shape = batch_shape((*models, given))
        batch = (1,) * (len(shape) - len(batch_shape(models))) + batch_shape(models)
        inner = [axis for axis, length in enumerate(batch) if length == 1]
        last = list(range(len(shape) - len(inner), len(shape)))
        outer_shape = tuple(length for axis, length in enumerate(shape) if axis not in inner)
        inner_shape = tuple(shape[axis] for axis in inner)
        if not math.prod(shape):
            return np.zeros(shape)

        points = xp.reshape(given, (1,) * (len(shape) - xp.ndim(given)) + xp.shape(given))
        points = xp.moveaxis(points, inner, last)
        own = points.shape[: len(outer_shape)]
        points = points.reshape(-1) if math.prod(own) == 1 else points.reshape(*own, -1)

        def without_inner(leaf: RealArray, axes: int) -> RealArray:
            absent = len(shape) - (np.ndim(leaf) - axes)
            squeezed = tuple(axis - absent for axis in inner if axis >= absent)
            return leaf.squeeze(squeezed) if squeezed else leaf

        leaves, structure = jax.tree.flatten(models)
        chart, process = jax.tree.unflatten(structure, map(without_inner, leaves, own_axes(models)))
        answers = _in_one_walk(kind, Case(chart, process), points, self.nodes)
        return array_module(answers).moveaxis(
            answers.reshape(outer_shape + inner_shape), last, inner
        )

    @entry_point
    def _at(self, kind: str, samples: Numbers) -> Array:
        n = checked(samples, "n", Domain())
        xp = array_module(n)
        finite = xp.isfinite(n)
        value = self._ask(kind, xp.where(finite & (n > 0), xp.floor(n), 0.0))
        value = value * (n % 1 == 0) if kind == "pmf" else value
        return as_jax_array(value) if xp is np else jnp.where(finite, value, jnp.nan)

    def pmf(self, n: Numbers) -> Array:
        """Return P(L = n)."""
        return self._at("pmf", n)

    def cdf(self, n: Numbers) -> Array:
        """Return P(L <= n): the chance of a signal within n samples."""
        return self._at("cdf", n)

    def sf(self, n: Numbers) -> Array:
        """Return P(L > n)."""
        return self._at("sf", n)

    @entry_point
    def quantile(self, p: Numbers) -> Array:
        """Return the least n with `cdf(n) >= p`, as a float, without a derivative."""
        level = checked(p, "p", PROBABILITY)
        if not is_traced((self, level)):
            return as_jax_array(self._ask("quantile", level))
        # Concrete fields stay so, since the choice of a method reads them.
        law, level = jax.tree.map(
            lambda x: without_derivative(x, _IN_STEPS) if is_traced(x) else x, (self, level)
        )
        valid = PROBABILITY.contains(level)
        safe = jnp.where(valid, level, 0.5) if is_traced(level) else level
        return jnp.where(valid, law._ask("quantile", safe), jnp.nan)

    @property
    def mean(self) -> Array:
        """Return the ARL."""
        return arl(self.chart, self.process, nodes=self.nodes)

    @property
    def var(self) -> Array:
        """Return the variance."""
        return as_jax_array(measured(CentralMoment(2), Case(self.chart, self.process), self.nodes))

    @property
    def third_moment(self) -> Array:
        """Return the third central moment."""
        return as_jax_array(measured(CentralMoment(3), Case(self.chart, self.process), self.nodes))

    def _table(self) -> Table:
        shape = batch_shape(self)
        first = element(self, first_places(shape))
        found = {"ARL": first.mean, "standard deviation": np.sqrt(first.var)}
        found |= {name: first.quantile(p) for name, p in SHOWN_QUANTILES.items()}
        return Table(
            "Run length", shown_models(chart=self.chart, process=self.process) | found, shape
        )


@entry_point
def run_length(
    chart: Chart, process: Process | Numbers = 0.0, *, nodes: int | None = None
) -> RunLength:
    """The exact distribution of the zero-state run length L, for any chart that has an `arl`.

    Definition:
        P(L > n) = s' Q^n u

    Q moves the chart's state by one sample without a signal, s is its start, and u is all ones.

    Result:
        pmf(n), cdf(n), sf(n): P(L = n), P(L <= n) and P(L > n).
        quantile(p): the least n whose `cdf` is at least p.
        mean, var, third_moment: the ARL, and the central moments.

    Source:
        Brook and Evans (1972).

    Example:
        >>> import jaxspc as spc
        >>> law = spc.run_length(spc.Cusum(k=0.5, h=4))
        >>> print(f"{law.quantile(0.5):.0f} {law.cdf(100):.2f}")
        234 0.25
    """
    process = as_process(process)
    require_runnable(chart, process)
    case = Case(chart, process)
    # Refuses a chart with no exact method now, not at the first question.
    solver_for(ZeroState(), case, nodes)
    return RunLength(chart, process, nodes)
