"""Design and analyse statistical control charts in JAX."""

import importlib as _importlib
import os as _os
import typing as _typing

import jax as _jax

from jaxspc.charts import (
    AdaptiveCusum,
    AdaptiveEwma,
    Chart,
    CrosierCusum,
    Cusum,
    CusumPair,
    DualCusum,
    Ewma,
    EwmaBand,
    Hotelling,
    Individuals,
    Joint,
    LogEwma,
    Mcusum,
    Mewma,
    PowerEwma,
    Randomised,
    Recursion,
    RiskAdjustedCusum,
    Shewhart,
    ShewhartBand,
    ShewhartCusum,
    ShiryaevRoberts,
    VectorRecursion,
    Vsi,
    siegmund_arl,
    siegmund_h,
)
from jaxspc.core import parameter
from jaxspc.core import suggestion as _suggestion
from jaxspc.design.calibration import calibrate
from jaxspc.design.criteria import guideline_design, iraats
from jaxspc.design.likelihood_ratio import likelihood_ratio_k
from jaxspc.design.optimum import design
from jaxspc.design.priors import Density, PointMasses, Triangular, TruncatedNormal, Uniform
from jaxspc.exact import arl, ats, delay, explain, run_length
from jaxspc.processes import (
    AR1,
    Binomial,
    Change,
    Drift,
    Empirical,
    Exponential,
    Gamma,
    Geometric,
    InverseGaussian,
    LogNormal,
    MeanAndVariance,
    MultivariateNormal,
    NegativeBinomial,
    NoncentralVariance,
    Normal,
    Poisson,
    Process,
    RiskMix,
    SampleVariance,
    StudentT,
    TimeSeries,
    Weibull,
)

if _typing.TYPE_CHECKING:
    from jaxspc.design.economic import Costs, economic_design, hourly_cost
    from jaxspc.design.estimated import calibrate_guaranteed, estimated_arl
    from jaxspc.exact.observations import anos
    from jaxspc.monitor_api import estimate_baseline, monitor
    from jaxspc.report.plots import plot_arl, plot_design, plot_run_length
    from jaxspc.simulation import estimate_gradient, fit_gamma, simulate
    from jaxspc.storage import load, save
    from jaxspc.sweeps import open_sweep, sweep

__version__ = "0.2.0"

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

# Loaded on first use, so that a command starts with only what it needs.
_ON_DEMAND = {
    "jaxspc.design.economic": ("Costs", "economic_design", "hourly_cost"),
    "jaxspc.design.estimated": ("calibrate_guaranteed", "estimated_arl"),
    "jaxspc.exact.observations": ("anos",),
    "jaxspc.monitor_api": ("estimate_baseline", "monitor"),
    "jaxspc.simulation": ("estimate_gradient", "fit_gamma", "simulate"),
    "jaxspc.report.plots": ("plot_arl", "plot_design", "plot_run_length"),
    "jaxspc.storage": ("load", "save"),
    "jaxspc.sweeps": ("open_sweep", "sweep"),
}


def __getattr__(name: str) -> _typing.Any:
    for module, names in _ON_DEMAND.items():
        if name in names:
            globals()[name] = getattr(_importlib.import_module(module), name)
            return globals()[name]
    hint = "" if name.startswith("_") else _suggestion(name, __all__)
    # With a name, Python's own traceback would add a second suggestion.
    raise AttributeError(f"module 'jaxspc' has no attribute {name!r}{hint}", name=None)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


__all__ = [
    "AR1",
    "AdaptiveCusum",
    "AdaptiveEwma",
    "Binomial",
    "Change",
    "Chart",
    "Costs",
    "CrosierCusum",
    "Cusum",
    "CusumPair",
    "Density",
    "Drift",
    "DualCusum",
    "Empirical",
    "Ewma",
    "EwmaBand",
    "Exponential",
    "Gamma",
    "Geometric",
    "Hotelling",
    "Individuals",
    "InverseGaussian",
    "Joint",
    "LogEwma",
    "LogNormal",
    "Mcusum",
    "MeanAndVariance",
    "Mewma",
    "MultivariateNormal",
    "NegativeBinomial",
    "NoncentralVariance",
    "Normal",
    "PointMasses",
    "Poisson",
    "PowerEwma",
    "Process",
    "Randomised",
    "Recursion",
    "RiskAdjustedCusum",
    "RiskMix",
    "SampleVariance",
    "Shewhart",
    "ShewhartBand",
    "ShewhartCusum",
    "ShiryaevRoberts",
    "StudentT",
    "TimeSeries",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "VectorRecursion",
    "Vsi",
    "Weibull",
    "anos",
    "arl",
    "ats",
    "calibrate",
    "calibrate_guaranteed",
    "delay",
    "design",
    "economic_design",
    "estimate_baseline",
    "estimate_gradient",
    "estimated_arl",
    "explain",
    "fit_gamma",
    "guideline_design",
    "hourly_cost",
    "iraats",
    "likelihood_ratio_k",
    "load",
    "monitor",
    "open_sweep",
    "parameter",
    "plot_arl",
    "plot_design",
    "plot_run_length",
    "run_length",
    "save",
    "siegmund_arl",
    "siegmund_h",
    "simulate",
    "sweep",
]
