"""This module defines the exponentially weighted moving average."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import jax.numpy as jnp
from jax import lax

from jaxspc.charts.base import Search, Standardising, sided_option
from jaxspc.charts.dynamics import Recursion, as_level
from jaxspc.core import Real, Rule, absolute, option, parameter
from jaxspc.processes import Process

LIMITS = ("asymptotic", "exact", "fir", "both", "steiner", "stationary")
STEINER_RATE = (-2 / math.log10(0.5) - 1) / 19
# An early limit is taken to have settled within exp(-27), about 1e-12, of its asymptote.
SETTLED_EXPONENT = 27.0


class Ewma(Standardising):
    """The EWMA chart watches an exponentially weighted moving average.

    Definition:
        Y_n = (1 - lam) Y_(n-1) + lam (x_n - center)
        signal if abs(Y_n) > limit * scale * sqrt(lam / (2 - lam))

    `limit`, `head_start` and `barrier` count asymptotic standard deviations of Y, which starts at
    the head start. A lower chart mirrors an upper one. A one-sided chart reflects at any `barrier`
    (0 is the centre).

    `limits` chooses how the first samples are treated. With `m = (1 - lam)^n`, the limit at
    sample n is:

    - "asymptotic": `limit`.
    - "exact": `limit * sqrt(1 - m^2)`.
    - "fir": `limit - head_start * m`, from the centre: a head start towards both limits at once.
      Half the limit is usual.
    - "both": the exact limit, less `head_start * m`.
    - "steiner": the exact limit times `1 - 0.5^(1 + a (n - 1))`; a makes that 0.99 at sample 20.
    - "stationary": `limit`. The first observation has the weight `sqrt(lam / (2 - lam))`, which
      gives the statistic its asymptotic variance at once.

    Source:
        Roberts (1959). Knoth (2005) compares the early limits, among them those of
        Lucas and Saccucci (1990) and Steiner (1999).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.Ewma(0.5, 3.071, head_start=1.5355, limits="fir")
        >>> round(float(spc.arl(chart, 0.5)), 2)
        85.89
    """

    lam: Real = parameter(above=0, at_most=1)
    limit: Real = parameter(above=0)
    sided: str = sided_option("two")
    head_start: Real = parameter(default=0.0, kw_only=True)
    barrier: Real | None = parameter(at_most=0, optional=True, kw_only=True)
    limits: str = option(default="asymptotic", choices=LIMITS)

    def rules(self) -> Iterator[Rule]:
        if self.barrier is not None and self.sided == "two":
            raise ValueError("Ewma.barrier needs sided='upper' or 'lower', got sided='two'")
        if self.head_start is None:
            return
        if self.barrier is not None:
            yield Rule("head_start", "at least the barrier", self.head_start >= self.barrier)
        if self.limit is not None:
            yield Rule("head_start", "within the limit", absolute(self.head_start) <= self.limit)
        if self.limits in ("fir", "both"):
            yield Rule(
                "head_start", f"at least 0 with limits={self.limits!r}", self.head_start >= 0
            )
        if self.limits == "both" and self.limit is not None and self.lam is not None:
            first_offset = self.head_start * (1 - self.lam)
            is_open = first_offset**2 < self.limit**2 * self._first_variance()
            yield Rule("head_start", "small enough to leave the first limit above 0", is_open)

    def _first_variance(self) -> Real:
        """Return the variance of the first statistic, as a share of the asymptotic one."""
        return self.lam * (2 - self.lam)

    def _settles(self) -> Real | None:
        """Return the sample from which the limits are constant, or None if they always are."""
        if self.limits in ("asymptotic", "stationary"):
            return None
        decay = -jnp.log1p(-lax.stop_gradient(jnp.asarray(self.lam)))
        decay = decay if self.limits in ("fir", "both") else 2 * decay
        if self.limits == "steiner":
            decay = jnp.minimum(decay, STEINER_RATE * math.log(2))
        # At lam = 1 the first limit is on its asymptote too, but its second derivative is not.
        return jnp.maximum(jnp.ceil(SETTLED_EXPONENT / decay) + 1, 2)

    def _early_limit(self, sample: Real) -> Real:
        """Return the limit at a sample, in asymptotic standard deviations."""

        def memory(power: int) -> Real:
            return jnp.power(1 - self.lam, power * jnp.asarray(sample).astype(int))

        limit = self.limit if self.limits == "fir" else self.limit * jnp.sqrt(1 - memory(2))
        if self.limits == "steiner":
            return limit * (1 - 0.5 ** (1 + STEINER_RATE * (sample - 1)))
        return limit if self.limits == "exact" else limit - self.head_start * memory(1)

    def recursion(self) -> Recursion:
        sign = -1 if self.sided == "lower" else 1
        lam, is_two_sided = self.lam, self.sided == "two"
        center, scale = self.standard()
        weight = jnp.sqrt(lam / (2 - lam))
        middle, unit, settles = sign * center, scale * weight, self._settles()
        start = middle if self.limits in ("fir", "both") else middle + self.head_start * unit

        def limit(side: int) -> Real | Callable[[Real], Real]:
            if settles is None:
                return middle + side * self.limit * unit
            return lambda sample: middle + side * self._early_limit(sample) * unit

        def warning_limits(width: Real) -> tuple[Real | None, Real]:
            return middle - width * unit if is_two_sided else None, middle + width * unit

        def stationary(z: Real) -> Real:
            return middle + (1 - lam) * (start - middle) + weight * (z - middle)

        return Recursion(
            lambda average, z: (1 - lam) * average + lam * z,
            lower=limit(-1) if is_two_sided else None,
            upper=limit(1),
            start=start,
            first=stationary if self.limits == "stationary" else None,
            barrier=None if self.barrier is None else middle + self.barrier * unit,
            settles=settles,
            sign=sign,
            affine=True,
            warning_limits=warning_limits,
            display=lambda track: as_level(track, "EWMA"),
        )

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        if name == "lam":
            return Search(0.25, 0.002, 1.0)
        if name == "limit":
            start = 0.0 if self.head_start is None else self.head_start
            if self.limits == "both" and self.lam is not None:
                room = (1 + 1e-9) * (1 - self.lam) / jnp.sqrt(self._first_variance())
                start = start * jnp.maximum(room, 1.0)
            return Search(2.7, jnp.maximum(jnp.abs(start), 1e-9), jnp.inf)
        if name == "head_start":
            # A two-sided chart is symmetric in it; a one-sided one may start behind the centre.
            high = jnp.inf if self.limit is None else self.limit
            low = -high if self.barrier is None else jnp.maximum(self.barrier, -high)
            if self.limits == "both" and self.lam is not None:
                room = (1 - 1e-9) * jnp.sqrt(self._first_variance()) / (1 - jnp.asarray(self.lam))
                high = high * jnp.minimum(room, 1.0)
            is_symmetric = self.sided == "two" or self.limits in ("fir", "both")
            return Search(1.0, 0.0 if is_symmetric else low, high)
        return super().search(name, arl0, process)
