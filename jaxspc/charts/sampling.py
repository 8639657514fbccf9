"""This module defines the rule by which a chart's statistic sets the time until the next sample."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspc.core import Bool, Integer, Real


class Sampling(NamedTuple):
    """The `long` interval follows a statistic inside `warning`, and `short` follows any other.

    This is all that the rest of the package knows of variable sampling intervals.
    """

    warning: Real
    long: Real
    short: Real
    starts_long: bool

    @property
    def first(self) -> Real:
        """The interval before the first sample."""
        return self.long if self.starts_long else self.short

    def interval_after(self, is_inside: Bool) -> Array:
        """Return the interval that follows a statistic inside, or outside, the warning limit."""
        return jnp.where(is_inside, self.long, self.short)

    def time_of(self, sample: Integer, inside: Integer) -> Real:
        """Return the time of a sample, if `inside` of the earlier ones were inside the limit."""
        return self.first + (inside * self.long + (sample - 1 - inside) * self.short)
