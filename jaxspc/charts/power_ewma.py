"""The EWMA of a power, such as the standard deviation S of a sample whose variance is given."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.transformed_ewma import TransformedEwma
from jaxspc.core import Real, parameter


class PowerEwma(TransformedEwma):
    """This EWMA smooths a power of the observations, such as S of sample variances S².

    Definition:
        Y_n = (1 - lam) Y_(n-1) + lam x_n^power,  Y_0 = start
        signal if Y_n < lower or Y_n > upper

    A one-sided chart is reflected at the other of its two bounds, and an upper one with `lower=0`
    never is. With `lam=1` it is the S chart, and with `power=1` an EWMA of S² itself.

    Source:
        Ng and Case (1989).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.PowerEwma(0.1, 0, 1.14, sided="upper")
        >>> print(f"{spc.arl(chart, spc.SampleVariance(4)):.1f}")
        398.8
    """

    start: Real = parameter(default=1.0, kw_only=True)
    power: Real = parameter(default=0.5, above=0, kw_only=True)

    formula: ClassVar[str] = "a power"

    def transformed(self, x: Real) -> Real:
        # The exact methods can tell from this form, unlike from a power, that it is monotone.
        return jnp.exp(self.power * jnp.log(x))

    def gain(self, x: Real) -> Real:
        return self.power * x ** (self.power - 1)
