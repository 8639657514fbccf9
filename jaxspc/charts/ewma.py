"""The exponentially weighted moving average."""

from __future__ import annotations

from collections.abc import Iterator

import jax.numpy as jnp
from jax import lax

from jaxspc.charts.base import Search, Standardising, sided_option
from jaxspc.charts.dynamics import Recursion, as_level
from jaxspc.nouns import Rule, Value, option, parameter
from jaxspc.processes import Process


class Ewma(Standardising):
    """The EWMA chart (Roberts, 1959): `Y = (1 - lam) Y + lam x`, starting at the centre.

    `limit`, `head_start` and `barrier` count asymptotic standard deviations,
    `scale * sqrt(lam / (2 - lam))`, from the centre; a lower chart mirrors an upper one.
    A one-sided chart reflects at `barrier` (0 is the centre). With `limits="exact"` the limit at
    sample i is narrower by `sqrt(1 - (1 - lam)^(2 i))`.
    """

    lam: Value = parameter(above=0, at_most=1)
    limit: Value = parameter(above=0)
    sided: str = sided_option("two")
    head_start: Value = parameter(default=0.0, kw_only=True)
    barrier: Value = parameter(at_most=0, optional=True, kw_only=True)
    limits: str = option(default="asymptotic", choices=("asymptotic", "exact"))

    def rules(self) -> Iterator[Rule]:
        if self.barrier is not None and self.sided == "two":
            raise ValueError("Ewma.barrier needs sided='upper' or 'lower', got sided='two'")
        if self.head_start is None:
            return
        if self.barrier is not None:
            yield Rule("head_start", "at least the barrier", self.head_start >= self.barrier)
        if self.limit is not None:
            yield Rule("head_start", "within the limit", abs(self.head_start) <= self.limit)

    def recursion(self) -> Recursion:
        sign, lam, both = -1 if self.sided == "lower" else 1, self.lam, self.sided == "two"
        center, scale = self.standard()
        middle, unit = sign * center, scale * jnp.sqrt(lam / (2 - lam))
        upper, lower, settles = middle + self.limit * unit, middle - self.limit * unit, None
        if self.limits == "exact":
            # From here on the limits are within 1e-12 of their asymptote.
            # At lam = 1 the first limit is on it too, but its second derivative is not.
            decay = -jnp.log1p(-lax.stop_gradient(jnp.asarray(lam)))
            settles = jnp.maximum(jnp.ceil(13.5 / decay) + 1, 2)

            def width(sample: Value) -> Value:
                memory = jnp.power(1 - lam, 2 * jnp.asarray(sample).astype(int))
                return self.limit * unit * jnp.sqrt(1 - memory)

            upper, lower = (lambda i: middle + width(i)), (lambda i: middle - width(i))
        return Recursion(
            lambda average, z: (1 - lam) * average + lam * z,
            lower=lower if both else None,
            upper=upper,
            start=middle + self.head_start * unit,
            barrier=None if self.barrier is None else middle + self.barrier * unit,
            settles=settles,
            sign=sign,
            affine=True,
            warning_limits=lambda w: (middle - w * unit if both else None, middle + w * unit),
            display=lambda track: as_level(track, "EWMA"),
        )

    def search(self, name: str, arl0: Value, process: Process) -> Search:
        if name == "lam":
            return Search(0.25, 0.002, 1.0)
        if name == "limit":
            start = 0.0 if self.head_start is None else self.head_start
            return Search(2.7, jnp.maximum(jnp.abs(start), 1e-9), jnp.inf)
        if name == "head_start":
            # A two-sided chart is symmetric in it; a one-sided one may start behind the centre.
            high = jnp.inf if self.limit is None else self.limit
            low = -high if self.barrier is None else jnp.maximum(self.barrier, -high)
            return Search(1.0, 0.0 if self.sided == "two" else low, high)
        return super().search(name, arl0, process)
