"""Priors: distributions of the size of a future shift."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.core import (
    Model,
    Real,
    RealArray,
    Rule,
    array_module,
    as_value,
    is_traced,
    option,
    parameter,
    require,
)
from jaxspc.numerics.quadrature import gauss_legendre

# A user's weight or density, as a function of the shift.
ShiftFunction: TypeAlias = Callable[..., Real]
# Points, and their weights, along a last axis.
Quadrature: TypeAlias = tuple[RealArray, RealArray]


def call_elementwise(function: ShiftFunction, points: RealArray, name: str) -> RealArray:
    """Evaluate a user's weight or density, which may be written for one number at a time."""
    if not callable(function):
        raise ValueError(f"{name} must be a function of the shift, got {function!r}")
    try:
        values = function(points)
    except (TypeError, ValueError):
        if is_traced(points):
            raise
        values = np.vectorize(function, otypes=[float])(points)
    if is_traced(values):
        return jnp.where(values >= 0, values, jnp.nan)
    values = np.asarray(values, dtype=float)
    require((values >= 0) & (values < np.inf), name, "finite and at least 0 at each shift", values)
    return values


class Prior(Model):
    """A distribution of the parameter that shifts."""

    # Whether `quadrature` is exact whatever its count.
    is_finite: ClassVar[bool] = False

    def quadrature(self, count: int) -> Quadrature:
        """Return points and weights that sum to 1, with `count` points on each smooth piece."""
        points, weights = self._unnormalised(count)
        total = weights.sum(axis=-1, keepdims=True)
        require(total > 0, f"the total mass of {type(self).__name__}", "above 0", total)
        return points, weights / total

    def _unnormalised(self, count: int) -> Quadrature:
        raise NotImplementedError

    def _pieces(self, count: int, *edges: Real) -> Quadrature:
        """Return a Gauss-Legendre rule between each two neighbouring edges."""
        xp, (nodes, weights) = array_module(edges), gauss_legendre(count)
        plain = all(type(edge) is float for edge in edges)
        ends = (np.array(edges) if plain else xp.stack(xp.broadcast_arrays(*edges), -1))[..., None]
        low, width = ends[..., :-1, :], ends[..., 1:, :] - ends[..., :-1, :]
        shape = (*ends.shape[:-2], (len(edges) - 1) * count)
        return (low + width * nodes).reshape(shape), (width * weights).reshape(shape)

    def rules(self) -> Iterator[Rule]:
        low, high = getattr(self, "low", None), getattr(self, "high", None)
        if low is not None and high is not None:
            yield Rule("high", "above low", high > low)


class Uniform(Prior):
    """A prior on which every shift between `low` and `high` is equally likely.

    Definition:
        f(delta) = 1 / (high - low)

    Source:
        Huang, Shu and Jiang, Table 1.

    Example:
        >>> import jaxspc as spc
        >>> best = spc.design(spc.Cusum(), 400, spc.Uniform(0.5, 4), lambda d: 1 + d**2)
        >>> print(f"{best.chart.k:.4f}")
        0.8211
    """

    low: Real = parameter()
    high: Real = parameter()

    def _unnormalised(self, count: int) -> Quadrature:
        return self._pieces(count, self.low, self.high)


class Triangular(Prior):
    """A prior whose density rises from `low` to `mode`, and falls to `high`.

    Definition:
        f(delta) = c min((delta - low) / (mode - low), (high - delta) / (high - mode))

    c makes its integral 1.

    Source:
        Huang, Shu and Jiang, Table 1.

    Example:
        >>> import jaxspc as spc
        >>> best = spc.design(spc.Cusum(), 400, spc.Triangular(0.5, 1.5, 4), lambda d: 1 + d**2)
        >>> print(f"{best.chart.k:.4f}")
        0.8439
    """

    low: Real = parameter()
    mode: Real = parameter()
    high: Real = parameter()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if not self.missing():
            between = (self.mode >= self.low) & (self.mode <= self.high)
            yield Rule("mode", "between low and high", between)

    def _unnormalised(self, count: int) -> Quadrature:
        points, weights = self._pieces(count, self.low, self.mode, self.high)
        rising = gauss_legendre(count)[0]
        return points, weights * np.concatenate([rising, 1 - rising])


