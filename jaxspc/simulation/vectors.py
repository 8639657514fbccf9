"""Draws normal vectors. Their length is the shape of an array, so it is made static first."""

from __future__ import annotations

from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.core import Integer, is_traced, option
from jaxspc.processes import MultivariateNormal, ObservationKind, Source
from jaxspc.simulation import variates
from jaxspc.simulation.random import Streams

# The largest dimension that may be traced.
TRACED_LENGTH = 32


class SizedNormal(MultivariateNormal):
    """This is a multivariate normal whose vectors are padded with zeros to a static length."""

    padded_length: int = option(default=1)

    def length(self) -> int:
        return self.padded_length


def _needs_length(node: object) -> TypeGuard[MultivariateNormal]:
    # A subclass may draw differently, and `SizedNormal` would lose its methods.
    return type(node) is MultivariateNormal


def with_lengths(chart: Chart, source: Source) -> Source:
    """Return the source with each multivariate normal replaced by a `SizedNormal`."""
    vectors = [one for one in source.component_processes() if _needs_length(one)]
    if not vectors:
        return source
    dimensions = [one.dimension for one in vectors]
    # Zeros at the end of a vector change no length, but a user's chart may count them.
    if chart.unwrapped().observation_kind is not ObservationKind.VECTOR:
        padded_length = max(one.length() for one in vectors)
    else:
        padded_length = (
            TRACED_LENGTH if is_traced(dimensions) else int(max(map(np.max, dimensions)))
        )

    def sized(node: object) -> object:
        if not _needs_length(node):
            return node
        return SizedNormal(padded_length=padded_length).with_fields(
            dimension=node.dimension, shift=node.shift
        )

    return jax.tree.map(sized, source, is_leaf=_needs_length)


def draw_vector(process: MultivariateNormal, streams: Streams, sample: Integer) -> Array:
    """Draw one vector a lane; NaN if a traced dimension exceeds the static length."""
    place = np.arange(process.length())[:, None]
    z = variates.normal_quantile(streams.uniform(sample, place))
    x = jnp.where(place < process.dimension, z, 0.0) + (place == 0) * process.shift
    return jnp.where(process.dimension <= len(place), x, jnp.nan)
