"""This module defines processes that change while the chart runs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

from jaxspc.core import Real, Rule, as_value, parameter, part
from jaxspc.processes.base import Process, Source
from jaxspc.processes.continuous import Normal


def as_source(process: object, name: str = "process") -> Source:
    """Return a source as it is, and a bare number or array as that mean shift of N(0, 1)."""
    if isinstance(process, Source):
        return process
    if process is None:
        raise ValueError(f"{name} must be a mean shift or a process such as Normal(), got None")
    return Normal(as_value(process, name))


def as_process(process: object, name: str = "process") -> Process:
    """Convert like `as_source`, but raises ValueError for a source that changes in time."""
    source = as_source(process, name)
    if not isinstance(source, Process):
        raise ValueError(f"{name} must not change in time here, got a {type(source).__name__}")
    return source


class Change(Source):
    """Observations follow one process until a given or a random time, and then another.

    Definition:
        x_n ~ before if n * interval < time
        x_n ~ after otherwise

    `time` is a number or a distribution, such as `Exponential(100)` or `Weibull(2, 100)`. A false
    alarm ends the run too. With `Vsi`, `interval` multiplies both sampling intervals.

    Source:
        Fu and Hu (1997), section 4.

    Example:
        >>> import jaxspc as spc
        >>> change = spc.Change(0.0, 1.0, spc.Exponential(100))
        >>> print(f"{spc.arl(spc.Cusum(0.5, 4), change):.2f}")
        83.48
    """

    before: Process = part()
    after: Process = part()
    # A number or a `Process`; `time_distribution` tells them apart.
    time: Any = part()
    interval: Real = parameter(default=1.0, above=0, kw_only=True)

    changes_in_time: ClassVar[bool] = True

    def __post_init__(self) -> None:
        held = self.__dict__
        for name in ("before", "after"):
            held[name] = as_process(held[name], f"Change.{name}")
        if self.time is None:
            raise ValueError("Change.time must be a number or a distribution, got None")
        if not isinstance(self.time, Process):
            held["time"] = as_value(self.time, "Change.time")
        elif self.time.support()[0] is None or self.time.discrete:
            raise ValueError(
                "Change.time must be a continuous distribution of positive times, "
                f"got {type(self.time).__name__}"
            )
        super().__post_init__()

    def rules(self) -> Iterator[Rule]:
        if not isinstance(self.time, Process):
            finite = (self.time >= 0) & (self.time < float("inf"))
            yield Rule("time", "a finite number at least 0", finite)

    def component_processes(self) -> tuple[Process, ...]:
        return self.before, self.after

    def time_distribution(self) -> Process | None:
        """Return the distribution of the time of the change, or None if that time is fixed."""
        return self.time if isinstance(self.time, Process) else None


class Drift(Source):
    """The parameter of `process` that shifts drifts linearly with the sample number.

    Definition:
        theta_n = theta_0 + n * slope

    Source:
        Gan (1992).

    Example:
        >>> import jaxspc as spc
        >>> print(spc.arl(spc.Cusum(0.5, 4), spc.Drift([0.01, 0.1])).round(2))
        [47.83 11.98]
    """

    slope: Real = parameter()
    process: Process = part(default=0.0)

    changes_in_time: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.__dict__["process"] = as_process(self.process, "Drift.process")
        super().__post_init__()

    def at(self, sample: Real) -> Process:
        """Return the process as it is at a sample."""
        origin = getattr(self.process, self.process.shift_field())
        return self.process.shifted(origin + sample * self.slope)

    def component_processes(self) -> tuple[Process, ...]:
        return (self.process,)


def change_in(source: Source) -> Change | None:
    """Return the source if it changes abruptly from one process to another, and otherwise None."""
    return source if isinstance(source, Change) else None


def drift_in(source: Source) -> Drift | None:
    """Return the source if it drifts, and otherwise None."""
    return source if isinstance(source, Drift) else None
