"""Distributions of the observations."""

from jaxspc.processes.base import Process, Source
from jaxspc.processes.changing import Change, Drift, as_process, as_source
from jaxspc.processes.continuous import Exponential, Normal, SampleVariance, StudentT, Weibull
from jaxspc.processes.counts import Binomial, Poisson

__all__ = [
    "Binomial",
    "Change",
    "Drift",
    "Exponential",
    "Normal",
    "Poisson",
    "Process",
    "SampleVariance",
    "Source",
    "StudentT",
    "Weibull",
    "as_process",
    "as_source",
]
