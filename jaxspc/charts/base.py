"""This module defines the base class of charts, and the checks that a chart is ready to run."""

from __future__ import annotations

import enum
import warnings
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxspc.charts.dynamics import Dynamics, Recursion
from jaxspc.charts.probing import recursion_calls
from jaxspc.charts.sampling import Sampling
from jaxspc.charts.vector_recursion import VectorRecursion
from jaxspc.core import (
    Model,
    Real,
    is_traced,
    is_user_defined,
    option,
    parameter,
    require_complete,
)
from jaxspc.core.model import Probe
from jaxspc.core.provenance import overrides
from jaxspc.processes import Normal, ObservationKind, Process, Source

SIDES = ("upper", "lower", "two")


class FieldRole(enum.Enum):
    """A field's role tells `calibrate` and `design` how to search for its value."""

    REFERENCE_VALUE = "is subtracted from each observation, so that the ARL rises with it"
    SMOOTHING_WEIGHT = "is the weight of the newest observation, between 0 and 1"
    ODDS_RATIO = "is the change in odds that the chart is tuned for"
    HEAD_START = "is where the statistic starts"
    LOWER_LIMIT = "is a limit from below, so that the ARL falls as it rises"
    WARNING_LIMIT = "chooses the sampling interval, and leaves the ARL alone"
    SIGNAL_CHANCE = "is the probability of a signal when the statistic is on its limit"


class Search(NamedTuple):
    """A starting value for a field that is being solved for, and the bounds of the search."""

    guess: Real
    low: Real
    high: Real


class Opposed(NamedTuple):
    """These name the limits that detect a fall and a rise, which unbiased limits balance."""

    lower: str
    upper: str
    # Whether both are values of one statistic. If not, each widens as it rises.
    is_band: bool = True
    # The field of the process that they watch, if it is not the one that shifts.
    watched: str | None = None


class Alone(NamedTuple):
    """This is one part of a chart, run by itself. Its missing field is the whole's `field`."""

    field: str
    chart: Chart
    process: Process


def unit_of(*numbers: Real) -> Real:
    """Return 1, or less where these values of a field show that it is in small units."""
    largest = reduce(jnp.maximum, [jnp.where(jnp.isfinite(x), jnp.abs(x), 0.0) for x in numbers])
    return jnp.where(largest > 0, jnp.minimum(10 * largest, 1.0), 1.0)


def unsolvable(chart: Chart, name: str, reason: str) -> ValueError:
    """Return the error for a field that was left out but cannot be solved for."""
    return ValueError(
        f"{type(chart).__name__}.{name} cannot be solved for, as {reason}: give it a value"
    )


