"""The errors that a baseline leaves in a chart's target and sigma, and the ARL that they give."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from jaxspc.charts import Chart
from jaxspc.charts.dynamics import Dynamics, Pair, Recursion
from jaxspc.core import Domain, Real, batch_shape, checked, is_traced, one_of, require_complete
from jaxspc.design.estimated.sigma import SigmaError, choose_estimator, sigma_error
from jaxspc.exact import arl, run_length
from jaxspc.processes import Normal, Process, SampleVariance

ESTIMATED = ("both", "target", "sigma")
AMPLE_NODES = (48, 96)


class BaselineErrors(NamedTuple):
    """The distribution of a baseline's errors, in units of the true sigma of a sample's mean.

    Attributes:
        samples: the target is off by U / sqrt(samples) for a standard normal U; None if known.
        sigma: the distribution of the estimate W of sigma; None if sigma is known.
        process: the in-control process of a chart for the variance, which has no target.
    """

    samples: int | None
    sigma: SigmaError | None
    process: SampleVariance | None = None

    @property
    def in_control(self) -> float:
        """The `shift` of a process that is in control."""
        return 0.0 if self.process is None else float(self.process.sd)


def _count(value: Real, name: str, least: int) -> int:
    value = checked(value, name, Domain(least, 1e9, True, True, integer=True))
    if is_traced(value) or np.ndim(value):
        raise ValueError(f"{name} must be a single whole number, got {value!r}")
    return int(value)


def _of_a_variance(
    samples: int, size: int, estimator: str | None, estimated: str, process: SampleVariance
) -> BaselineErrors:
    require_complete(process)
    if is_traced(process) or batch_shape(process):
        raise ValueError(f"process must be a single, concrete SampleVariance, got {process!r}")
    if estimated == "target":
        raise ValueError("a chart for the variance has no target: only sigma is estimated")
    size = _count(process.df + 1, "the subgroups' size, df + 1,", 2) if size == 1 else size
    return BaselineErrors(
        None, sigma_error(samples, size, choose_estimator(estimator or "pooled", size)), process
    )


def baseline_errors(
    samples: int, size: int, estimator: str | None, estimated: str, process: Process | None = None
) -> BaselineErrors:
    one_of(estimated, "estimated", ESTIMATED)
    samples, size = _count(samples, "samples", 2), _count(size, "size", 1)
    if process is not None and process.is_sample_variance:
        return _of_a_variance(samples, size, estimator, estimated, cast(SampleVariance, process))
    estimator = choose_estimator(estimator, size)
    return BaselineErrors(
        None if estimated == "sigma" else samples,
        None if estimated == "target" else sigma_error(samples, size, estimator),
    )


def is_quick(dynamics: Dynamics) -> bool:
    """Return whether the ARL takes one small linear solve a side, so that many are cheap."""
    if isinstance(dynamics, Pair):
        return is_quick(dynamics.upper) and is_quick(dynamics.lower)
    return isinstance(dynamics, Recursion) and dynamics.settles is None and dynamics.cut is None


def _arls(chart: Chart, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the ARLs of a table whose later columns need a finer resolution.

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


def charted_process(process: SampleVariance | None, shift: float, offset: Real, w: Real) -> Process:
    """Return what a chart is fed whose target is too high by `offset`, and whose sigma is `w`."""
    return Normal((shift - offset) / w, 1 / w) if process is None else process.replace(sd=shift / w)


def log_arl(
    chart: Chart, shift: float, offset: Real, w: Real, process: SampleVariance | None = None
) -> np.ndarray:
    """Return the log ARL on the `charted_process`."""
    if process is not None:
        return np.log(arl(chart, charted_process(process, shift, 0.0, w + 0 * offset)))
    mean, sd = np.broadcast_arrays((shift - offset) / w, 1 / w)
    lengths = _arls(chart, np.array(mean, ndmin=2), np.array(sd, ndmin=2))
    return np.log(lengths).reshape(mean.shape)


def log_length(
    chart: Chart, shift: float, offset: Real, w: Real, errors: BaselineErrors, horizon: Real | None
) -> np.ndarray:
    """Return the log ARL, or that of the geometric run that is as likely to outlast `horizon`."""
    if horizon is None:
        return log_arl(chart, shift, offset, w, errors.process)
    law = run_length(chart, charted_process(errors.process, shift, offset, w + 0 * offset))
    return log_geometric_arl(np.asarray(law.cdf(horizon)), horizon)


def log_geometric_arl(chance: Real, horizon: Real) -> np.ndarray:
    """Return the log mean of a geometric run that has this chance to end within `horizon`."""
    return -np.log(-np.expm1(np.log1p(-np.clip(chance, 1e-290, 1 - 1e-15)) / horizon))
