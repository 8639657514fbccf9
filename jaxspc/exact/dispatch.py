"""The one table that decides how a problem is solved.

The first row that applies to a question gives its algorithms, or refuses it. Where a row gives
several, each concrete element goes to the first that `suits` it, and to later ones if it fails
there. A trace uses the first. Each algorithm's `required_nodes` then gives the size.
"""

from __future__ import annotations

from collections.abc import Callable
from types import UnionType
from typing import NamedTuple, NoReturn

from jaxspc.charts.adaptive_cusum import AdaptiveSum
from jaxspc.charts.dual_cusum import DualSums
from jaxspc.charts.dynamics import Pair, Recursion
from jaxspc.charts.individuals import MovingRange
from jaxspc.charts.joint import Both
from jaxspc.charts.radial import Radial, require_vectors
from jaxspc.charts.randomised import RandomisedSignal
from jaxspc.charts.risk_adjusted import Scored
from jaxspc.charts.runs_rules import RunsRules
from jaxspc.charts.vector_recursion import VectorRecursion
from jaxspc.core import is_double
from jaxspc.exact import step_scores
from jaxspc.exact.chain import Algorithm, no_exact_method
from jaxspc.exact.counts import (
    cells,
    cusum,
    finite_scores,
    lattice,
    randomised,
    renewal,
    selection,
    splitting,
)
from jaxspc.exact.one_d import (
    automaton,
    centred_vectors,
    collocation,
    joint,
    line,
    moving_range,
    normal_cusum,
    nystrom,
    radial,
    rule_batches,
    series,
    smooth_batches,
    two_sided,
)
from jaxspc.exact.question import Question, is_affine, is_sum, sides_of
from jaxspc.exact.structure import Analysed
from jaxspc.exact.two_d import adaptive, autoregressive, dual, half_disc, paired_sums, vector
from jaxspc.processes import drift_in
from jaxspc.processes.base import ObservationKind, SerialDependence

Algorithms = Algorithm | tuple[Algorithm, ...]


class Row(NamedTuple):
    """One line of the table.

    Attributes:
        dynamics: the classes of recursion that it is for.
        applies: a further condition on the question.
        outcome: the algorithms, a function that builds them, or the subject of a refusal.
    """

    dynamics: type | UnionType
    applies: Callable[[Question], bool]
    outcome: Algorithm | Callable[[Question], Algorithms] | str


def algorithms_for(question: Question) -> tuple[Algorithm, ...]:
    """Return the algorithms for a question, in the order in which they are tried."""
    for dynamics, applies, outcome in TABLE:
        if isinstance(question.dynamics, dynamics) and applies(question):
            if isinstance(outcome, str):
                raise no_exact_method(outcome)
            found = outcome if isinstance(outcome, Algorithm) else outcome(question)
            return (found,) if isinstance(found, Algorithm) else found
    raise no_exact_method(f"a chart whose state is a {type(question.dynamics).__name__}")


def _chain_for(question: Question) -> Algorithm:
    """Return the algorithm that builds a chain for the problem, whatever the measure."""
    return algorithms_for(question._replace(measure=None))[0]


def _with_chain(build: Callable[[Question, Algorithm], Algorithms]) -> Callable[..., Algorithms]:
    """Adapt the builder of an algorithm that leaves to the chain whatever it does not cover."""
    return lambda question: build(question, _chain_for(question))


# Conditions


def _always(question: Question) -> bool:
    return True


def _on(dependence: SerialDependence) -> Callable[[Question], bool]:
    return lambda question: question.dependences == {dependence}


def _partly_on(dependence: SerialDependence) -> Callable[[Question], bool]:
    return lambda question: dependence in question.dependences and len(question.dependences) > 1


def _has_dependence(question: Question) -> bool:
    return question.dependences != {SerialDependence.NONE}


def _has_finite_data(question: Question) -> bool:
    return any(process.finite for process in question.problem.processes)


def _has_counts(question: Question) -> bool:
    return any(process.discrete for process in question.problem.processes)


def _has_vectors(question: Question) -> bool:
    kinds = {process.observation_kind for process in question.problem.processes}
    return bool(kinds & {ObservationKind.VECTOR, ObservationKind.MEAN_AND_VARIANCE})


def _has_warning(question: Question) -> bool:
    return question.problem.warning is not None


def _side(question: Question) -> Recursion:
    """Return a chart's only recursion, or the upper one of two."""
    return sides_of(question.problem)[0]


def _rounds(question: Question) -> bool:
    return isinstance(question.dynamics, Analysed) and question.dynamics.rounds


def _sides_interact(question: Question) -> bool:
    """Return whether a pair of sums has a warning or Shewhart limit, which both sides share."""
    return _has_warning(question) or _side(question).cut is not None


