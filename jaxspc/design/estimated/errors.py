"""The errors that a baseline leaves in a chart's target and sigma, and the ARL that they give."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxspc.charts import Chart
from jaxspc.charts.dynamics import Dynamics, Pair, Recursion
from jaxspc.design.estimated.sigma import SigmaError, choose_estimator, sigma_error
from jaxspc.exact import arl
from jaxspc.nouns import Domain, checked, is_traced, one_of
from jaxspc.processes import Normal

ESTIMATED = ("both", "target", "sigma")
AMPLE_NODES = (48, 96)


class Errors(NamedTuple):
    """In units of the true sigma of a sample's mean, the target is off by U / sqrt(`samples`) for
    a standard normal U, and the estimate of sigma is W. None marks a value that is known.
    """

    samples: int | None
    sigma: SigmaError | None


def _count(value: Any, name: str, least: int) -> int:
    value = checked(value, name, Domain(least, 1e9, True, True, integer=True))
    if is_traced(value) or np.ndim(value):
        raise ValueError(f"{name} must be a single whole number, got {value!r}")
    return int(value)


def baseline_errors(samples: Any, size: Any, estimator: str | None, estimated: str) -> Errors:
    one_of(estimated, "estimated", ESTIMATED)
    samples, size = _count(samples, "samples", 2), _count(size, "size", 1)
    estimator = choose_estimator(estimator, size)
    return Errors(
        None if estimated == "sigma" else samples,
        None if estimated == "target" else sigma_error(samples, size, estimator),
    )


def is_quick(dynamics: Dynamics) -> bool:
    """Whether the ARL takes one small linear solve for each side, so that thousands are cheap."""
    if isinstance(dynamics, Pair):
        return is_quick(dynamics.upper) and is_quick(dynamics.lower)
    return isinstance(dynamics, Recursion) and dynamics.settles is None and dynamics.cut is None


def _arls(chart: Chart, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The ARLs of a table whose later columns need a finer resolution.

    Left to itself `arl` would compile a program for each of the many resolutions that these
    processes need, which takes far longer than running one that is ample for most.
    """
    lengths, done = np.empty(mean.shape), 0
    for nodes in AMPLE_NODES if is_quick(chart.recursion()) else ():
        count = mean.shape[1] - done
        while count:
            part = np.s_[:, done : done + count]
            try:
                lengths[part] = arl(chart, Normal(mean[part], sd[part]), nodes=nodes)
            except ValueError:
                count = count // 2 if len(mean) > 1 else 0
            else:
                done += count
                count = min(count // 2, mean.shape[1] - done)
    if done < mean.shape[1]:
        lengths[:, done:] = arl(chart, Normal(mean[:, done:], sd[:, done:]))
    return lengths


def log_arl(chart: Chart, shift: float, offset: Any, w: Any) -> np.ndarray:
    """The log ARL of a chart whose target is too high by `offset` and whose sigma is `w`."""
    mean, sd = np.broadcast_arrays((shift - offset) / w, 1 / w)
    lengths = _arls(chart, np.array(mean, ndmin=2), np.array(sd, ndmin=2))
    return np.log(lengths).reshape(mean.shape)
