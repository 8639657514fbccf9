"""The EWMA of a logarithm, for sample variances and other positive data."""

from __future__ import annotations

from collections.abc import Iterator

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Search, sided_option, unsolvable
from jaxspc.charts.dynamics import Recursion, as_level
from jaxspc.nouns import Rule, Value, parameter
from jaxspc.processes import Process


class LogEwma(Chart):
    """`Y = (1 - lam) Y + lam ln x` from `start`: the chart of ln S² (Crowder and Hamilton, 1992).

    It signals outside `lower` and `upper`, which are logarithms like `start`. A one-sided chart is
    reflected at the other of the two.

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.LogEwma(0.05, 0, 0.136, sided="upper")
        >>> round(float(spc.arl(chart, spc.SampleVariance(4))), 2)
        202.08
    """

    lam: Value = parameter(above=0, at_most=1)
    lower: Value = parameter()
    upper: Value = parameter()
    sided: str = sided_option("two")
    start: Value = parameter(default=0.0, kw_only=True)

    def rules(self) -> Iterator[Rule]:
        if self.lower is not None and self.upper is not None:
            yield Rule("upper", "above lower", self.lower < self.upper)

    def recursion(self) -> Recursion:
        sign, both = -1 if self.sided == "lower" else 1, self.sided == "two"
        behind, ahead = (self.lower, self.upper) if sign > 0 else (-self.upper, -self.lower)
        start = sign * self.start
        return Recursion(
            lambda average, z: (1 - self.lam) * average + sign * self.lam * jnp.log(sign * z),
            lower=behind if both else None,
            upper=ahead,
            start=start,
            barrier=None if both else behind,
            sign=sign,
            warning_limits=lambda w: (start - w if both else None, start + w),
            display=lambda track: as_level(track, "EWMA of ln x")._replace(kind="score"),
        )

    def limit_field(self) -> str:
        return "lower" if self.sided == "lower" else "upper"

    def check_process(self, process: Process) -> None:
        if process.support()[0] is None or process.discrete:
            raise ValueError(
                "LogEwma takes the logarithm of each observation, so it needs a positive process "
                f"such as SampleVariance(4), got {type(process).__name__}"
            )

    def search(self, name: str, arl0: Value, process: Process) -> Search:
        mean, sd = process.moments()
        lam = 0.1 if self.lam is None else self.lam
        usual, width = jnp.log(mean), 2 * sd / mean * jnp.sqrt(lam / (2 - lam))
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
        return Search(0.1, 0.002, 1.0)
