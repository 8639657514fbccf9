"""An EWMA between limits that are given directly."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Search, unsolvable
from jaxspc.charts.dynamics import Recursion, as_level
from jaxspc.nouns import Rule, Value, option, parameter
from jaxspc.processes import Process


def _schedule(early: Value, settled: Value) -> Value:
    if early is None:
        return settled

    def limit(sample: Value) -> Value:
        chosen = jnp.asarray(sample)[..., None] == jnp.arange(1, early.shape[-1] + 1)
        return jnp.where(sample > early.shape[-1], settled, jnp.sum(chosen * early, axis=-1))

    return limit


class EwmaBand(Chart):
    """The chart of Fu and Hu (1997): `Y = (1 - lam) Y + lam x` between `lower` and `upper`.

    The limits are in the observations' units and need not be symmetric; `lam=1` is a Shewhart
    chart. `early_lower` and `early_upper` list other limits for the first samples. The average
    starts at `start`, or with `from_first=True` at the first observation, `Y_1 = X_1`.
    """

    lam: Value = parameter(above=0, at_most=1)
    lower: Value = parameter()
    upper: Value = parameter()
    start: Value = parameter(default=0.0, kw_only=True)
    from_first: bool = option(default=False, choices=(False, True))
    early_lower: Value = parameter(optional=True, axes=1, kw_only=True)
    early_upper: Value = parameter(optional=True, axes=1, kw_only=True)

    sided: ClassVar[str] = "two"

    def _settles(self) -> int | None:
        early = [limits for limits in (self.early_lower, self.early_upper) if limits is not None]
        return 1 + max(jnp.shape(limits)[-1] for limits in early) if early else None

    def rules(self) -> Iterator[Rule]:
        if self.lower is None or self.upper is None:
            return
        ordered = self.lower < self.upper
        if settles := self._settles():
            recursion = self.recursion()
            for sample in range(1, settles):
                lower, upper = recursion.limits(sample)
                ordered = ordered & (lower < upper)
        yield Rule("upper", "above the lower limit at every sample", ordered)

    def recursion(self) -> Recursion:
        return Recursion(
            lambda average, x: (1 - self.lam) * average + self.lam * x,
            lower=_schedule(self.early_lower, self.lower),
            upper=_schedule(self.early_upper, self.upper),
            start=self.start,
            settles=self._settles(),
            first=(lambda x: x) if self.from_first else None,
            affine=True,
            warning_limits=lambda w: (self.start - w, self.start + w),
            display=lambda track: as_level(track, "EWMA"),
        )

    def search(self, name: str, arl0: Value, process: Process) -> Search:
        mean, sd = process.moments()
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