def _lacks_risk_scores(question: Question) -> bool:
    kinds = {process.observation_kind for process in question.problem.processes}
    return ObservationKind.RISK_AND_OUTCOME in kinds and not isinstance(question.dynamics, Scored)


def _is_splittable_sum(question: Question) -> bool:
    is_cusum = _side(question).reference is not None and selection.can_split(question.problem)
    return question.on_finite_data and is_cusum


def _is_normal_cusum(question: Question) -> bool:
    is_cusum = question.is_plain_arl and is_sum(question.problem)
    return is_cusum and question.on_normal_data and is_double()


def _is_count_cusum(question: Question) -> bool:
    return question.is_plain_arl and question.on_counts and is_sum(question.problem, unlike=True)


def _is_count_ewma(question: Question) -> bool:
    if not (question.is_plain_arl and is_affine(question.problem) and is_double()):
        return False
    chart = _side(question)
    return question.on_counts and chart.barrier is None and not chart.memoryless


def _is_centred(question: Question) -> bool:
    has_memory = question.dynamics.memory is not None  # type: ignore[attr-defined]
    source = question.problem.source
    is_steady = source is None or drift_in(source) is None
    return question.measure is not None and question.centred and has_memory and is_steady


def _is_finite_cusum(question: Question) -> bool:
    is_measured = question.measure is not None and question.on_finite_data
    are_sums = all(
        getattr(side, "reference", None) is not None for side in sides_of(question.problem)
    )
    return is_measured and are_sums and not _has_warning(question)


# Outcomes that are built from other rows, or that raise errors of their own


def _on_residuals(question: Question) -> Algorithm:
    return series.on_residuals(_chain_for(question.about(series.independent(question.problem))))


def _from_one_side(question: Question) -> Algorithm:
    pair: Pair = question.problem.dynamics
    side = _chain_for(question.about(question.problem._replace(dynamics=pair.upper)))
    if side.chain is nystrom.chain and not pair.alike:
        # One observation can carry a sum past its limit, and yet not empty the other.
        return paired_sums.TWO_SIDED
    return two_sided.algorithm(side, question.head_start, pair.alike)


def _from_both_parts(question: Question) -> Algorithm:
    problem = question.problem
    if problem.warning is not None:
        problem.dynamics.inside_warning(None, problem.warning)
    return joint.algorithm(*(_chain_for(question.about(part)) for part in joint.parts_of(problem)))


def _randomised(question: Question) -> Algorithm:
    plain = question.about(randomised.plain_problem(question.problem))
    # This refuses what the plain chart has no algorithm for.
    _chain_for(plain)
    side = _chain_for(plain.about(plain.problem._replace(dynamics=_side(plain))))
    if side not in (line.MEMORYLESS, lattice.LATTICE):
        raise no_exact_method("randomised limits, except on Shewhart charts and CUSUMs of counts")
    return randomised.algorithm(side)


def _on_step_scores(question: Question) -> Algorithm:
    is_cusum = step_scores.is_sum(question.problem.dynamics)
    return step_scores.algorithm(splitting.SPLITTING if is_cusum else cells.CELLS)


def _radial(question: Question) -> Algorithm:
    chart: Radial = question.problem.dynamics
    for process in question.problem.processes:
        require_vectors(f"the exact method for a {chart.name} chart", process)
    if chart.memory is None:
        return radial.MEMORYLESS
    return half_disc.LINEAR if chart.allowance is None else half_disc.SHORTENED


def _moving_range(question: Question) -> Algorithm:
    problem = question.problem
    if problem.warning is not None:
        problem.dynamics.inside_warning((0.0, 0.0), problem.warning)
    if _has_counts(question) or _has_dependence(question):
        raise no_exact_method("the moving range of counts, finitely many values or a time series")
    return moving_range.MOVING_RANGE


def _refuse_vectors(question: Question) -> NoReturn:
    processes = question.problem.processes
    raise next(p for p in processes if p.observation_kind is not ObservationKind.SCALAR).refusal()  # type: ignore[attr-defined]


def _refuse_coordinates(question: Question) -> NoReturn:
    count = len(question.problem.dynamics.start)
    raise no_exact_method(f"a chart whose state has {count} coordinates")


def _refuse_risks(question: Question) -> NoReturn:
    raise ValueError("a RiskMix gives a risk and an outcome, which need a RiskAdjustedCusum")


_AR1, _RESIDUALS = SerialDependence.AR1, SerialDependence.AR1_RESIDUALS

