"""A fast path: in control, the length of a multivariate chart's vector is its whole state."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.charts.base import processes_in
from jaxspc.core import Value, is_traced
from jaxspc.exact.chain import Algorithm, Problem
from jaxspc.exact.measures import Case, Measure
from jaxspc.exact.one_d import radial
from jaxspc.exact.solvers import ChainSolver, fast_path
from jaxspc.exact.two_d import half_disc
from jaxspc.processes import Drift
from jaxspc.runtime import Result, each


def _shifts(case: Case) -> list[Value]:
    processes: Any = (*processes_in(case.source), case.in_control)
    return [process.shift for process in processes if process is not None]


@fast_path
class VectorLength(ChainSolver):
    """Derivatives take the plane, since one may be in the shift."""

    # True once it is known that every shift is 0.
    centred: bool = False

    @classmethod
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Algorithm) -> bool:
        is_plane = method in (half_disc.LINEAR, half_disc.SHORTENED)
        return is_plane and not isinstance(case.source, Drift)

    @cached_property
    def _places(self) -> list[int]:
        return _shifts(self.structure.unflatten(range(self.structure.num_leaves)))

    @cached_property
    def _other(self) -> VectorLength:
        return replace(self, centred=not self.centred)

    def specialise(self, case: Case) -> ChainSolver:
        return self.for_leaves(jax.tree.leaves(case))

    def for_leaves(self, leaves: list[Value]) -> ChainSolver:
        shifts = [leaves[place] for place in self._places]
        is_centred = not is_traced(shifts) and not any(np.asarray(x).any() for x in shifts)
        return self if is_centred == self.centred else self._other

    def smooth_to(self, case: Case) -> float | None:
        # Neighbours that take different sizes differ by about this much.
        return (level := super().smooth_to(case)) and max(level, 2e-7)

    def estimate(self, case: Case, size: int | None, order: int) -> Result:
        if not self.centred or (order and self.stage != "coarse"):
            return super().estimate(case, size, order)

        def one(case: Case) -> Result:
            chain = radial.centred_chain(self.problem(case), self.size_or_default(size))
            value, resolved = self.measure(chain, case)
            return Result(value, resolved & ~jnp.isnan(value).any() & (sum(_shifts(case)) == 0))

        return each(one, case)
