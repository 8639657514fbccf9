"""The result of `design`."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import numpy as np

from jaxspc.charts import Chart
from jaxspc.charts.units import Units
from jaxspc.core import Bool, Domain, Integer, Real, checked, shown_models
from jaxspc.core.display import Table, Tabulated, WithError
from jaxspc.design import solvers
from jaxspc.design.objectives import ShiftProblem
from jaxspc.design.problem import STATIC
from jaxspc.runtime import entry_point


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design(Tabulated):
    """The best chart, its objective, and how it was found.

    By simulation the objective is an estimate, from runs that had no part in the search.

    Attributes:
        evaluations: the number of points at which the objective was computed.
        method: "illinois", "optax", "grid" or "calibration".
        free: the names of the fields that were optimised.
    """

    chart: Chart
    objective: Real
    converged: Bool
    evaluations: Integer
    method: str = field(metadata=STATIC)
    free: tuple[str, ...] = field(metadata=STATIC)
    _problem: ShiftProblem = field(repr=False)
    _evaluator: solvers.EitherEvaluator = field(repr=False, metadata=STATIC)
    _stderr: Real | None = field(default=None, repr=False)
    # The units of `chart`, where the search was made in standard ones.
    _units: Units | None = field(default=None, repr=False)

    @property
    def stderr(self) -> Real:
        """The standard error of `objective`, which is 0 unless it was simulated."""
        return 0 * self.objective if self._stderr is None else self._stderr

    def _table(self) -> Table:
        found = {
            "objective": WithError(self.objective, self.stderr),
            "converged": self.converged,
            "method": self.method,
        }
        return Table("Design", shown_models(chart=self.chart) | found, np.shape(self.objective))

    @entry_point
    def profile(self, values: Real | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return values of the first free field, and the objective at each, calibrated anew."""
        if not self.free or np.ndim(self.objective):
            raise ValueError("a profile needs a single design with a free field")
        units, name, standard = self._units or Units(), self.free[0], None
        if values is not None:
            values = np.asarray(checked(values, "values", Domain()))
            standard = np.asarray(units.reduced(self.chart, name, values))
        best = units.standardised(self.chart)
        along, objectives = solvers.objective_along(self._problem, self._evaluator, best, standard)
        return np.asarray(units.restored(self.chart, name, along)), objectives
