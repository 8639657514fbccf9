"""This module defines an EWMA between limits that are given directly."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxspc.charts.base import Chart, Search, unsolvable
from jaxspc.charts.dynamics import Recursion, as_level
from jaxspc.charts.shewhart_band import usual_band
from jaxspc.core import Real, RealArray, Rule, array_module, option, parameter
from jaxspc.processes import Process

# Lists of early limits are padded to this length, or to a power of four times it.
LEAST_PADDED_LENGTH = 512


def _schedule(early: RealArray | None, count: Real, settled: Real) -> Real | Callable[[Real], Real]:
    """Return a limit that is `early` for the first `count` samples, and then `settled`."""
    if early is None:
        return settled

    def limit(sample: Real) -> Real:
        index = jnp.clip(jnp.asarray(sample).astype(int) - 1, 0, early.shape[-1] - 1)
        shape = jnp.broadcast_shapes(index.shape, early.shape[:-1])
        listed = jnp.reshape(early, (1,) * (len(shape) + 1 - early.ndim) + early.shape)
        chosen = jnp.take_along_axis(listed, jnp.broadcast_to(index, shape)[..., None], -1)
        return jnp.where(sample > count, settled, chosen[..., 0])

    return limit


class EwmaBand(Chart):
    """This is an EWMA between limits in the observations' units, which need not be symmetric.

    Definition:
        Y_n = (1 - lam) Y_(n-1) + lam x_n,  Y_0 = start
        signal if Y_n < lower or Y_n > upper

    With `from_first=True` the average starts at the first observation, `Y_1 = x_1`. `early_lower`
    and `early_upper` list other limits for the first samples. `lam=1` is a Shewhart chart.

    Source:
        Fu and Hu (1997).

    Example:
        >>> import jaxspc as spc
        >>> print(f"{spc.arl(spc.EwmaBand(lam=0.2, lower=-0.8, upper=0.8)):.1f}")
        110.2
    """

    lam: Real = parameter(above=0, at_most=1)
    lower: Real = parameter(units="level")
    upper: Real = parameter(units="level")
    start: Real = parameter(default=0.0, kw_only=True, units="level")
    from_first: bool = option(default=False, choices=(False, True))
    early_lower: RealArray | None = parameter(optional=True, axes=1, kw_only=True, units="level")
    early_upper: RealArray | None = parameter(optional=True, axes=1, kw_only=True, units="level")

    fields_around_mean: ClassVar[tuple[str, str]] = ("lower", "upper")
    sided: ClassVar[str] = "two"
    name_in_titles: ClassVar[str] = "EWMA"

    def _counts(self) -> tuple[Real, ...]:
        """Return the numbers of early lower limits and of early upper limits."""
        lists = self.early_lower, self.early_upper
        return tuple(0 if early is None else np.shape(early)[-1] for early in lists)

    def _has_early_limits(self) -> bool:
        return self.early_lower is not None or self.early_upper is not None

    def rules(self) -> Iterator[Rule]:
        if self.lower is None or self.upper is None:
            return
        ordered = self.lower < self.upper
        if self._has_early_limits():
            xp, lists = array_module(self), (self.early_lower, self.early_upper)
            index = np.arange(max(np.shape(early)[-1] for early in lists if early is not None))

            def by_sample(early: RealArray | None, count: Real, settled: Real) -> Real:
                settled = xp.asarray(settled)[..., None]
                if early is None:
                    return settled
                listed = xp.asarray(early)[..., np.minimum(index, early.shape[-1] - 1)]
                return xp.where(index < xp.asarray(count)[..., None], listed, settled)

            lower, upper = map(by_sample, lists, self._counts(), (self.lower, self.upper))
            ordered = ordered & xp.all(lower < upper, axis=-1)
        yield Rule("upper", "above the lower limit at every sample", ordered)

    def stated_center_and_scale(self) -> tuple[Real | None, Real | None]:
        if self.lower is None or self.upper is None:
            return self.start, None
        return (self.lower + self.upper) / 2, None

    def padded(self) -> Chart:
        if type(self) is not EwmaBand or not self._has_early_limits():
            return self
        fields, length = dict(vars(self)), LEAST_PADDED_LENGTH
        while length < max(self._counts()):
            length *= 4
        for side, count in zip(("lower", "upper"), self._counts(), strict=True):
            fields[f"count_{side}"] = float(count)
            if count:
                index = np.minimum(np.arange(length), count - 1)
                fields[f"early_{side}"] = np.asarray(fields[f"early_{side}"])[..., index]
        band = object.__new__(_PaddedBand)
        vars(band).update(fields)
        return band

    def recursion(self) -> Recursion:
        below, above = self._counts()
        last = array_module((below, above)).maximum(below, above)
        return Recursion(
            lambda average, x: (1 - self.lam) * average + self.lam * x,
            lower=_schedule(self.early_lower, below, self.lower),
            upper=_schedule(self.early_upper, above, self.upper),
            start=self.start,
            settles=last + 1 if self._has_early_limits() else None,
            first=(lambda x: x) if self.from_first else None,
            affine=True,
            warning_limits=lambda w: (self.start - w, self.start + w),
            display=lambda track: as_level(track, "EWMA"),
        )

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        mean, sd = process.moments()
        if name in ("lower", "upper") and self.lower is self.upper is None and self.lam is not None:
            lower, upper = usual_band(process, jnp.sqrt(self.lam / (2 - self.lam)))
            return Search(lower if name == "lower" else upper, -jnp.inf, jnp.inf)
        if name == "upper":
            low = -jnp.inf if self.lower is None else self.lower + 1e-9 * sd
            return Search(mean + sd, low, jnp.inf)
        if name == "lower":
            high = jnp.inf if self.upper is None else self.upper - 1e-9 * sd
            return Search(mean - sd, -jnp.inf, high)
        if name == "start":
            if self.from_first or self.lower is None or self.upper is None:
                raise unsolvable(self, name, "that needs both limits, and from_first=False")
            # There is a solution on either side of the mean: the upper one is taken.
            low = jnp.clip(mean, self.lower, self.upper)
            return Search((low + self.upper) / 2, low, self.upper)
        return Search(0.25, 0.002, 1.0) if name == "lam" else super().search(name, arl0, process)


class _PaddedBand(EwmaBand):
    """An `EwmaBand` with padded lists. Their true lengths are traced, so nothing recompiles."""

    count_lower: Real = parameter(at_least=0, kw_only=True)
    count_upper: Real = parameter(at_least=0, kw_only=True)

    def _counts(self) -> tuple[Real, ...]:
        return self.count_lower, self.count_upper
