"""The errors that a baseline leaves in a chart's target and sigma, and the ARL that they give."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxspc.charts import Chart
from jaxspc.design.estimated_sigma import SigmaError, choose_estimator, sigma_error
from jaxspc.exact import arl
from jaxspc.nouns import Domain, checked, is_traced, one_of
from jaxspc.processes import Normal

ESTIMATED = ("both", "target", "sigma")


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


def log_arl(chart: Chart, shift: float, offset: Any, w: Any) -> np.ndarray:
    """The log ARL of a chart whose target is too high by `offset` and whose sigma is `w`."""
    mean, sd = np.broadcast_arrays((shift - offset) / w, 1 / w)
    lengths = arl(chart, Normal(mean.ravel(), sd.ravel()))
    return np.log(np.asarray(lengths, dtype=float)).reshape(mean.shape)
