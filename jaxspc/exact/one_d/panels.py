"""The panels of a collocation end at the kinks of the solution.

The ARL as a function of the statistic has a kink wherever a special observation (the density's
edge, a Shewhart limit, a corner of the update) carries the statistic exactly to a limit, or to
another kink. Each such step makes the kink smoother, by an order that belongs to the observation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Bool, Real
from jaxspc.exact.chain import vector
from jaxspc.exact.one_d.line import Line
from jaxspc.exact.structure import may_be_flat
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.crossing import crossing

MOST_GENERATIONS = 24
# Towards a floor that only bounds the range, panels widen beyond this many kernel widths.
EVEN_WIDTHS = 12


def landing_slack(low: Real, high: Real) -> Array:
    """Return how far a limit is moved out, so that a point mass on it does not signal."""
    return precision(1e-10, 1e-5) * lax.stop_gradient(jnp.asarray(high - low))


class KinkSources(NamedTuple):
    """The special observations: `at(statistics)` has a row for each, and `orders` an entry."""

    at: Callable[[Array], Array]
    orders: Array


class Panels(NamedTuple):
    """A chart's range, the spread of one step, and the observations that leave kinks."""

    line: Line
    width: Real
    special: KinkSources

    @property
    def is_open(self) -> bool:
        return self.line.chart.barrier is None and self.line.chart.lower is None

    def _evened(self, y: Array, top: Real) -> Array:
        """Return `y` in a coordinate in which panels should be equally wide."""
        scale = EVEN_WIDTHS * lax.stop_gradient(self.width)
        return scale * jnp.arcsinh((y - top) / scale) if self.is_open else y

    def _restored(self, even: Array, top: Real) -> Real:
        scale = EVEN_WIDTHS * lax.stop_gradient(self.width)
        return top + scale * jnp.sinh(even / scale) if self.is_open else even

    def _seeds(self, sample: Real | None) -> tuple[Array, np.ndarray]:
        """Return the places from which kinks descend, and their orders, which are 0 at a jump."""
        chart, (low, high) = self.line.chart, self.line.span(sample)
        jumps = vector([None if chart.lower is None else low, high, *self.line.warning_range()])
        bends = vector([chart.barrier if chart.lower is None else None, *chart.kinks])
        return jnp.concatenate([jumps, bends]), np.repeat([0.0, 1.0], [len(jumps), len(bends)])

    def _landing(self, y: Array) -> Array:
        """Move each row of statistics by its own special observation."""
        own = jnp.moveaxis(jnp.diagonal(self.special.at(y)), -1, 0)
        return jnp.asarray(self.line.chart.update(y, own))

    def kinks(self, sample: Real | None, count: int) -> Array:
        """Return the `count` sharpest kinks, the chart's own first, padded with the upper limit."""
        line, rows = self.line, len(self.special.orders)
        chart, fixed = line.chart, line.corners()
        is_affine = chart.is_linear
        generations = count if may_be_flat(chart) else min(count, MOST_GENERATIONS)
        generations = generations if rows else 1

        def earlier(done: Array, kept: tuple[Array, Array]) -> tuple[Array, Array]:
            now = None if sample is None else sample + generations - 1 - done
            seeds, own = self._seeds(None if now is None else now + 1)
            (low, high), targets = line.span(now), jnp.concatenate([seeds, kept[0]])
            column = jnp.zeros((rows, 1 if is_affine else len(targets)))
            places = crossing(self._landing, targets, column + low, column + high, is_affine)[0]
            orders = jnp.concatenate([own, jnp.maximum(kept[1], 0)]) + self.special.orders[:, None]
            places = jnp.concatenate([fixed, places.ravel()])
            orders = jnp.concatenate([jnp.full(len(fixed), -1.0), orders.ravel()])
            near = precision(1e-8, 1e-5) * (high - low)
            if may_be_flat(chart):
                # The ARL may jump just beside a point mass, which then needs a panel of its own.
                near = landing_slack(low, high) / 4
            return _sharpest(places, orders, (low, high), near, count)

        start = jnp.zeros(count), jnp.full(count, jnp.inf, float)
        return lax.fori_loop(0, generations, earlier, start)[0]

    def edges(self, sample: Real | None, panels: int, coarse: Bool) -> Array:
        """Return the panels' ends: kinks for most, and others that part the widest stretches."""
        low, high = (vector([end]) for end in self.line.span(sample))
        count = max(panels - 1 - panels // 4, len(self.line.corners()))
        kinks = self.kinks(sample, count)
        if may_be_flat(self.line.chart):
            # No node may see a jump that was left out. The coarse chain leaves out two more, and
            # so agrees only if the last that were kept no longer matter.
            is_last = np.arange(count) >= max(count - 2, len(self.line.corners()))
            kinks = jnp.where(coarse & is_last, high, kinks)
        breaks = jnp.concatenate([low, jnp.sort(kinks), high])
        even, is_used = self._evened(breaks, high), breaks[:-1] < high
        widths = jnp.diff(even)
        excess = jnp.maximum(widths - widths.sum() / panels, 1e-9 * widths)
        before = np.tri(count + 2, count + 1, -1)
        spare = (panels - is_used.sum()) * (before @ excess) / excess.sum()
        firsts, slots = before @ is_used + jnp.round(spare), np.arange(panels)
        stretch = jnp.sum(firsts[1:, None] <= slots, axis=0)
        share = lax.stop_gradient((slots - firsts[stretch]) / jnp.diff(firsts)[stretch])
        inner = self._restored(even[stretch] + share * widths[stretch], high)
        return jnp.concatenate([jnp.where(share == 0, breaks[stretch], inner), high])

    def widths(self) -> Real:
        """Return the length of the range, in kernel widths."""
        low, high = self.line.span()
        return jnp.diff(self._evened(vector([low, high]), high))[0] / self.width

    def sharp_kinks(self, order: float) -> Real:
        """Estimate how many kinks have at most this order, taking each step to be affine."""
        (low, high), (seeds, own) = self.line.span(), self._seeds(None)
        middle, steps = vector([(low + high) / 2]), np.arange(1.0, 13)[:, None, None]
        moved, memory = jax.jvp(
            lambda y: self.line.chart.update(y, self.special.at(y)), (middle,), (jnp.ones(1),)
        )
        offset, kept, is_sum = moved - memory * middle, memory**steps, jnp.abs(memory - 1) < 1e-6
        gathered = jnp.where(is_sum, steps, (1 - kept) / (1 - memory))
        if self.line.chart.cut is not None:
            # The Shewhart limit's first kinks are carried on by the density's edge.
            first = (seeds - offset[-1:, 0]) / memory[-1:, 0]
            first = jnp.where((first > low) & (first < high), first, jnp.nan)
            seeds, own = jnp.concatenate([seeds, first]), np.r_[own, own + 1]
        places = (seeds - offset * gathered) / kept
        margin = 1e-6 * (high - low)
        matters = own + steps * self.special.orders[:, None] <= order
        inside = (places > low + margin) & (places < high - margin)
        return jnp.sum(jnp.where(inside & matters, 1.0, 0.0))


def _sharpest(
    places: Array, orders: Array, span: tuple[Real, Real], near: Real, count: int
) -> tuple[Array, Array]:
    """Return the `count` places in the span that have the least orders, and those orders.

    Places within `near` of one another count as one.
    """
    index, (low, high) = np.arange(len(places)), span
    usable = (places > low + near) & (places < high - near) & (orders < jnp.inf)
    is_tied = (orders[:, None] == orders) & (index[:, None] < index)
    precedes = (orders[:, None] < orders) | is_tied
    repeats = precedes & usable[:, None] & (jnp.abs(places[:, None] - places) <= near)
    usable = usable & ~repeats.any(axis=0)
    rank = jnp.where(usable, jnp.sum(precedes & usable[:, None], axis=0), count)
    blank = jnp.stack([jnp.full(count, high, float), jnp.full(count, jnp.inf, float)])
    chosen = blank.at[:, rank].set(jnp.stack([places, orders]), mode="drop")
    return chosen[0], lax.stop_gradient(chosen[1])
