"""This module defines the translated gamma fits of Chong and Pooi (2005) to simulated run lengths.

They run on the host, with SciPy: three parameters do not repay a compilation.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxspc.core import is_traced, one_of, whole_number
from jaxspc.core.display import Table, Tabulated
from jaxspc.runtime import entry_point
from jaxspc.simulation.batches import MAX_STEPS
from jaxspc.simulation.result import Simulation

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The search is over the log of the shape, and over `cut`: where the fitted tail begins, in
# standard deviations from the whole gamma's mean. Outside these bounds the family has reached
# one of its limits, such as a truncated normal.
_LOW = (math.log(0.02), -1e3)
_HIGH = (math.log(1e4), 12.0)
_STARTS = ((0.7, -1.3), (0.1, -0.9), (-0.2, -0.7), (2.0, 0.0))
# The least-squares fit holds a histogram with a cell for each length.
_MAX_CELLS = 2_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class GammaFit(Tabulated):
    """This is a smoothed run-length distribution.

    From `tail_from` on, length n has the mass of `origin + Gamma(shape, rate)` between n - 1/2 and
    n + 1/2, scaled so that the tail keeps its simulated mass. Shorter lengths keep their own.

    Attributes:
        shape, rate, origin: the paper's alpha, beta and x0.
        converged: false where no translated gamma has the moments, or attains the least squares.
            The fields then hold the nearest one found.
        head: the simulated P(L > n) for n = 0, 1, ..., at least up to `tail_from - 1`.
    """

    shape: np.ndarray
    rate: np.ndarray
    origin: ArrayLike
    converged: np.ndarray
    tail_from: np.ndarray
    head: np.ndarray = dataclasses.field(repr=False)

    def sf(self, n: ArrayLike) -> np.ndarray:
        """Return P(L > n). `n` broadcasts against the batch."""
        from scipy.special import gammaincc

        def beyond(length: np.ndarray) -> np.ndarray:
            return gammaincc(self.shape, self.rate * np.maximum(length + 0.5 - self.origin, 0))

        n, last = np.maximum(np.floor(np.asarray(n, float)), 0), self.tail_from - 1
        index = np.fmin(n, last).astype(int)
        heads = np.broadcast_to(self.head, index.shape + self.head.shape[-1:])
        simulated = np.take_along_axis(heads, index[..., None], axis=-1)[..., 0]
        return simulated * beyond(np.maximum(n, last)) / beyond(last)

    def cdf(self, n: ArrayLike) -> np.ndarray:
        """Return P(L <= n)."""
        return 1 - self.sf(n)

    def pmf(self, n: ArrayLike) -> np.ndarray:
        """Return P(L = n)."""
        n = np.asarray(n, float)
        return (self.sf(n - 1) - self.sf(n)) * (n == np.floor(n))

    def _table(self) -> Table:
        names = ("shape", "rate", "origin", "tail_from", "converged")
        fields = {name: getattr(self, name) for name in names}
        return Table("Translated gamma fit", fields, np.shape(self.shape))


class _TailFit(NamedTuple):
    """This is a gamma distribution, of which the part beyond `threshold / rate` models the tail."""

    shape: float
    rate: float
    threshold: float
    converged: bool


def _threshold(log_shape: float, cut: float) -> tuple[float, float]:
    """Return the shape, and where the tail begins on the scale of a unit-rate gamma."""
    shape = math.exp(log_shape)
    return shape, shape + cut * math.sqrt(shape)


def _tail_moments(shape: float, threshold: float) -> tuple[float, float, float]:
    """Return a tail's mean excess over the threshold, and its next two central moments."""
    from scipy.special import gammaincc

    first, offset = 0.0, threshold - shape
    if threshold > 0:
        log_edge = shape * math.log(threshold) - threshold - math.lgamma(shape)
        first = math.exp(log_edge) / gammaincc(shape, threshold)
    # Moments about the whole gamma's mean, by integration by parts.
    second = shape + first * (1 + offset)
    third = 2 * (second + shape * first) + first * offset**2
    return first - offset, second - first**2, third - 3 * first * second + 2 * first**3


def _least_squares(
    residuals: Callable[[np.ndarray], ArrayLike],
    starts: Sequence[tuple[float, ...]],
    enough: float = 0.0,
) -> OptimizeResult:
    """Return the best of the fits from several starts, stopping at one that is good `enough`."""
    from scipy.optimize import least_squares

    free = len(starts[0]) - len(_LOW)
    bounds = _LOW + (-40.0,) * free, _HIGH + (10.0,) * free
    best = None
    for start in starts:
        found = least_squares(
            residuals, np.clip(start, *bounds), bounds=bounds, xtol=1e-12, ftol=1e-12, gtol=1e-14
        )
        if best is None or found.cost < best.cost:
            best = found
        if best.cost <= enough:
            break
    return best


def _fit_moments(excess: np.ndarray) -> _TailFit:
    """Fit by the paper's Eqs. (1) to (3). The rate matches the mean, leaving two equations."""
    mean, sd = excess.mean(), excess.std()
    skewness = np.mean((excess - mean) ** 3) / sd**3

    def residuals(point: np.ndarray) -> tuple[float, float]:
        first, second, third = _tail_moments(*_threshold(*point))
        # Where both cannot hold, the spread has priority: its estimate is ten times as precise.
        return 10 * math.log(math.sqrt(second) / first * mean / sd), third / second**1.5 - skewness

    untruncated = 2 * math.log(2 / max(skewness, 0.02)), -mean / sd
    found = _least_squares(residuals, (untruncated, *_STARTS), enough=1e-17)
    shape, threshold = _threshold(*found.x)
    rate = _tail_moments(shape, threshold)[0] / mean
    return _TailFit(shape, rate, threshold, bool(found.cost < 1e-15))


