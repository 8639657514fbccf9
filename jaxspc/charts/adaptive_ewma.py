"""This module defines the adaptive EWMA with Huber's score."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.base import Search, Standardising
from jaxspc.charts.dynamics import Recursion, as_level
from jaxspc.core import Real, parameter
from jaxspc.processes import Process


class AdaptiveEwma(Standardising):
    """The adaptive EWMA smooths small forecast errors, and follows large ones at once.

    Definition:
        e_n = (x_n - center) / scale - Z_(n-1)
        Z_n = Z_(n-1) + e_n - (1 - lam) clip(e_n, -k, k),  Z_0 = 0
        signal if abs(Z_n) > h

    `k` and `h` count standard deviations of one observation. A large `k` gives the EWMA, and 0 the
    Shewhart chart.

    Source:
        Capizzi and Masarotto (2003).

    Example:
        >>> import jaxspc as spc
        >>> round(float(spc.arl(spc.AdaptiveEwma(0.1, 3, 0.6845), 1.0)), 3)
        10.969
    """

    lam: Real = parameter(above=0, at_most=1)
    k: Real = parameter(at_least=0)
    h: Real = parameter(above=0)

    sided: ClassVar[str] = "two"

    def recursion(self) -> Recursion:
        center, scale = self.standard()
        k, h = self.k * scale, self.h * scale
        return Recursion(
            lambda average, x: x - (1 - self.lam) * jnp.clip(x - average, -k, k),
            lower=center - h,
            upper=center + h,
            start=center,
            corners=lambda average: (average - k, average + k),
            warning_limits=lambda w: (center - w * scale, center + w * scale),
            display=lambda track: as_level(track, "adaptive EWMA"),
        )

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        if name == "lam":
            return Search(0.15, 0.01, 1.0)
        if name == "k":
            # Beyond this the chart is an EWMA, and the ARL levels off.
            return Search(3.0, 0.0, 8.0)
        if name == "h":
            lam = 0.15 if self.lam is None else self.lam
            beyond = 0.0 if self.k is None else (1 - lam) * jnp.maximum(3 - self.k, 0.0)
            return Search(2.8 * jnp.sqrt(lam / (2 - lam)) + 0.7 * beyond, 1e-9, jnp.inf)
        return super().search(name, arl0, process)
