"""Draws of several numbers. A vector's length is the shape of an array, so it becomes static."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart, processes_in
from jaxspc.charts.radial import MultivariateChart
from jaxspc.core import Value, is_traced, option
from jaxspc.processes import MultivariateNormal, Source
from jaxspc.simulation import variates
from jaxspc.simulation.random import Streams

# Room for a dimension that is traced.
TRACED_LENGTH = 32


class SizedNormal(MultivariateNormal):
    """Its vectors are filled up with zeros to the length `room`."""

    room: int = option(default=1)

    def length(self) -> int:
        return self.room


def with_lengths(chart: Chart, source: Source) -> Source:
    """The source, ready to be drawn from inside a compiled program."""
    vectors = [one for one in processes_in(source) if type(one) is MultivariateNormal]
    if not vectors:
        return source
    dimensions = [one.dimension for one in vectors]
    # Zeros at the end of a vector change no length, but a user's chart may count them.
    if not isinstance(getattr(chart, "chart", chart), MultivariateChart):
        room = max(one.length() for one in vectors)
    else:
        room = TRACED_LENGTH if is_traced(dimensions) else int(max(map(np.max, dimensions)))

    def sized(node: Any) -> Any:
        if type(node) is not MultivariateNormal:
            return node
        return SizedNormal(room=room).with_fields(dimension=node.dimension, shift=node.shift)

    return jax.tree.map(sized, source, is_leaf=lambda node: type(node) is MultivariateNormal)


def draw_vector(process: Any, streams: Streams, sample: Value) -> Array:
    place = np.arange(process.length())[:, None]
    z = variates.normal_quantile(streams.uniform(sample, place))
    x = jnp.where(place < process.dimension, z, 0.0) + (place == 0) * process.shift
    return jnp.where(process.dimension <= len(place), x, jnp.nan)
