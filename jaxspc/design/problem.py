"""The one design problem: a chart that lacks fields, constraints on it, and an objective.

`calibrate`, `design` and `economic_design` check their arguments, build a `DesignProblem`, and hand
it to a solver with an `Evaluator`, which is exact or simulated. `solvers.py` chooses the solver.

Problems are pytrees, so they are batched and differentiated like charts. A new constraint is a
subclass of `Equation` or `Constraint` that defines `miss`; see `constraints.py`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Generic, NamedTuple, Protocol, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxspc.charts.base import Chart, FieldRole
from jaxspc.core import Bool, Integer, Real, RealArray, array_module
from jaxspc.processes import Process

if TYPE_CHECKING:
    import optax

Fields = dict[str, Real]
Bounds = Mapping[str, tuple[Real, Real]]
STATIC = {"static": True}


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Term:
    """A part of a problem. A subclass becomes a frozen dataclass and a pytree, and is unchecked."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


class Metric(Term):
    """A number that sums up a run length, on the scale of an ARL.

    Attributes:
        start: the chart's state when the run begins, as in `arl`.
        timed: asks for the mean time to a signal, in place of the mean number of samples.
        horizon: if given, the metric is the `geometric_arl` of a signal within so many samples.
    """

    start: str = dataclasses.field(default="zero", metadata=STATIC)
    timed: bool = dataclasses.field(default=False, metadata=STATIC)
    horizon: Real | None = None


def geometric_arl(chance: Real, horizon: Real) -> RealArray:
    """Return 1 / rate for a constant rate of signals that gives this chance within the horizon."""
    return -horizon / array_module(chance).log1p(-chance)


class Evaluator(Protocol):
    """A way to compute metrics: exactly, or by simulation."""

    def evaluate(
        self, metric: Metric, chart: Chart, process: Process, in_control: Process | None = None
    ) -> Real:
        """Return the metric. A steady state is reached on `in_control`, by default `process`."""


class Objective(Term):
    """A positive number that is to be made small."""

    def value(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        """Return the objective of a complete chart, whose in-control process is `process`."""
        raise NotImplementedError


class Constraint(Term):
    """A requirement on a chart: that its `miss` is at least 0."""

    def miss(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        """Return by how much a complete chart passes the requirement, such as a log ratio."""
        raise NotImplementedError


class Equation(Constraint):
    """A requirement that `miss` is 0, which determines one of the chart's missing fields."""

    field: str = dataclasses.field(metadata=STATIC)


class RunLengthTarget(Equation):
    """A metric of the in-control run length must equal `arl`; on counts it may be greater."""

    arl: Real
    metric: Metric = Metric()

    def miss(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        ratio = evaluator.evaluate(self.metric, chart, process) / self.arl
        return array_module(ratio).log(ratio)

    def chance(self) -> Real:
        """Return the probability of a signal within the metric's horizon."""
        assert self.metric.horizon is not None
        return -np.expm1(-self.metric.horizon / self.arl)

    def as_argument(self) -> tuple[str, float]:
        """Return the name and value of the argument of `calibrate` that asks for this target."""
        if self.metric.horizon is None:
            return "ats0" if self.metric.timed else "arl0", float(self.arl)
        if abs(float(self.chance()) - 0.5) < 1e-4:
            return "median", float(self.metric.horizon)
        return "false_alarm", float(self.chance())


ObjectiveT = TypeVar("ObjectiveT", bound=Objective | None, covariant=True)
OtherT = TypeVar("OtherT", bound=Objective | None)
ConstraintT = TypeVar("ConstraintT", bound=Constraint)


class DesignProblem(NamedTuple, Generic[ObjectiveT]):
    """Find the chart's missing fields that minimise the objective under the constraints.

    Each `Equation` determines one field. The other missing fields are free, and are optimised; a
    calibration has none of those, and no objective.

    Attributes:
        process: the in-control process.
        bounds: `(low, high)` for free fields, by name.
    """

    chart: Chart
    process: Process
    constraints: tuple[Constraint, ...]
    objective: ObjectiveT
    bounds: Bounds

    @property
    def target(self) -> RunLengthTarget:
        """The first in-control target, which sets the scale on which fields are searched for."""
        return self.constraints_of(RunLengthTarget)[0]

    def constraints_of(self, kind: type[ConstraintT]) -> list[ConstraintT]:
        return [one for one in self.constraints if isinstance(one, kind)]

    def free_fields(self) -> tuple[str, ...]:
        """Return the missing fields that no equation determines."""
        determined = [equation.field for equation in self.constraints_of(Equation)]
        return tuple(name for name in self.chart.missing() if name not in determined)

    def with_fields(self, fields: Fields) -> DesignProblem[ObjectiveT]:
        """Return the problem with these fields of its chart set."""
        return self._replace(chart=self.chart.with_fields(**fields))

    def with_objective(self, objective: OtherT) -> DesignProblem[OtherT]:
        return DesignProblem(self.chart, self.process, self.constraints, objective, self.bounds)

    def only(self, *constraints: Constraint) -> Calibration:
        """Return the calibration of this chart to these constraints alone."""
        return calibration(self.chart, self.process, *constraints)


Calibration = DesignProblem[None]
AnyProblem = DesignProblem[Objective | None]


def calibration(chart: Chart, process: Process, *constraints: Constraint) -> Calibration:
    """Return the problem of meeting these constraints, without an objective."""
    return DesignProblem(chart, process, constraints, None, {})


class OptimiserOptions(NamedTuple):
    """The arguments of `design` that steer its search."""

    method: str | None = None
    optimiser: optax.GradientTransformation | None = None
    max_steps: int = 2000
    progress: Callable[[], object] | None = None
    shift_nodes: int | None = None


class Optimum(NamedTuple):
    """The missing fields of the best chart, and how they were found."""

    fields: Fields
    objective: Real
    converged: Bool
    evaluations: Integer
    stderr: Real | None = None


def value_of(chart: Chart, name: str) -> Real:
    """Return a field of a chart, or of a chart inside it."""
    return getattr(chart.owner_of(name), name)


def values_of(chart: Chart, names: Iterable[str]) -> Fields:
    return {name: value_of(chart, name) for name in names}


class MissingFields(NamedTuple):
    """A chart's missing fields, in the order in which they are solved for.

    Attributes:
        limits: the control limit, and whatever else shapes the chart.
        chances: a randomised chart's probability of a signal on its limit.
        warnings: the warning limit, which leaves the ARL alone.
    """

    limits: list[str]
    chances: list[str]
    warnings: list[str]

    @classmethod
    def of(cls, chart: Chart) -> MissingFields:
        found = cls([], [], [])
        for name in chart.missing():
            role = chart.role_of(name)
            if role is FieldRole.WARNING_LIMIT:
                found.warnings.append(name)
            elif role is FieldRole.SIGNAL_CHANCE:
                found.chances.append(name)
            else:
                found.limits.append(name)
        return found


def calibrated_field(chart: Chart) -> str | None:
    """Return the missing field that is to meet the in-control ARL: by preference the limit."""
    names = MissingFields.of(chart).limits
    if len(names) > 1 and chart.limit_field() in names:
        return chart.limit_field()
    return names[-1] if names else None


def free_fields(chart: Chart) -> tuple[str, ...]:
    """Return the missing fields that `design` optimises, while it calibrates the others."""
    limit = calibrated_field(chart)
    return tuple(name for name in MissingFields.of(chart).limits if name != limit)