class Chart(Model):
    """This is the base of every chart. A subclass declares its fields and defines `recursion`.

    Definition:
        Y_n = update(Y_(n-1), x_n)
        L = min{n : Y_n < lower or Y_n > upper}

    L is the run length. `recursion` returns a `Recursion` or a `VectorRecursion`. The last field
    that is None by default is the control limit, which `design` calibrates, unless `limit_name`
    names another. The ARL must rise with it.

    Source:
        The general form of Fu and Hu (1997).

    Example:
        >>> import jaxspc as spc
        >>> class Ceiling(spc.Chart):
        ...     h: float = spc.parameter(above=0)
        ...
        ...     def recursion(self):
        ...         return spc.Recursion(lambda y, x: x, upper=self.h)
        >>> print(f"{spc.arl(Ceiling(3)):.1f}")
        740.8
    """

    # Traits. They describe this class alone, so read them from `unwrapped()` to see through a
    # wrapper such as `Vsi`.
    observation_kind: ClassVar[ObservationKind] = ObservationKind.SCALAR
    # The plotted statistic depends on the current observation alone.
    is_shewhart_type: ClassVar[bool] = False
    # The chart has the fields `center` and `scale`, and its limits count standard deviations.
    has_center_and_scale: ClassVar[bool] = False
    # An observation is a vector whose first entry serves to estimate the mean after a change.
    leads_with_level: ClassVar[bool] = False
    # One part of the chart watches the spread, while another watches the level.
    has_spread_part: ClassVar[bool] = False
    # The chart has two parts with a limit each, between which `calibrate` shares the false alarms.
    has_two_parts: ClassVar[bool] = False
    # The names of two fields that lie below and above the in-control mean, if there are such.
    fields_around_mean: ClassVar[tuple[str, str] | None] = None
    # What pictures call the chart, where the words of the class's name will not do. A subclass
    # does not inherit it.
    name_in_titles: ClassVar[str | None] = None
    # The conventional names have these roles, unless a class says otherwise.
    field_roles: ClassVar[dict[str, FieldRole]] = {
        "k": FieldRole.REFERENCE_VALUE,
        "lam": FieldRole.SMOOTHING_WEIGHT,
        "odds_ratio": FieldRole.ODDS_RATIO,
        "head_start": FieldRole.HEAD_START,
        "lower": FieldRole.LOWER_LIMIT,
    }
    helper_classes = (Recursion, VectorRecursion)
    limit_name: ClassVar[str | None] = None
    how_to_complete: ClassVar[str] = "; calibrate or design solves for a missing field"

    def recursion(self) -> Dynamics:
        """Return the rule by which an observation moves the chart's statistic."""
        raise NotImplementedError(f"{type(self).__name__} must define recursion()")

    def interface_calls(self, probe: Probe) -> Iterator[Callable[[], object]]:
        yield from super().interface_calls(probe)
        yield from recursion_calls(self.recursion(), self.unwrapped().observation_kind, probe)
        yield lambda: (self.sampling(), self.limit_field(), getattr(self, "sided", None))
        if overrides(type(self), Chart, "side"):
            yield self.side
        if overrides(type(self), Chart, "search"):
            for name in self.domains:
                yield partial(self._search_or_refusal, name, probe)

    def _search_or_refusal(self, name: str, probe: Probe) -> Search | str:
        try:
            return self.search(name, probe.number(), Normal(probe.number(), probe.number()))
        except ValueError as refusal:
            return str(refusal)

    def sampling(self) -> Sampling | None:
        """Return the rule for variable sampling intervals, or None if they are all 1."""
        return None

    def with_fixed_intervals(self) -> Chart:
        """Return the same chart, sampled at intervals of 1."""
        return self

    def unwrapped(self) -> Chart:
        """Return the chart inside any wrappers, such as `Vsi` and `Randomised`."""
        return self

    def role_of(self, name: str) -> FieldRole | None:
        """Return the role of a field, or None if it has no special one."""
        if name == "warning" and self.sampling() is not None:
            return FieldRole.WARNING_LIMIT
        return self.field_roles.get(name)

    def runs_rule_names(self) -> tuple[int | str, ...]:
        """Return the names of the runs rules that the chart applies besides its limits."""
        return ()

    def units_of_fields(self) -> dict[str, str]:
        """Return "level" or "distance" for each field that is in the observations' units."""
        return self._declared_units

    def stated_center_and_scale(self) -> tuple[Real | None, Real | None]:
        """Return the in-control mean and standard deviation; None where not stated."""
        has_center = self.units_of_fields().get("center") == "level"
        return (vars(self.owner_of("center"))["center"] if has_center else None), None

    def parts_alone(self, process: Process) -> tuple[Alone, ...]:
        """Return the two parts of the chart if each lacks one field, and otherwise nothing."""
        return ()

    def side(self) -> str:
        """Return "upper", "lower" or "two", for the changes that the chart detects."""
        if hasattr(self, "sided"):
            return self.sided
        # Any recursion with limits will do, whatever its class.
        recursion: Any = self.with_fields(**dict.fromkeys(self.missing(), 0.5)).recursion()
        if recursion.lower is not None and recursion.upper is not None:
            return "two"
        return "upper" if (recursion.lower is None) == (recursion.sign > 0) else "lower"

    def limit_field(self) -> str:
        """Return the name of the control limit, the field with which the ARL rises."""
        solvable = [
            name
            for name, domain in self.domains.items()
            if self.defaults[name] is None and not domain.optional
        ]
        return self.limit_name or (solvable or list(self.domains))[-1]

    def opposed(self) -> Opposed | None:
        """Return the two limits of a two-sided chart that lacks both, and otherwise None."""
        ends = [name for end in ("lower", "upper") for name in self.missing() if name.endswith(end)]
        return Opposed(ends[0], ends[1]) if len(ends) == 2 and self.side() == "two" else None

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        """Return where to search for the field `name`. Other fields may still be None."""
        domain = self.domains[name]
        low = domain.low if domain.low_included else domain.low + 1e-9
        high = domain.high if domain.high_included else domain.high - 1e-9
        if high < jnp.inf:
            return Search(high - 1.0 if low == -jnp.inf else low + (high - low) / 4, low, high)
        return Search(max(low, 0.0) + 1.0, low, high)

    def centred_on(self, process: Process) -> Self:
        """Return this chart with a missing centre and scale taken from the process."""
        return self

    def padded(self) -> Chart:
        """Return this chart with its lists padded, so that other lengths share its programs."""
        return self

    def check_process(self, process: Process) -> None:
        """Raise ValueError for a process on which the chart is not fully defined."""