class TruncatedNormal(Prior):
    """A normal prior, kept between `low` and `high`.

    Definition:
        f(delta) = c exp(-(delta - mean)^2 / (2 sd^2))

    c makes its integral 1.

    Source:
        Huang, Shu and Jiang, Table 1, who state the variance where this takes `sd`.

    Example:
        >>> import jaxspc as spc
        >>> prior = spc.TruncatedNormal(2.25, 0.5**0.5, 0.5, 4)
        >>> print(f"{spc.design(spc.Cusum(), 400, prior, lambda d: 1 + d**2).chart.k:.4f}")
        0.9771
    """

    mean: Real = parameter()
    sd: Real = parameter(above=0)
    low: Real = parameter()
    high: Real = parameter()

    def _unnormalised(self, count: int) -> Quadrature:
        xp = array_module(self)
        mean, sd, low, high = map(xp.asarray, (self.mean, self.sd, self.low, self.high))
        # Leave out what is e^-45 times less likely than the likeliest shift.
        gap = (xp.clip(mean, low, high) - mean) / sd
        reach = sd * xp.sqrt(gap**2 + 90)
        ends = xp.maximum(low, mean - reach), xp.minimum(high, mean + reach)
        points, weights = self._pieces(count, *ends)
        z = (points - mean[..., None]) / sd[..., None]
        return points, weights * xp.exp((gap[..., None] ** 2 - z**2) / 2)


class PointMasses(Prior):
    """A prior on finitely many shifts. A plain list stands for equally likely ones.

    Definition:
        P(delta = values_i) = weights_i / (sum_j weights_j)

    Source:
        Luo, Li and Wang (2009), Eq. (13).

    Example:
        >>> import jaxspc as spc
        >>> prior = spc.PointMasses([0.5, 2], weights=[1, 9])
        >>> print(f"{spc.design(spc.Cusum(), 400, prior).chart.k:.3f}")
        0.460
    """

    values: RealArray = parameter(axes=1)
    weights: RealArray = parameter(at_least=0, optional=True, axes=1)

    is_finite: ClassVar[bool] = True

    @classmethod
    def unchecked(cls, values: RealArray, weights: RealArray) -> PointMasses:
        """Return these masses without validating them or making their weights sum to 1."""
        masses = object.__new__(cls)
        masses.__dict__.update(values=values, weights=weights)
        return masses

    def __post_init__(self) -> None:
        for name in ("values", "weights"):
            if (value := as_value(getattr(self, name), f"PointMasses.{name}")) is not None:
                self.__dict__[name] = array_module(value).atleast_1d(value)
        if self.values is not None and self.weights is not None:
            counts = self.values.shape[-1], self.weights.shape[-1]
            if counts[0] != counts[1]:
                raise ValueError(f"PointMasses has {counts[0]} values but {counts[1]} weights")
        super().__post_init__()

    def _unnormalised(self, count: int) -> Quadrature:
        xp = array_module(self)
        weights = np.ones(self.values.shape[-1]) if self.weights is None else self.weights
        return xp.asarray(self.values), xp.asarray(weights)


class Density(Prior):
    """A prior of your own between `low` and `high`. List its corners in `breaks`.

    Definition:
        f(delta) = c * density(delta)

    c makes its integral 1. `density` is written with `jax.numpy`.

    Source:
        The general prior of Huang, Shu and Jiang.

    Example:
        >>> import jaxspc as spc
        >>> prior = spc.Density(lambda d: 1 / d, 0.5, 3)
        >>> print(f"{spc.design(spc.Cusum(), 400, prior).chart.k:.3f}")
        0.408
    """

    density: ShiftFunction = option(default=None, kw_only=False)
    low: Real = parameter()
    high: Real = parameter()
    breaks: RealArray | None = parameter(optional=True, axes=1, kw_only=True)

    def _unnormalised(self, count: int) -> Quadrature:
        xp, inner = array_module(self), []
        if self.breaks is not None:
            ordered = xp.moveaxis(xp.sort(self.breaks, axis=-1), -1, 0)
            inner = [xp.clip(point, self.low, self.high) for point in ordered]
        points, weights = self._pieces(count, self.low, *inner, self.high)
        return points, weights * call_elementwise(self.density, points, "Density.density")


Shifts: TypeAlias = Prior | Real | Sequence[float]


def as_prior(shifts: Shifts) -> Prior:
    """Take a number or a list as equally likely shifts."""
    if isinstance(shifts, Prior):
        return shifts
    if isinstance(shifts, int | float | list | tuple | np.ndarray | np.number | jax.Array):
        return PointMasses(cast(RealArray, shifts))
    raise ValueError(f"shifts must be a prior such as Uniform(0.5, 4), or numbers; got {shifts!r}")
