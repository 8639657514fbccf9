"""Design and analyse statistical control charts in JAX."""

import os as _os

import jax as _jax

from jaxspc.charts import (
    AdaptiveCusum,
    Chart,
    CrosierCusum,
    Cusum,
    DualCusum,
    Ewma,
    EwmaBand,
    Recursion,
    Shewhart,
    ShewhartCusum,
    ShiryaevRoberts,
    Vsi,
    siegmund_arl,
    siegmund_h,
)
from jaxspc.design.calibration import calibrate
from jaxspc.design.criteria import guideline_design, iraats
from jaxspc.design.economic import Costs, economic_design, hourly_cost
from jaxspc.design.estimated import calibrate_guaranteed, estimated_arl
from jaxspc.design.likelihood_ratio import likelihood_ratio_k
from jaxspc.design.optimum import design
from jaxspc.design.priors import Density, PointMasses, Triangular, TruncatedNormal, Uniform
from jaxspc.exact import arl, ats, delay, run_length
from jaxspc.exact.observations import anos
from jaxspc.monitoring import estimate_baseline, monitor
from jaxspc.montecarlo import estimate_gradient, fit_gamma, simulate
from jaxspc.nouns import parameter
from jaxspc.plots import plot_arl, plot_design, plot_run_length
from jaxspc.processes import (
    Binomial,
    Change,
    Drift,
    Exponential,
    Normal,
    Poisson,
    Process,
    SampleVariance,
    StudentT,
    Weibull,
)
from jaxspc.storage import load, save
from jaxspc.sweeps import open_sweep, sweep

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

__all__ = [
    "AdaptiveCusum",
    "Binomial",
    "Change",
    "Chart",
    "Costs",
    "CrosierCusum",
    "Cusum",
    "Density",
    "Drift",
    "DualCusum",
    "Ewma",
    "EwmaBand",
    "Exponential",
    "Normal",
    "PointMasses",
    "Poisson",
    "Process",
    "Recursion",
    "SampleVariance",
    "Shewhart",
    "ShewhartCusum",
    "ShiryaevRoberts",
    "StudentT",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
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
