"""A process's distribution as a list of values, for limits that are set sample by sample."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from jaxspc.monitoring.cache import cached
from jaxspc.numerics.carrying import Law
from jaxspc.processes import Process, TimeSeries
from jaxspc.runtime.programs import program

# In standard deviations: from the mean, and from an end of the support.
FROM_MEAN = np.sinh(np.linspace(-7, 7, 6001))
FROM_END = np.geomspace(1e-9, 1, 1000)


@program()
def _cdf(process: Process, x: Array) -> Array:
    return process.cdf(x)


@cached
def law_of(process: Any) -> Law:
    if isinstance(process, TimeSeries):
        raise ValueError("dynamic limits need independent observations")
    if process.finite:
        values, chances = map(np.asarray, process.atoms())
        order = np.argsort(values)
        return Law(values[order], chances[order])
    (mean, sd), (low, high) = map(float, process.moments()), process.support()
    near_end = mean + sd * FROM_END if low is None else float(low) + sd * FROM_END
    ends = -np.inf if low is None else low, np.inf if high is None else high
    edges = np.sort(np.clip(np.r_[mean + sd * FROM_MEAN, near_end], *ends))
    edges = np.floor(edges) if process.discrete else edges
    below = np.asarray(_cdf(process, edges), float)
    chances = np.diff(np.r_[0.0, below[:-1], 1.0])
    # For counts this is the count itself, until they are so many that the edges skip some.
    values = np.r_[edges[0], (edges[1:] + edges[:-1] + process.discrete) / 2]
    if process.discrete:
        values = np.minimum(values, edges)
    return Law(values[chances > 0], chances[chances > 0], smooth=not process.discrete)