# fmt: off
TABLE = (
    # One measure of a common chart, which is found sooner than through its general chain
    Row(Recursion | Pair, _is_normal_cusum, _with_chain(normal_cusum.algorithms)),
    Row(Recursion | Pair, _is_count_cusum, _with_chain(cusum.algorithms)),
    Row(Recursion | Pair, renewal.applies, _with_chain(renewal.algorithms)),
    Row(Recursion | Pair, _is_finite_cusum, _with_chain(finite_scores.algorithm)),
    Row(Recursion, _is_count_ewma, selection.for_ewma_on_counts),
    Row(Recursion, lambda q: q.is_plain_arl and smooth_batches.applies(q, _chain_for(q)),
        _with_chain(smooth_batches.algorithm)),
    Row(RunsRules, lambda q: q.is_plain_arl and rule_batches.applies(_chain_for(q)),
        _with_chain(rule_batches.algorithm)),
    Row(Radial, _is_centred, _with_chain(centred_vectors.algorithm)),

    # Charts and data that are made of other charts and data
    Row(object, _partly_on(_RESIDUALS), "a change between residuals and other data"),
    Row(object, _on(_RESIDUALS), _on_residuals),
    Row(Both, _always, _from_both_parts),
    Row(RandomisedSignal, _always, _randomised),

    # Charts that check their own data
    Row(RunsRules, _always, lambda q: automaton.algorithm(q.problem)),
    Row(Radial, _always, _radial),

    # One statistic on finitely many values
    Row(Recursion, lambda q: _has_finite_data(q) and not q.on_finite_data,
        "a change between finitely many values and other data"),
    Row(Recursion, _lacks_risk_scores, _refuse_risks),
    Row(Recursion, lambda q: q.on_finite_data and _side(q).memoryless, line.MEMORYLESS),
    Row(Scored, _has_warning, "variable sampling intervals on a mix of risks"),
    Row(Recursion, _is_splittable_sum, splitting.SPLITTING),
    Row(Recursion, lambda q: q.on_finite_data, selection.on_finite_data),

    # Two-sided charts that are not pairs of sums
    Row(Pair, lambda q: not isinstance(_side(q), Recursion),
        "this chart when it is two-sided: its state has four dimensions"),
    Row(Pair, lambda q: any(side.reference is None for side in sides_of(q.problem)),
        "this chart when it is two-sided"),

    # Autoregressive data
    Row(Recursion | Pair, _partly_on(_AR1),
        "a change between AR1 and other data (AR1(0) is independent)"),
    Row(Recursion, lambda q: _on(_AR1)(q) and _side(q).memoryless,
        lambda q: series.shewhart(q.problem)),
    Row(Pair, lambda q: _on(_AR1)(q) and not (is_sum(q.problem) and not _has_warning(q)),
        "this two-sided chart on AR1 data"),
    Row(Recursion | Pair, lambda q: _on(_AR1)(q) and not _rounds(q),
        lambda q: autoregressive.algorithm(q.problem)),

    # Independent observations of any kind
    Row(Recursion, lambda q: _side(q).memoryless, line.MEMORYLESS),
    Row(Pair, lambda q: not _sides_interact(q), _from_one_side),
    Row(VectorRecursion, lambda q: len(q.problem.dynamics.start) != 2, _refuse_coordinates),
    Row(VectorRecursion, lambda q: _has_dependence(q) or _has_vectors(q),
        "a chart of two coordinates on dependent data, or on vectors"),
    Row(object, _has_vectors, _refuse_vectors),
    Row(object, _has_finite_data, "this chart on finitely many values"),
    Row(object, lambda q: _has_counts(q) and not q.on_counts,
        "a change between counts and continuous data"),
    Row(MovingRange, _always, _moving_range),

    # Counts
    Row(Recursion, lambda q: q.on_counts and _side(q).reference is not None, lattice.LATTICE),
    Row(Recursion, lambda q: q.on_counts and _side(q).affine and not _side(q).is_linear,
        "this chart on counts"),
    Row(Recursion, _has_counts, selection.on_counts),
    Row(Pair, _has_counts, "this two-sided chart on counts"),
    Row(VectorRecursion, _has_counts, "a chart of two coordinates on counts"),
    Row(DualSums, _has_counts, "the dual CUSUM on counts"),
    Row(AdaptiveSum, _has_counts, "the adaptive CUSUM on counts"),

    # Continuous data
    Row(Recursion, lambda q: step_scores.applies(q.problem), _on_step_scores),
    Row(Recursion, lambda q: step_scores.applies_to_any_update(q.problem),
        lambda q: tuple(map(step_scores.algorithm, selection.FOR_ANY_UPDATE))),
    Row(Recursion, _rounds, "an update that rounds, unless corners= or kinks= lists its jumps"),
    Row(Recursion, _always,
        lambda q: collocation.algorithm(q.problem) or nystrom.algorithm(q.problem)),
    Row(Pair, _always, paired_sums.TWO_SIDED),
    Row(VectorRecursion, lambda q: vector.update_rounds(q.problem.dynamics),
        "a chart of two coordinates whose update rounds"),
    Row(VectorRecursion, _always, lambda q: vector.algorithm(q.problem)),
    Row(DualSums, _always, dual.DUAL),
    Row(AdaptiveSum, _always, adaptive.ADAPTIVE),
)
# fmt: on