class Standardising(Chart):
    """A subclass charts the standardised observation `(x - center) / scale`.

    Left as None, the two are 0 and 1 on normal and t data. On counts, variances and times they
    must be given, or filled in from the in-control process by `calibrate` or `design`.
    """

    center: Real | None = parameter(optional=True, kw_only=True, units="level")
    scale: Real | None = parameter(above=0, optional=True, kw_only=True, units="distance")

    has_center_and_scale: ClassVar[bool] = True

    def stated_center_and_scale(self) -> tuple[Real | None, Real | None]:
        return self.center, self.scale

    def standard(self) -> tuple[Real, Real]:
        """Return the centre and the scale, with 0 and 1 for those left out."""
        return (
            0.0 if self.center is None else self.center,
            1.0 if self.scale is None else self.scale,
        )

    def centred_on(self, process: Process) -> Self:
        mean, sd = process.moments()
        return self.with_fields(
            center=mean if self.center is None else self.center,
            scale=sd if self.scale is None else self.scale,
        )

    def check_process(self, process: Process) -> None:
        if self.center is not None and self.scale is not None:
            return
        need = (
            f"{type(self).__name__} on {type(process).__name__} data needs center= and scale=, "
            "the in-control mean and standard deviation; calibrate(..., process=) fills them in"
        )
        if not process.standardised:
            raise ValueError(need)
        if _looks_unstandardised(process):
            warnings.warn(
                f"{need}. Where they are missing, 0 and 1 were taken; if that is meant, set "
                "standardised = True in the process's class",
                UserWarning,
                stacklevel=2,
            )


def _looks_unstandardised(process: Process) -> bool:
    """Return whether a user's process seems to be of counts or times, without saying so."""
    if not is_user_defined(process) or process.defines("standardised"):
        return False
    low, high = process.support()
    if process.discrete or any(
        end is not None and not is_traced(end) and np.all(sign * end >= 0)
        for end, sign in ((low, 1), (high, -1))
    ):
        return True
    if not process.domains or process.domains[process.shift_field()].low < 0:
        return False
    # What shifts is no location, so the mean would be 0 throughout if the data were centred.
    mean = process.moments()[0] if process.defines("moments") else 1.0
    return not is_traced(mean) and bool(np.any(mean != 0))


def sided_option(default: str) -> str:
    """Declare the field `sided`, which is one of `SIDES`."""
    return option(default=default, choices=SIDES)


def require_chart(chart: object) -> None:
    """Raise ValueError for anything but a chart."""
    if not isinstance(chart, Chart):
        raise ValueError(f"chart must be a chart such as Cusum(k=0.5, h=4), got {chart!r}")


def require_runnable(chart: Chart, source: Source) -> None:
    """Raise ValueError if the two are incomplete, invalid or unfit for one another."""
    require_chart(chart)
    require_complete(chart)
    require_complete(source)
    for process in source.component_processes():
        chart.check_process(process)
