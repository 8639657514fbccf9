"""Tells a user how an ARL is computed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxspc.charts import Chart
from jaxspc.charts.base import require_runnable
from jaxspc.core import batch_shape, element, is_traced
from jaxspc.exact.averages import mean_case, measured, padded_case
from jaxspc.exact.chain import Algorithm, Case
from jaxspc.exact.solvers import ChainSolver, refinement_for, solver_for
from jaxspc.processes import Source, as_source
from jaxspc.runtime import Solver, elementwise, entry_point, refine


@dataclass(frozen=True)
class Explanation:
    """How `arl` computes one value.

    Attributes:
        algorithm, size, check: the algorithm's name, its resolution, and how its error is
            checked. Each is None where there is no exact ARL.
        refusal: why there is none, or None.
    """

    algorithm: str | None = None
    size: int | None = None
    check: str | None = None
    refusal: str | None = None

    def __str__(self) -> str:
        if self.refusal is not None:
            return f"No exact ARL: {self.refusal}"
        return f"Algorithm: {self.algorithm}\nSize: {self.size}\nError check: {self.check}"

    def _ipython_display_(self) -> None:
        """Show nothing in a notebook, where `explain` has just printed the text."""


def _check_of(algorithm: Algorithm, solver: ChainSolver) -> str:
    check = algorithm.check
    if algorithm.tolerance is not None:
        check = f"a coarser chain must agree to a relative {algorithm.tolerance:g}"
    if solver.needs_cross_check:
        check += "; and the update itself, run on a fixed stream, must give the same ARL"
    return check


def _standardised(solver: ChainSolver, case: Case) -> object:
    assert solver.algorithm.standard_form is not None
    return solver.algorithm.standard_form.arguments(solver.problem(case))


def _explained(solver: ChainSolver, case: Case) -> Explanation:
    """Follow one element through its algorithms, up to the one that succeeds."""
    alternatives = list(solver.alternatives(case))
    for one in [one for suits, one in alternatives if suits] + [alternatives[0][1]]:
        algorithm = one.algorithm
        problem: tuple[Solver, object] = one, case
        if algorithm.standard_form is not None:
            problem = algorithm.standard_form.solver, elementwise(_standardised, case, one)
        found = refine(*problem, refinement_for(algorithm)._replace(iterations=None))
        if not np.isnan(found.values):
            break
    return Explanation(algorithm.name, int(found.sizes), _check_of(algorithm, solver))


@entry_point
def explain(chart: Chart, process: Source | float = 0.0) -> Explanation:
    """Print which algorithm `arl` uses, at what size, and how its error is checked.

    Where there is no exact ARL it prints why. The ARL is computed, since the size is refined until
    the check is met. Of a batch, the first element is explained.

    Result:
        algorithm, size, check: what was printed; each is None where there is no exact ARL.
        refusal: why there is none, or None.

    Source:
        The algorithms are described, with their sources, in docs/methods.md.

    Example:
        >>> import jaxspc as spc
        >>> found = spc.explain(spc.Cusum(k=0.5, h=4), 1.0)
        Algorithm: Nyström's method for a CUSUM on normal data, halved by symmetry
        Size: 18
        Error check: the nodes are enough for a relative error of 1e-9 at this h
    """
    source = as_source(process)
    require_runnable(chart, source)
    if is_traced((chart, source)):
        raise ValueError("explain needs concrete numbers: call it outside jit, vmap and grad")
    if 0 in (shape := batch_shape((chart, source))):
        raise ValueError(f"explain needs a chart to explain, got an empty batch of shape {shape}")
    chart, source = element((chart, source), (0,) * len(shape))
    try:
        measure, case = mean_case(chart, source, "zero", None, timed=False)
        measured(measure, case)
        case = padded_case(case)
        explanation = _explained(solver_for(measure, case).specialise(case), case)
    except ValueError as refusal:
        explanation = Explanation(refusal=str(refusal))
    print(explanation)
    return explanation
