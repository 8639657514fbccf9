"""The EWMA of a logarithm, for sample variances and other positive data."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.transformed_ewma import TransformedEwma
from jaxspc.nouns import Value


class LogEwma(TransformedEwma):
    """`Y = (1 - lam) Y + lam ln x` from `start`: the chart of ln S² (Crowder and Hamilton, 1992).

    It signals outside `lower` and `upper`, which are logarithms like `start`. A one-sided chart is
    reflected at the other of the two.

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.LogEwma(0.05, 0, 0.136, sided="upper")
        >>> round(float(spc.arl(chart, spc.SampleVariance(4))), 2)
        202.08
    """

    formula: ClassVar[str] = "ln x"

    def transformed(self, x: Value) -> Value:
        return jnp.log(x)

    def gain(self, x: Value) -> Value:
        return 1 / x
