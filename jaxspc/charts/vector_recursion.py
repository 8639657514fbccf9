"""A chart whose state is several numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.dynamics import Dynamics, Recursion, Setting, Track, span_of
from jaxspc.charts.one_run import for_one_run, over_runs
from jaxspc.core import Bool, Real
from jaxspc.core.provenance import built_in
from jaxspc.numerics.ties import tie_slack


def _entries(value: Setting, name: str) -> tuple[Setting, ...]:
    if isinstance(value, Sequence) or jnp.ndim(value):
        return tuple(value)
    raise ValueError(f"a VectorRecursion's {name} needs one entry a coordinate, got {value!r}")


@built_in
@dataclass(frozen=True)
class VectorRecursion(Dynamics[tuple[Real, ...]]):
    """What a chart with a state of any length does with an observation.

    Definition:
        Y_n = update(max(Y_(n-1), barrier), x_n),  Y_0 = start
        signal if Y_(n,j) < lower_j or Y_(n,j) > upper_j for some j

    Args:
        update: the next state from the last, a tuple, and an observation, all of one run.
        start: the state before the first sample.
        lower, upper: the chart signals when a coordinate is strictly outside its limits. Each has
            one entry a coordinate, None for none.
        barrier: likewise; a coordinate is raised to it before each update.
        corners: from the state, the observations at which `update` has a corner.

    Source:
        The general form of Fu and Hu (1997), for several coordinates.

    Example:
        A double EWMA, which signals on its second coordinate.

        >>> import jaxspc as spc
        >>> class DoubleEwma(spc.Chart):
        ...     lam: float = spc.parameter(above=0, at_most=1)
        ...     h: float = spc.parameter(above=0)
        ...
        ...     def recursion(self):
        ...         def update(state, x):
        ...             once = (1 - self.lam) * state[0] + self.lam * x
        ...             return once, (1 - self.lam) * state[1] + self.lam * once
        ...
        ...         limits = {"lower": (None, -self.h), "upper": (None, self.h)}
        ...         return spc.VectorRecursion(update, start=(0.0, 0.0), **limits)
        >>> round(float(spc.simulate(DoubleEwma(0.2, 0.6), 3.0, key=0, runs=1000).mean))
        4
    """

    update: Callable[[tuple[Real, ...], Real], Sequence[Real]]
    start: tuple[Real, ...]
    _: KW_ONLY
    lower: Setting = None
    upper: Setting = None
    barrier: Setting = None
    corners: Callable[[tuple[Real, ...]], Sequence[Real]] | None = None

    sign: ClassVar[int] = 1

    def __post_init__(self) -> None:
        held = self.__dict__
        held["update"] = for_one_run(self.update)
        held["start"] = _entries(self.start, "start")
        size = len(self.start)
        for name in ("lower", "upper", "barrier"):
            held[name] = (None,) * size if held[name] is None else _entries(held[name], name)
            if len(held[name]) != size:
                raise ValueError(
                    f"a VectorRecursion's {name} needs {size} entries, as start has, with None "
                    f"for none; got {len(held[name])}"
                )
        if not self.watched():
            raise ValueError("a VectorRecursion needs a lower or an upper limit, got neither")

    def watched(self) -> list[int]:
        """Return the coordinates that have a limit."""
        limits = enumerate(zip(self.lower, self.upper, strict=True))
        return [index for index, (low, high) in limits if low is not None or high is not None]

    def scalar(self) -> Recursion:
        """Return a chart of one coordinate as a `Recursion`."""
        corners = self.corners
        return Recursion(
            lambda y, x: self.update((y,), x)[0],
            lower=self.lower[0],
            upper=self.upper[0],
            start=self.start[0],
            barrier=self.barrier[0],
            corners=None if corners is None else lambda y: corners((y,)),
        )

    def reflect(self, state: tuple[Real, ...]) -> tuple[Real, ...]:
        return tuple(
            value if barrier is None else jnp.where(value >= barrier, value, barrier)
            for value, barrier in zip(state, self.barrier, strict=True)
        )

    def initial(self) -> tuple[Real, ...]:
        return tuple(1.0 * value for value in self.start)

    def step(self, state: tuple[Real, ...], x: Real, sample: Real | None) -> tuple[Real, ...]:
        """Return the next state. It is reflected only when used, so that it is smooth in `x`."""
        moved = over_runs(self.update, state)(self.reflect(state), x)
        if not isinstance(moved, Sequence) or len(moved) != len(state):
            got = len(moved) if isinstance(moved, Sequence) else "one array"
            raise ValueError(f"update must return a tuple of {len(state)} coordinates, got {got}")
        return tuple(jnp.broadcast_arrays(*(jnp.asarray(v, float) for v in moved), *state))[
            : len(state)
        ]

    def _tie_slack(self, index: int) -> Real:
        lower, upper = self.lower[index], self.upper[index]
        span = span_of(lower, upper, self.start[index], self.barrier[index])
        return tie_slack(span, lower if upper is None else upper)

    def tracks(self, state: tuple[Real, ...], sample: Real | None) -> tuple[Track, ...]:
        values, watched = self.reflect(state), self.watched()
        names = ["statistic"] if len(watched) == 1 else [f"statistic {i + 1}" for i in watched]
        return tuple(
            Track(name, values[i], self.lower[i], self.upper[i], slack=self._tie_slack(i))
            for name, i in zip(names, watched, strict=True)
        )

    def inside_warning(self, state: tuple[Real, ...], warning: Real) -> Bool:
        inside: Bool = True
        for index, track in zip(self.watched(), self.tracks(state, None), strict=True):
            edge = warning - track.tie_slack()
            inside = inside & (True if track.upper is None else state[index] < edge)
            inside = inside & (True if track.lower is None else state[index] > -edge)
        return inside
