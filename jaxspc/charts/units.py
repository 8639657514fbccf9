"""Converts between a chart in the data's units and the same chart for standardised data.

A function that standardises the data itself (by a baseline, or as a sample's mean) first brings
the chart to standard units, so that no units are applied twice.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.core import Real, array_module, is_traced, require_complete
from jaxspc.processes import Normal, Process

ChartT = TypeVar("ChartT", bound=Chart)


class Units(NamedTuple):
    """The units in which an observation is `origin + unit * z`, for a standardised one `z`."""

    origin: Real = 0.0
    unit: Real = 1.0

    def is_standard(self) -> bool:
        """Return whether these are known to be the units of standardised data."""
        return not is_traced(self) and bool(np.all((self.origin == 0) & (self.unit == 1)))

    def standardised(self, chart: ChartT) -> ChartT:
        """Return the chart that does to `z` what `chart` does to the observations."""
        if self.is_standard():
            return chart
        changes = {}
        for name, units in chart.units_of_fields().items():
            owner = chart.owner_of(name)
            if (value := getattr(owner, name)) is not None:
                spread = (..., None) if owner.domains[name].axes else ()
                origin, unit = (array_module(x).asarray(x)[spread] for x in self)
                changes[name] = (value - origin if units == "level" else value) / unit
        return chart.with_fields(**changes)

    def completed(self, chart: ChartT, solved: ChartT) -> ChartT:
        """Return `chart` with its missing fields taken from the standardised chart `solved`."""
        values = {name: getattr(solved.owner_of(name), name) for name in chart.missing()}
        return chart.with_fields(**{n: self.restored(chart, n, x) for n, x in values.items()})

    def reduced(self, chart: Chart, name: str, value: Real) -> Real:
        """Convert the value of a chart's field from the observations' units to standard ones."""
        if self.is_standard():
            return value
        zero, one = (self.restored(chart, name, x) for x in (0.0, 1.0))
        return (value - zero) / (one - zero)

    def restored(self, chart: Chart, name: str, value: Real) -> Real:
        """Convert the value of a chart's field from standard units to the observations'."""
        units = chart.units_of_fields().get(name)
        if units == "level":
            return self.origin + self.unit * value
        return self.unit * value if units == "distance" else value


def stated(chart: Chart) -> tuple[Real | None, Real | None]:
    """Return the centre and standard deviation that a chart states; None where it does not."""
    return chart.unwrapped().stated_center_and_scale()


def middle_of(chart: Chart) -> Real | None:
    """Return the midpoint of a chart's `fields_around_mean`, or None if it has none.

    The midpoint is taken as 0 where the two lie on either side of 0.
    """
    chart = chart.unwrapped()
    if chart.fields_around_mean is None:
        return None
    low, high = (getattr(chart, name) for name in chart.fields_around_mean)
    if low is None or high is None:
        return None
    return array_module((low, high)).where((low >= 0) | (high <= 0), (low + high) / 2, 0.0)[()]


def units_among(chart: Chart, mean: Real, sd: Real, size: Real = 1.0) -> Units:
    """Return the units of a chart of means of `size` values with this mean and `sd`.

    They are the data's if the chart's centre and scale fit those better than they fit 0 and 1.
    """
    center, scale = stated(chart)
    center = middle_of(chart) if center is None else center
    if center is None and scale is None:
        return Units()
    xp = array_module((center, scale, mean, sd, size))
    as_data: Real = 0.0 if center is None else xp.abs(center - mean) / sd
    as_standard: Real = 0.0 if center is None else xp.abs(center)
    if scale is not None:
        # The scale may be that of one value, or already that of the mean.
        sd = xp.where(xp.abs(scale * xp.sqrt(size) / sd - 1) < 0.01, sd / xp.sqrt(size), sd)
        as_data = as_data + xp.abs(xp.log(scale / sd))
        as_standard = as_standard + xp.abs(xp.log(scale))
    fits = as_data < as_standard
    return Units(xp.where(fits, mean, 0.0)[()], xp.where(fits, sd, 1.0)[()])


def own_units(chart: Chart, process: Process | None = None) -> Units:
    """Return the units of the in-control normal `process`, or else those the chart states."""
    if process is not None:
        return _units_of_process(chart, process)
    center, scale = stated(chart)
    if chart.unwrapped().has_center_and_scale:
        return Units(0.0 if center is None else center, 1.0 if scale is None else scale)
    center = center if (middle := middle_of(chart)) is None else middle
    if center is not None and not is_traced(center) and np.any(center != 0):
        raise ValueError(
            f"{chart!r} is in the data's units, but does not state their standard deviation; "
            "give the in-control process, as in process=Normal(10, 2)"
        )
    return Units()


def stated_process(chart: Chart) -> Normal | None:
    """Return the normal process that a chart's scale states, or None for N(0, 1)."""
    if stated(chart)[1] is None or (units := own_units(chart)).is_standard():
        return None
    return Normal().with_fields(mean=units.origin, sd=units.unit)


def _units_of_process(chart: Chart, process: Process) -> Units:
    if not isinstance(process, Normal):
        raise ValueError(f"process must be the in-control Normal(mean, sd), got {process!r}")
    require_complete(process)
    units, declared = Units(process.mean, process.sd), chart.units_of_fields().values()
    moved = not is_traced(units) and np.any(units.origin != 0)
    if "level" not in declared and (moved or not (declared or units.is_standard())):
        raise ValueError(
            f"{type(chart.unwrapped()).__name__} has no centre, so it takes standardised data; "
            f"leave out process={process!r}"
        )
    return units


def in_control_for(chart: Chart, process: Process) -> Process:
    """Return the standard in-control form of `process`, in the chart's units."""
    usual, (center, scale) = process.in_control(), stated(chart)
    name, middle = process.shift_field(), middle_of(chart)
    is_away = middle is not None and not is_traced(middle) and np.any(middle)
    # The steady state of a chart without memory does not depend on the in-control mean.
    needs_mean = center is None and not chart.unwrapped().is_shewhart_type
    if is_away and needs_mean and process.standardised:
        raise ValueError(f"{chart!r} does not state the in-control mean: give in_control=")
    if center is None and scale is None:
        return usual
    xp = array_module((center, scale, process))
    if chart.unwrapped().fields_around_mean:
        center = middle
    spread = next((one for one in ("sd", "scale") if one in process.domains and one != name), None)
    if process.standardised and spread is not None:
        center = 0.0 if center is None else center
        if scale is None and not is_traced(center) and not np.any(center):
            return usual
        own = getattr(process, spread)
        if scale is None:
            scale = xp.where(center == 0, getattr(usual, spread), own)[()]
        elif not process.is_gaussian:
            # The chart's scale may be the standard deviation, which the process's need not be.
            scale = own
        return usual.with_fields(**{name: center, spread: scale})
    if scale is None or center is None or process.standardised:
        return usual
    return usual.shifted_to_mean(center)


def for_standardised_data(
    chart: ChartT, target: float, sigma: float, size: float = 1.0, estimated: bool = False
) -> ChartT:
    """Return the chart for means of `size` values standardised by `target` and `sigma`.

    Values that were `estimated` take the place of the centre and scale that the chart states.
    """
    units = units_among(chart, target, sigma, size)
    if estimated and not units.is_standard():
        center, scale = stated(chart)
        units = Units(target if center is None else center, units.unit if scale is None else scale)
    return jax.tree.map(lambda x: x if np.ndim(x) else float(x), units.standardised(chart))
