"""The lines of a verdict that say what is in control, worded for each kind of estimates."""

from __future__ import annotations

import math
from functools import singledispatch

import numpy as np

from jaxspc.io import words
from jaxspc.monitoring.models.autoregressive import AutoregressiveEstimates
from jaxspc.monitoring.models.base import Estimates
from jaxspc.monitoring.models.empirical import EmpiricalEstimates
from jaxspc.monitoring.models.measurements import MeanAndSigma
from jaxspc.monitoring.models.risk import RiskEstimates
from jaxspc.monitoring.models.sized import RateEstimates
from jaxspc.monitoring.models.stated import ProcessEstimates
from jaxspc.monitoring.models.vectors import VectorEstimates
from jaxspc.monitoring.result import StreamResult

LISTED_VARIABLES = 12
# The name and the text of each line.
Lines = list[tuple[str, str]]


def _source(result: StreamResult) -> str:
    """Name the samples from which the estimates came."""
    if (window := result.start.window) is None:
        count = result.baseline.samples if result.baseline else 0
        return f"a baseline of {words.counted(count, 'sample')}"
    without = f" without {words.numbered('sample', window.excluded)}" if window.excluded else ""
    return f"samples {window.first} to {window.last}{without}"


@singledispatch
def estimate_lines(estimates: Estimates, result: StreamResult) -> Lines:
    """Word one phase's estimates. A kind without wording of its own gets a line for each field."""
    return [
        (name.replace("_", " ").capitalize(), words.short_name(value))
        for name, value in vars(estimates).items()
    ]


@singledispatch
def estimate_entries(estimates: Estimates) -> dict[str, object]:
    """Return what a kind of estimates adds to the JSON, besides the target and sigma."""
    return {}


@estimate_lines.register
def _measurements(estimates: MeanAndSigma, result: StreamResult) -> Lines:
    target = f"mean of {_source(result)}" if estimates.is_target_estimated else "given"
    sigma = "given"
    if estimates.estimator is not None:
        sigma = f"from the {words.ESTIMATOR_NAMES[estimates.estimator]} of {_source(result)}"
    lines = [
        ("Target", f"{words.level(estimates.target, estimates.sigma)} ({target})"),
        ("Sigma", f"{estimates.sigma:.5g} ({sigma})"),
    ]
    if estimates.process is not None:
        lines.append(("Process", words.short_name(estimates.process)))
    return lines


@estimate_lines.register
def _empirical(estimates: EmpiricalEstimates, result: StreamResult) -> Lines:
    return [
        ("Target", f"{words.level(estimates.target, estimates.sigma)} (mean of {_source(result)})"),
        ("Sigma", f"{estimates.sigma:.5g} (their standard deviation)"),
        ("Process", "the baseline's own values, with no assumption of normality"),
    ]


@estimate_lines.register
def _process(estimates: ProcessEstimates, result: StreamResult) -> Lines:
    name = words.short_name(estimates.process)
    return [
        ("Process", f"{name}, estimated from {_source(result)}" if estimates.is_estimated else name)
    ]


@estimate_lines.register
def _autoregressive(estimates: AutoregressiveEstimates, result: StreamResult) -> Lines:
    phi, sd = estimates.phi, estimates.sd
    return [
        ("Process", f"AR(1) with phi = {phi:.3g}, estimated from {_source(result)}"),
        ("Target", words.level(estimates.mean, sd)),
        ("Sigma", f"{sd:.5g}, and {sd * math.sqrt(1 - phi**2):.5g} about each forecast"),
    ]


@estimate_lines.register
def _risks(estimates: RiskEstimates, result: StreamResult) -> Lines:
    if estimates.mean_risk is None:
        return []
    whose = f"those of {_source(result)}" if estimates.is_estimated else "given"
    return [("Risks", f"{whose}, {estimates.mean_risk:.3g} on average")]


@estimate_lines.register
def _rate(estimates: RateEstimates, result: StreamResult) -> Lines:
    family = estimates.family
    origin = f"estimated from {_source(result)}" if estimates.is_estimated else "given"
    name, unit = ("Proportion", "") if family.is_binomial else ("Rate", " per unit of exposure")
    lines = [(name, f"{family.rate:.5g}{unit} ({origin})")]
    if (factor := estimates.dispersion) is not None:
        usual = "binomial" if family.is_binomial else "Poisson"
        text = f"Laney's: the standard deviation is {factor:.4g} times the {usual} one"
        lines.append(("Dispersion", text))
    elif family.shape < math.inf:
        lines.append(("Dispersion", f"negative binomial, of size {family.shape:.4g}"))
    if estimates.size_range is not None:
        span = " to ".join(dict.fromkeys(f"{end:,.7g}" for end in estimates.size_range))
        lines.append(("Trials" if family.is_binomial else "Exposure", f"{span} a sample"))
    return lines


@estimate_entries.register
def _rate_entries(estimates: RateEstimates) -> dict[str, object]:
    return {"dispersion": estimates.dispersion}


@estimate_lines.register
def _vectors(estimates: VectorEstimates, result: StreamResult) -> Lines:
    names, spreads = estimates.names, np.sqrt(np.diag(estimates.covariance))
    listed = zip(names[:LISTED_VARIABLES], estimates.target, spreads, strict=False)
    shown = [f"{name} {words.level(mean, sd, 3)} (sd {sd:.3g})" for name, mean, sd in listed]
    if len(names) > len(shown):
        shown.append(f"and {len(names) - len(shown)} more")
    target = f"means of {_source(result)}" if estimates.is_target_estimated else "given"
    covariance = "given"
    if estimates.estimator is not None:
        how = "pooled within" if estimates.estimator == "pooled" else "sample covariance of"
        covariance = f"{how} {_source(result)}"
    lines = [("Target", f"{', '.join(shown)}; {target}"), ("Covariance", covariance)]
    if estimates.exact_limits is not None:
        inside, outside = estimates.exact_limits
        if estimates.is_target_estimated:
            text = (
                f"{inside:.7g} for a sample of the baseline (Phase I), {outside:.7g} for any "
                "other (Phase II)"
            )
        else:
            text = f"{outside:.7g} for a sample outside the baseline, and a cautious one inside"
        chance = f"1 in {words.roughly(result.arl0)}"
        text += f"; they take the place of h, and keep its chance of {chance} a sample"
        lines.append(("Exact limits", text))
    return lines


@estimate_entries.register
def _vector_entries(estimates: VectorEstimates) -> dict[str, object]:
    limits = estimates.exact_limits
    return {
        "variables": estimates.names,
        "covariance": estimates.covariance,
        "exact_limits": limits and {"phase_1": limits[0], "phase_2": limits[1]},
    }
