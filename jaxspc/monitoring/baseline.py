"""In Phase I the target and sigma are estimated from samples taken in control."""

from __future__ import annotations

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from jaxspc.core import Domain, checked, one_of
from jaxspc.core.display import Table, Tabulated
from jaxspc.core.storage import Record
from jaxspc.design.estimated.sigma import ESTIMATORS, choose_estimator, mean_range
from jaxspc.io.in_memory import as_samples
from jaxspc.io.samples import Samples
from jaxspc.monitoring import checks
from jaxspc.monitoring.covariance import check_covariance, fit_vectors
from jaxspc.monitoring.findings import Finding, ShortBaseline, Subject, UnsteadyBaseline
from jaxspc.runtime import entry_point

SHORT = 20
COUNT = Domain(1, low_included=True, integer=True)


def single(value: object, name: str, domain: Domain) -> float:
    """Return one concrete number within a domain, and refuse anything else."""
    number = checked(value, name, domain)
    if np.ndim(number):
        raise ValueError(f"{name} must be a single number, got shape {np.shape(number)}")
    return float(number)


@dataclasses.dataclass(frozen=True)
class Baseline(Record, Tabulated):
    """A baseline holds estimates from `values` values in `samples` samples, most of `size`.

    `sigma` is the standard deviation of one value, not that of a subgroup's mean.
    """

    target: float
    sigma: float
    estimator: str
    samples: int
    size: int
    values: int
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        single(self.target, "Baseline.target", Domain())
        single(self.sigma, "Baseline.sigma", Domain(0))
        one_of(self.estimator, "Baseline.estimator", ESTIMATORS)
        for name in ("samples", "size", "values"):
            single(getattr(self, name), f"Baseline.{name}", COUNT)

    def plan(self) -> dict[str, Any]:
        """Return its arguments for `estimated_arl`. Unequal subgroups count as ones of `size`."""
        samples = max(self.values // self.size, 1)
        return {"samples": samples, "size": self.size, "estimator": self.estimator}

    def _table(self) -> Table:
        found = dict(vars(self))
        found |= {f"warning {n}": text for n, text in enumerate(found.pop("warnings"), 1)}
        return Table("Baseline", found)


def _sigma(samples: Samples, estimator: str) -> float:
    values, sizes = samples.values[samples.present], samples.sizes
    if estimator == "moving-range":
        return float(np.abs(np.diff(values)).mean() / mean_range(2))
    if sizes.max() == 1:
        return float(np.std(values - values[0], ddof=1))
    several = sizes > 1
    if estimator == "pooled":
        return math.sqrt(samples.squares()[several].sum() / (sizes[several] - 1).sum())
    kinds, which = np.unique(sizes[several], return_inverse=True)
    expected = np.array([mean_range(int(size)) for size in kinds])[which]
    return float(np.mean(samples.ranges()[several] / expected))


def _check(deviations: np.ndarray) -> list[Finding]:
    """Find what speaks against a baseline, from its samples' standardised deviations."""
    found: list[Finding] = []
    if len(deviations) < SHORT:
        found.append(ShortBaseline(len(deviations), SHORT, "target and sigma"))
    if correlated := checks.autocorrelation(deviations, Subject.BASELINE):
        found.append(correlated)
    elif checks.is_correlated(deviations):
        found.append(UnsteadyBaseline())
    return found


def fit_baseline(samples: Samples, estimator: str | None = None) -> Baseline:
    """Estimate from all these samples, and keep any warnings in the result."""
    values, taken = samples.values[samples.present], samples.sizes > 0
    if taken.sum() < 2:
        raise ValueError(f"a baseline needs at least 2 samples with values, got {taken.sum()}")
    sizes = samples.sizes[taken]
    estimator = choose_estimator(estimator, int(sizes.max()))
    sigma = _sigma(samples, estimator)
    if sigma <= np.spacing(np.abs(values).max()):
        where = "within each subgroup the values" if sizes.max() > 1 else "its values"
        raise ValueError(
            f"the baseline has no spread: {where} are all the same, so sigma cannot be estimated; "
            "use a longer baseline, or give the target and sigma"
        )
    target = float(values[0] + np.mean(values - values[0]))
    deviations = samples.means(samples.values - target)[taken] * np.sqrt(sizes) / sigma
    usual = int(np.bincount(sizes[sizes >= min(sizes.max(), 2)]).argmax())
    warned = tuple(map(str, _check(deviations)))
    return Baseline(target, sigma, estimator, len(samples), usual, len(values), warned)


@entry_point
def estimate_baseline(
    data: object, *, subgroup: object = None, estimator: str | None = None, vector: bool = False
) -> Any:
    """Return the target and sigma of data taken in control, to pass to `monitor` as `baseline=`.

    Definition:
        sigma_range = mean(range_i / d_2(n_i))
        sigma_moving = mean(abs(x_i - x_(i-1))) / 1.128
        sigma_pooled = sqrt((sum_i (n_i - 1) s_i^2) / (sum_i (n_i - 1)))

    The target is the mean of all values. Subgroup i has n values, and d₂ is the mean range of so
    many standard normal ones. `estimator` is "range" (the default for subgroups), "moving-range"
    (the default for single values) or "pooled". With `vector`, each row is one observation of
    several variables, and the result has their `target` and `covariance`.

    Source:
        Montgomery (1996).

    Example:
        >>> import jaxspc as spc
        >>> baseline = spc.estimate_baseline([[9, 11], [10, 12], [8, 10]] * 8)
        >>> print(f"{baseline.target:.3f} {baseline.sigma:.3f}")
        10.000 1.772
    """
    samples = as_samples(data, subgroup, vector=vector)
    if vector:
        if estimator is not None:
            raise ValueError("estimator is for the sigma of one variable: leave it out")
        found = fit_vectors(samples)
        findings = check_covariance(
            np.array(found.covariance), found.names, "the baseline's covariance"
        )
        for message in (*samples.warnings, *map(str, findings)):
            warnings.warn(message, stacklevel=3)
        return found
    baseline = fit_baseline(samples, estimator)
    missing = len(samples.values) - baseline.values
    skipped = [f"missing values skipped in the baseline: {missing}"] if missing else []
    for message in (*samples.warnings, *skipped, *baseline.warnings):
        warnings.warn(message, stacklevel=3)
    return baseline
