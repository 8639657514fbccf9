"""In Phase I for vectors, their mean and covariance are estimated and checked."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxspc.core.display import Table, Tabulated
from jaxspc.core.storage import Record
from jaxspc.io.options import option
from jaxspc.io.samples import Samples
from jaxspc.io.words import listed
from jaxspc.monitoring.findings import Finding, NearlySingular

MOST_VARIABLES = 200
# The least eigenvalue of a correlation matrix: below the first rounding decides the statistic.
SINGULAR, NEARLY_SINGULAR = 1e-10, 1e-4
Vector = tuple[float, ...]
Matrix = tuple[Vector, ...]


class Rows(NamedTuple):
    """The rows without a missing value, the sample of each, and each sample's count of them."""

    values: np.ndarray
    owners: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, data: Samples) -> Rows:
        width = len(data.components)
        values, owners = data.values.reshape(-1, width), np.arange(len(data.values))
        owners = data.sample_of(owners[::width])
        whole = ~np.isnan(values).any(axis=1)
        return cls(values[whole], owners[whole], np.bincount(owners[whole], minlength=len(data)))

    def means(self, origin: float | np.ndarray = 0.0) -> np.ndarray:
        """Return each sample's mean vector less `origin`, or NaN where it has no whole row."""
        columns = (self.values - origin).T
        totals = [np.bincount(self.owners, column, len(self.sizes)) for column in columns]
        return np.transpose(totals) / np.where(self.sizes > 0, self.sizes, np.nan)[:, None]


def as_vector(array: np.ndarray) -> Vector:
    return tuple(array.tolist())


def as_matrix(array: np.ndarray) -> Matrix:
    return tuple(map(as_vector, array))


@dataclasses.dataclass(frozen=True)
class VectorBaseline(Record, Tabulated):
    """Estimates for the variables `names`, from `rows` rows in `samples` samples, most of `size`.

    `covariance` is that of one row and has `degrees` degrees of freedom. It is the "sample"
    covariance of single rows, with n - 1, or "pooled" within subgroups.
    """

    names: tuple[str, ...]
    target: Vector
    covariance: Matrix
    estimator: str
    samples: int
    size: int
    rows: int
    degrees: int

    def __post_init__(self) -> None:
        count, counts = len(self.names), (self.samples, self.size, self.rows, self.degrees)
        is_whole = all(type(number) is int and number > 0 for number in counts)
        shapes = np.shape(self.target), np.shape(self.covariance)
        if shapes != ((count,), (count, count)) or not is_whole:
            raise ValueError(f"this baseline of {count} variables is damaged")

    def plan(self) -> dict[str, int | str]:
        return {"samples": self.samples, "size": self.size, "estimator": self.estimator}

    def _table(self) -> Table:
        sigmas = np.sqrt(np.diag(self.covariance))
        found = {"variable": self.names, "target": self.target, "sigma": sigmas}
        return Table("Baseline", self.plan() | found, sigmas.shape)


def _columns(names: tuple[str, ...], marked: np.ndarray) -> str:
    return listed("column", [repr(names[index]) for index in np.flatnonzero(marked)])


def whitening(covariance: np.ndarray) -> np.ndarray:
    """Return the matrix W for which `deviations @ W` has the identity as its covariance."""
    spread = np.sqrt(np.diag(covariance))
    lower = np.linalg.cholesky(covariance / spread / spread[:, None])
    return np.linalg.inv(lower).T / spread[:, None]


def check_covariance(covariance: np.ndarray, names: tuple[str, ...], whose: str) -> list[Finding]:
    """Refuse a covariance that has no inverse, and warn of one that barely has."""
    variances = np.diag(covariance)
    if (flat := ~(variances > 0)).any():
        raise ValueError(
            f"{whose} is singular: there is no spread in {_columns(names, flat)}; choose the "
            f"other columns with {option('value')}"
        )
    spread = np.sqrt(variances)
    sizes, axes = np.linalg.eigh(covariance / spread / spread[:, None])

    def tied(below: float, share: float) -> str:
        weights = np.linalg.norm(axes[:, sizes < below], axis=1)
        return _columns(names, weights > share * weights.max())

    if sizes[0] < -SINGULAR:
        raise ValueError(
            f"{whose} is not positive definite: the correlations among {tied(-SINGULAR, 0.1)} are "
            "impossible"
        )
    if sizes[0] < SINGULAR:
        count = int(np.sum(sizes < SINGULAR))
        raise ValueError(
            f"{whose} is singular: {tied(SINGULAR, 1e-4)} are linearly dependent, as a total is on "
            f"its parts; leave out {'one' if count == 1 else count} of them with {option('value')}"
        )
    if sizes[0] < NEARLY_SINGULAR:
        return [NearlySingular(whose, tied(NEARLY_SINGULAR, 0.05))]
    return []


def fit_vectors(data: Samples, needs_covariance: bool = True) -> VectorBaseline:
    """Estimate the mean and the covariance, which for subgroups is pooled within them."""
    rows, count = Rows.of(data), len(data.components)
    total, samples = len(rows.values), int(np.count_nonzero(rows.sizes))
    is_pooled = bool(rows.sizes.max() > 1)
    degrees = total - (samples if is_pooled else 1)
    # A sample is judged against a baseline that it is part of, which takes one row more.
    lacking = count + (not is_pooled) - degrees if needs_covariance else 2 - samples
    if lacking > 0:
        raise ValueError(
            f"the baseline is too short for {count} variables: it has {total} complete rows"
            + f" in {samples} subgroups" * is_pooled
            + f", and needs at least {total + lacking}; several times as many are usual"
        )
    # Differences from one row are exact however far from 0 the data lie.
    first = rows.values[0]
    offset = (rows.values - first).mean(axis=0)
    residuals = rows.values - first - (rows.means(first)[rows.owners] if is_pooled else offset)
    residuals[:, abs(residuals).max(axis=0) <= 4 * np.spacing(abs(rows.values).max(axis=0))] = 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = residuals.T @ residuals / degrees
    if (vast := ~np.isfinite(np.diag(covariance))).any():
        raise ValueError(f"the values of {_columns(data.components, vast)} are too large to square")
    return VectorBaseline(
        data.components,
        as_vector(first + offset),
        as_matrix(covariance),
        "pooled" if is_pooled else "sample",
        samples,
        int(np.bincount(rows.sizes[rows.sizes > is_pooled]).argmax()),
        total,
        degrees,
    )
