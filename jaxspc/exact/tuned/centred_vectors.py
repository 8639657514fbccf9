"""A fast path: in control, the length of a multivariate chart's vector is its whole state."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from jaxspc.charts.base import processes_in
from jaxspc.exact.chain import Method, Problem
from jaxspc.exact.measures import Case, Measure
from jaxspc.exact.methods import half_disc, radial
from jaxspc.exact.solvers import ChainSolver, fast_path
from jaxspc.processes import Drift
from jaxspc.runtime import Solver


@fast_path
class VectorLength(ChainSolver):
    centred: bool = False

    @classmethod
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Method) -> bool:
        is_plane = method in (half_disc.LINEAR, half_disc.SHORTENED)
        return is_plane and not isinstance(case.source, Drift)

    @cached_property
    def method(self) -> Method:
        return radial.CENTRED if self.centred else self._surveyed.method

    def smooth_to(self, case: Case) -> float | None:
        # Neighbours that take different sizes differ by about this much.
        return (level := super().smooth_to(case)) and max(level, 2e-7)

    def simplified(self, case: Case) -> tuple[Solver, Any]:
        processes: Any = (*processes_in(case.source), case.in_control)
        if any(process is not None and np.any(process.shift) for process in processes):
            return self, case
        return _centred(self), case


@lru_cache(maxsize=256)
def _centred(solver: VectorLength) -> VectorLength:
    """That method bounds its own error, so one program serves every stage of a check."""
    return replace(solver, centred=True, stage="checked")