def _fit_histogram(excess: np.ndarray) -> _TailFit:
    """Fit by the paper's Eq. (4), summing the squares until both tails have died out."""
    from scipy.special import gammaincc

    mean, cells = excess.mean(), int(1.5 * excess.max()) + 10
    if cells > _MAX_CELLS:
        raise ValueError(
            f"least squares takes tails of up to {_MAX_CELLS * 2 // 3:,} samples, got "
            f"{excess.max():,.0f}; use method='moments'"
        )
    observed = np.bincount(excess.astype(int), minlength=cells) / excess.size
    centres, norm = np.arange(cells) + 0.5, np.linalg.norm(observed)
    near_edges = np.arange(min(cells, 500) + 1)

    def residuals(point: np.ndarray) -> np.ndarray:
        (shape, threshold), rate = _threshold(*point[:2]), math.exp(point[2])
        x = threshold + rate * centres
        log_density = (shape - 1) * np.log(np.maximum(x, 1e-300)) - x - math.lgamma(shape)
        mass = np.exp(np.where(x > 0, log_density, -np.inf)) * rate
        # Near the origin the density at a cell's centre is a poor stand-in for the cell's mass.
        beyond = gammaincc(shape, np.maximum(threshold + rate * near_edges, 0.0))
        mass[: near_edges.size - 1] = -np.diff(beyond)
        return (mass / beyond[0] - observed) / norm

    shape, _, threshold, _ = _fit_moments(excess)
    starts = [(math.log(shape), (threshold - shape) / math.sqrt(shape)), *_STARTS[:3]]
    rates = [_tail_moments(*_threshold(*start))[0] / mean for start in starts]
    found = _least_squares(
        residuals, [(*start, math.log(rate)) for start, rate in zip(starts, rates, strict=True)]
    )
    inside = np.all((found.x[:2] > np.add(_LOW, 1e-3)) & (found.x[:2] < np.subtract(_HIGH, 1e-3)))
    shape, threshold = _threshold(*found.x[:2])
    return _TailFit(shape, math.exp(found.x[2]), threshold, bool(found.success and inside))


_METHODS = {"moments": _fit_moments, "least-squares": _fit_histogram}


def _lengths(simulated: Simulation | ArrayLike) -> np.ndarray:
    """Return the run lengths of a simulation or an array, after validating them."""
    if is_traced(simulated):
        raise ValueError("fit_gamma needs concrete run lengths: call it outside jit and vmap")
    if cut_off := np.sum(getattr(simulated, "censored", 0)):
        raise ValueError(
            f"{cut_off:,} runs were cut off, which would bias the fit; raise max_steps"
        )
    lengths = np.asarray(getattr(simulated, "lengths", simulated))
    numeric = lengths.dtype.kind in "iuf" and lengths.ndim > 0 and lengths.size > 0
    if not numeric or not np.all((lengths >= 1) & (lengths <= MAX_STEPS)) or np.any(lengths % 1):
        raise ValueError("simulated must be a simulation, or an array of whole numbers from 1 up")
    return lengths.astype(np.int64)


@entry_point
def fit_gamma(
    simulated: Simulation | ArrayLike,
    *,
    method: str = "least-squares",
    tail_from: int | None = None,
) -> GammaFit:
    """Smooth simulated run lengths with the right tail of a translated gamma distribution.

    Definition:
        P(L = n) = c P(n - 1 / 2 < origin + G <= n + 1 / 2)

    G is a gamma variable, and c gives the tail its simulated mass. Lengths below `tail_from` keep
    their simulated probabilities. It takes batches, but not traced values or runs that were cut
    off.

    Args:
        simulated: the result of `simulate`, or run lengths along the last axis of an array.
        method: "least-squares" matches the tail's histogram. "moments" matches its mean, variance
            and third moment, and is usually the less accurate.
        tail_from: the first length to smooth. By default 1 for moments, and for least squares the
            30% quantile, which is usually just past the mode.

    Result:
        shape, rate, origin: the parameters.
        pmf(n), cdf(n), sf(n): the smoothed distribution, which sums to 1.
        converged: false where no gamma has the moments, or where the least squares are approached
            only in a limit of the family. The fit is then the nearest one found.

    Source:
        Chong and Pooi (2005).

    Example:
        >>> import jaxspc as spc
        >>> runs = spc.simulate(spc.Cusum(k=0.5, h=4), 0.5, key=0, runs=20_000)
        >>> print(f"{spc.fit_gamma(runs).sf(50):.2f}")
        0.12
    """
    one_of(method, "method", tuple(_METHODS))
    lengths = _lengths(simulated)
    if tail_from is None and method == "least-squares":
        firsts = np.quantile(lengths, 0.3, axis=-1, method="inverted_cdf").astype(int)
    else:
        first = 1 if tail_from is None else whole_number(tail_from, "tail_from", 1, _MAX_CELLS)
        firsts = np.full(lengths.shape[:-1], first)
    fields = np.empty((4, *firsts.shape))
    head = np.empty((*firsts.shape, firsts.max()))
    for index in np.ndindex(firsts.shape):
        row, edge = np.sort(lengths[index]), firsts[index] - 0.5
        excess = row[row > edge] - edge
        if (distinct := np.unique(excess).size) < 4:
            raise ValueError(
                f"a fit needs at least 4 different run lengths from {firsts[index]} on, "
                f"got {distinct}"
            )
        shape, rate, threshold, converged = _METHODS[method](excess)
        fields[:, *index] = shape, rate, edge - threshold / rate, converged
        head[index] = 1 - np.searchsorted(row, np.arange(head.shape[-1]), "right") / row.size
    shapes, rates, origins, successes = fields
    return GammaFit(shapes, rates, origins, successes > 0, firsts[()], head)
