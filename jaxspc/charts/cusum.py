"""This module defines Page's tabular CUSUM."""

from __future__ import annotations

from collections.abc import Iterator

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Search, sided_option
from jaxspc.charts.dynamics import Dynamics, Recursion, by_side, side_name
from jaxspc.charts.siegmund import approximate_h
from jaxspc.core import Real, Rule, parameter
from jaxspc.processes import Process


def cumulative_sum(
    reference: Real, h: Real, sign: int, start: Real = 0.0, cut: Real | None = None
) -> Recursion:
    """Return the recursion of one side of a CUSUM.

    A negative sum is kept for one step, so that a warning limit can be compared with it.
    """
    return Recursion(
        lambda total, z: total + (z - reference),
        upper=h,
        start=start,
        barrier=0.0,
        sign=sign,
        affine=True,
        reference=reference,
        cut=cut,
        display=lambda track: track._replace(name=side_name(sign), kind="sum"),
    )


def search_h(k: Real, arl0: Real, sided: str, process: Process, center: Real = 0.0) -> Search:
    """Return a search for h from Siegmund's approximation, in the process's units."""
    mean, sd = process.moments()
    offset = {"upper": mean - center, "lower": center - mean, "two": 0.0}[sided]
    guess = approximate_h((k - offset) / sd, 2 * arl0 if sided == "two" else arl0, steps=2)
    return Search(sd * jnp.maximum(guess, 0.05), 1e-9 * sd, jnp.inf)


def search_center(sided: str, process: Process) -> Search:
    """Return a search for the centre. Of a two-sided chart's two solutions it finds the upper."""
    mean, sd = process.moments()
    return Search(mean + 0.2 * sd, mean if sided == "two" else mean - 40 * sd, mean + 40 * sd)


class Cusum(Chart):
    """The tabular CUSUM is the quickest chart for a shift of `2 k`.

    Definition:
        U_n = max(0, U_(n-1) + (x_n - center) - k)
        D_n = max(0, D_(n-1) - (x_n - center) - k)

    Both sums start at `head_start`. An "upper" chart signals when U is above `h`, a "lower" one
    when D is, and a "two"-sided one when either is. All fields are in the observations' units.

    Source:
        Page (1954); the head start is from Lucas and Crosier (1982).

    Example:
        >>> import jaxspc as spc
        >>> print(spc.arl(spc.Cusum(k=0.5, h=4), [0, 0.5, 1]).round(2))
        [335.37  26.68   8.38]
    """

    k: Real = parameter(at_least=0, units="distance")
    h: Real = parameter(above=0, units="distance")
    sided: str = sided_option("upper")
    head_start: Real = parameter(default=0.0, at_least=0, kw_only=True, units="distance")
    center: Real = parameter(default=0.0, kw_only=True, units="level")

    def rules(self) -> Iterator[Rule]:
        if self.h is not None and self.head_start is not None:
            yield Rule("head_start", "at most h", self.head_start <= self.h)

    def recursion(self) -> Dynamics:
        return by_side(
            self.sided,
            lambda sign: cumulative_sum(self.k + sign * self.center, self.h, sign, self.head_start),
        )

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        mean, sd = process.moments()
        center = mean if self.center is None else self.center
        if name == "center":
            return search_center(self.sided, process)
        if name == "h":
            found = search_h(
                sd / 2 if self.k is None else self.k, arl0, self.sided, process, center
            )
            start = 0.0 if self.head_start is None else self.head_start
            return found._replace(low=jnp.maximum(found.low, start))
        if name == "head_start":
            return Search(0.5 * sd, 0.0, jnp.inf if self.h is None else self.h)
        offset = {"upper": mean - center, "lower": center - mean, "two": 0.0}[self.sided]
        if name == "k":
            return Search(jnp.maximum(offset, 0.0) + 0.6 * sd, 0.0, jnp.inf)
        return super().search(name, arl0, process)
