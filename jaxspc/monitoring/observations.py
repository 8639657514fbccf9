"""The user's values are turned here into the observations that a chart takes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxspc.core import Model
from jaxspc.io.samples import Samples
from jaxspc.monitoring.cache import cached
from jaxspc.processes import Normal, Process

# In standard deviations. Beyond this a sum could overflow.
FARTHEST = 1e290


class Observations(NamedTuple):
    """The chart takes `x`, and the user is shown `values`; NaN marks a missing sample in both.

    A level `x` is `origin + unit * x` in the user's units. Either may differ by sample, and then
    so do the limits. `sizes` weigh the samples in the estimate of a new mean.
    """

    x: np.ndarray
    origin: float | np.ndarray
    unit: float | np.ndarray
    values: np.ndarray
    sizes: np.ndarray | None = None


def field_value(model: Model, name: str) -> float:
    """Return a field of a concrete chart or process, or of the part of it that has the field."""
    return float(getattr(model.owner_of(name), name))


@cached
def location_and_scale(process: Process) -> tuple[float, float] | None:
    """Return a process's mean and standard deviation, or None if it can only be sampled."""
    try:
        mean, sd = process.moments()
    except ValueError:
        return None
    return float(mean), float(sd)


def _deviations(values: np.ndarray, target: float) -> np.ndarray:
    """Return `values - target`, for decimals of up to 15 digits as exact as if typed so.

    Far from 0 a decimal is stored with an error that could push a tie over the limit.
    """
    deviations = values - target
    if not 1e-6 < abs(target) < 1e15:
        return deviations
    with np.errstate(over="ignore"):
        decimal = np.round(deviations, 14 - math.floor(math.log10(abs(target))))
    return np.where(np.abs(decimal - deviations) <= np.spacing(abs(target)), decimal, deviations)


def _require_possible(samples: Samples, values: np.ndarray, process: Process) -> None:
    possible, allowed = process.check_observations(values)
    if (impossible := samples.present & ~np.asarray(possible)).any():
        index = int(np.argmax(impossible))
        raise ValueError(
            f"{samples.place(index)}: {samples.values[index]:.15g} is impossible for "
            f"{type(process).__name__} data, where a value must be {allowed}"
        )


def _require_single_values(samples: Samples, process: Process) -> None:
    if samples.owners is not None:
        raise ValueError(
            f"a chart for {process!r} takes one value a sample, got subgroups; "
            "their means would follow another distribution"
        )


def standardised(
    samples: Samples, target: float, sigma: float, process: Process | None
) -> Observations:
    """Return each sample's distance from the target, in standard deviations of its own mean."""
    deviations = _deviations(samples.values, target)
    if (far := np.abs(deviations) > FARTHEST * sigma).any():
        index = int(np.argmax(far))
        raise ValueError(
            f"{samples.place(index)}: {samples.values[index]:g} is too far from the target to chart"
        )
    if process is not None and process != Normal():
        _require_single_values(samples, process)
        _require_possible(samples, deviations / sigma, process)
    sizes = np.maximum(samples.sizes, 1)
    unit = sigma / (math.sqrt(sizes[0]) if (sizes == sizes[0]).all() else np.sqrt(sizes))
    means = samples.means(deviations)
    values = samples.values if samples.owners is None else target + means
    return Observations(means / unit, target, unit, values, samples.sizes)


def raw(samples: Samples, process: Process) -> Observations:
    """Return the values as they are, or for a chart of variances the variance of each subgroup."""
    if samples.owners is None or not process.is_sample_variance:
        _require_single_values(samples, process)
        _require_possible(samples, samples.values, process)
        return Observations(samples.values, 0.0, 1.0, samples.values)
    size, slots = field_value(process, "df") + 1, np.bincount(samples.owners)
    if (wrong := slots != size).any():
        sample = int(np.argmax(wrong))
        raise ValueError(
            f"{samples.place(int(samples.starts[sample]))}: the subgroup has {slots[sample]} "
            f"values, where {process!r} needs {size:g}"
        )
    # With a value missing the variance follows another distribution, so the sample is skipped.
    variances = np.where(samples.sizes == size, samples.squares() / (size - 1), np.nan)
    return Observations(variances, 0.0, 1.0, variances)


def require_standardisable(process: Process | None, estimated: bool) -> None:
    """Refuse a target, sigma or baseline beside a process that has units of its own."""
    if process is None or process == Normal():
        return
    location = (location_and_scale(process) or (0.0,))[0]
    if not process.standardised or location != 0 or process.is_gaussian:
        raise ValueError(
            f"data from {process!r} are charted as they are: leave out the target, sigma and "
            "baseline, and put the in-control level in the process"
        )
    if estimated:
        raise ValueError(
            f"a baseline estimates the sigma of normal data; for {process!r} give the target, and "
            "as sigma the size of one unit of the process"
        )
