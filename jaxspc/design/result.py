"""What `design` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxspc.design.counts.search import calibrated_objectives, candidates
from jaxspc.design.profile import Profile, Task
from jaxspc.nouns import (
    Domain,
    Value,
    checked,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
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

    def profile(self, values: Value = None) -> tuple[np.ndarray, np.ndarray]:
        """The objective along the first free field, with the limits calibrated anew."""
        if not self.free or np.ndim(self.objective):
            raise ValueError("a profile needs a single design with a free field")
        best = {name: float(getattr(self.chart.owner_of(name), name)) for name in self.free}
        task = self._task._replace(chart=self._task.chart.with_fields(**best))
        if values is None and self.method == "grid":
            values = candidates(self._profile, self._task)
        elif values is None:
            _, low, high = task.chart.search(self.free[0], task.arl0, task.process)
            middle = best[self.free[0]]
            values = np.linspace(max(low, middle / 4), min(high, max(2 * middle, 0.2)), 41)
        values = np.asarray(checked(values, "values", Domain()))
        return values, calibrated_objectives(self._profile, task, values)[1]
