"""The base of EWMAs of a rising function of positive data, such as sample variances."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Search, sided_option, unsolvable
from jaxspc.charts.dynamics import Recursion, as_level
from jaxspc.core import Real, Rule, parameter
from jaxspc.processes import Process


class TransformedEwma(Chart):
    """This is an EWMA of `transformed(x)`, in whose units `lower`, `upper` and `start` are."""

    lam: Real = parameter(above=0, at_most=1)
    lower: Real = parameter()
    upper: Real = parameter()
    sided: str = sided_option("two")
    start: Real = parameter(default=0.0, kw_only=True)

    # The function, as it is written in a picture.
    formula: ClassVar[str]

    def transformed(self, x: Real) -> Real:
        """Return the rising function of an observation that is averaged."""
        raise NotImplementedError

    def gain(self, x: Real) -> Real:
        """Return the derivative of `transformed`."""
        raise NotImplementedError

    def rules(self) -> Iterator[Rule]:
        if self.lower is not None and self.upper is not None:
            yield Rule("upper", "above lower", self.lower < self.upper)

    def recursion(self) -> Recursion:
        sign = -1 if self.sided == "lower" else 1
        is_two_sided = self.sided == "two"
        behind, ahead = (self.lower, self.upper) if sign > 0 else (-self.upper, -self.lower)
        start = sign * self.start

        def update(average: Real, z: Real) -> Real:
            return (1 - self.lam) * average + sign * self.lam * self.transformed(sign * z)

        return Recursion(
            update,
            lower=behind if is_two_sided else None,
            upper=ahead,
            start=start,
            barrier=None if is_two_sided else behind,
            sign=sign,
            warning_limits=lambda w: (start - w if is_two_sided else None, start + w),
            display=lambda track: as_level(track, f"EWMA of {self.formula}")._replace(kind="score"),
        )

    def limit_field(self) -> str:
        return "lower" if self.sided == "lower" else "upper"

    def check_process(self, process: Process) -> None:
        if process.support()[0] is None or process.discrete:
            raise ValueError(
                f"{type(self).__name__} takes {self.formula} of each observation, so it needs a "
                f"positive process such as SampleVariance(4), got {type(process).__name__}"
            )

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        mean, sd = process.moments()
        lam = 0.1 if self.lam is None else self.lam
        usual, width = self.transformed(mean), 2 * sd * self.gain(mean) * jnp.sqrt(lam / (2 - lam))
        if name == "upper":
            low = -jnp.inf if self.lower is None else self.lower + 1e-9
            return Search(jnp.maximum(usual, low) + width / 2, low, jnp.inf)
        if name == "lower":
            high = jnp.inf if self.upper is None else self.upper - 1e-9
            return Search(jnp.minimum(usual, high) - 2 * width, -jnp.inf, high)
        if name == "start":
            if self.sided == "two" or self.lower is None or self.upper is None:
                raise unsolvable(self, name, "that needs a one-sided chart with both bounds")
            return Search((self.lower + self.upper) / 2, self.lower, self.upper)
        if name != "lam":
            raise unsolvable(self, name, "it sets the units of the limits")
        return Search(0.1, 0.002, 1.0)
