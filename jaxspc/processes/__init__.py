"""This package defines distributions of the observations."""

from jaxspc.processes.base import ObservationKind, Process, SerialDependence, Source
from jaxspc.processes.changing import Change, Drift, as_process, as_source, change_in, drift_in
from jaxspc.processes.continuous import Exponential, Normal, SampleVariance, StudentT, Weibull
from jaxspc.processes.counts import Binomial, Poisson
from jaxspc.processes.finite import Empirical, RiskMix
from jaxspc.processes.noncentral import NoncentralVariance
from jaxspc.processes.overdispersed import Geometric, NegativeBinomial
from jaxspc.processes.series import AR1, AR1Residuals, TimeSeries
from jaxspc.processes.skewed import Gamma, InverseGaussian, LogNormal
from jaxspc.processes.vectors import MeanAndVariance, MultivariateNormal

__all__ = [
    "AR1",
    "AR1Residuals",
    "Binomial",
    "Change",
    "Drift",
    "Empirical",
    "Exponential",
    "Gamma",
    "Geometric",
    "InverseGaussian",
    "LogNormal",
    "MeanAndVariance",
    "MultivariateNormal",
    "NegativeBinomial",
    "NoncentralVariance",
    "Normal",
    "ObservationKind",
    "Poisson",
    "Process",
    "RiskMix",
    "SampleVariance",
    "SerialDependence",
    "Source",
    "StudentT",
    "TimeSeries",
    "Weibull",
    "as_process",
    "as_source",
    "change_in",
    "drift_in",
]
