"""What `design` returns."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxspc.charts import Chart
from jaxspc.charts.units import Units
from jaxspc.core import (
    Domain,
    Value,
    checked,
    shown_models,
)
from jaxspc.core.display import Table, Tabulated, WithError
from jaxspc.design.counts.search import calibrated_objectives, candidates
from jaxspc.design.profile import Profile, Task


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design(Tabulated):
    """The best chart, its objective, and how it was found.

    `free` names the fields that were optimised, `method` is "illinois", "optax", "grid" or
    "calibration", and `evaluations` counts the places at which the objective was computed.
    """

    chart: Any
    objective: Array
    converged: Array
    evaluations: Array
    method: str = field(metadata={"static": True})
    free: tuple[str, ...] = field(metadata={"static": True})
    _task: Task = field(repr=False)
    _profile: Profile = field(repr=False, metadata={"static": True})
    _stderr: Array | None = field(default=None, repr=False)
    # Those of `chart`, where the search was made in standard ones.
    _units: Units | None = field(default=None, repr=False)

    @property
    def stderr(self) -> Array:
        """The standard error of `objective`: 0 unless the design was found by simulation."""
        return 0 * self.objective if self._stderr is None else self._stderr

    def _table(self) -> Table:
        found = {
            "objective": WithError(self.objective, self.stderr),
            "converged": self.converged,
            "method": self.method,
        }
        return Table("Design", shown_models(chart=self.chart) | found, np.shape(self.objective))

    def _in_units(self, units: Units, given: Chart) -> Design:
        if units.is_standard():
            return self
        return replace(self, chart=units.completed(given, self.chart), _units=units)

    def profile(self, values: Value = None) -> tuple[np.ndarray, np.ndarray]:
        """The objective along the first free field, with the limits calibrated anew."""
        if not self.free or np.ndim(self.objective):
            raise ValueError("a profile needs a single design with a free field")
        units, name = self._units or Units(), self.free[0]
        if values is not None:
            values = units.reduced(
                self.chart, name, np.asarray(checked(values, "values", Domain()))
            )
        values, objectives = self._along(units.standardised(self.chart), values)
        return units.restored(self.chart, name, values), objectives

    def _along(self, chart: Chart, values: Value) -> tuple[np.ndarray, np.ndarray]:
        best = {name: float(getattr(chart.owner_of(name), name)) for name in self.free}
        task = self._task._replace(chart=self._task.chart.with_fields(**best))
        if values is None and self.method == "grid":
            values = candidates(self._profile, self._task)
        elif values is None:
            _, low, high = task.chart.search(self.free[0], task.arl0, task.process)
            middle = best[self.free[0]]
            values = np.linspace(max(low, middle / 4), min(high, max(2 * middle, 0.2)), 41)
        values = np.asarray(values, float)
        return values, calibrated_objectives(self._profile, task, values)[1]
