"""These classes state how a chart's statistic moves, for analysis, simulation and monitoring."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.charts.one_run import OneRun, for_one_run, over_runs
from jaxspc.core import Bool, Real, absolute
from jaxspc.core.provenance import built_in
from jaxspc.numerics.roots import invert_anywhere
from jaxspc.numerics.ties import SUM_TERMS, tie_slack

State = TypeVar("State")
Side = TypeVar("Side", bound="Dynamics")

# A number, or None where a chart has none. A limit may also be a function of the sample number.
# Each algorithm is chosen by which are present, and a type checker cannot follow that choice.
Setting: TypeAlias = Any
# One number or several, as the chart's `observation_kind` says.
Observation: TypeAlias = Any


def span_of(
    lower: Setting, upper: Setting, start: Real, barrier: Setting, centred: bool = False
) -> Real:
    """Return how far a statistic moves to reach a limit. A `centred` start is a usual value."""
    if lower is not None and upper is not None:
        return (upper - lower) / 2
    limit = lower if upper is None else upper
    if barrier is not None or centred:
        return abs(limit - (start if barrier is None else barrier))
    # The start may stand for minus infinity.
    return jnp.minimum(abs(limit - start), abs(limit))


class Track(NamedTuple):
    """One plotted statistic; the chart signals when it is strictly outside its limits.

    A track with `sign` -1 is mirrored: it rises as the observations fall. Its `kind` gives its
    units: a "level" is in those of the observations, a "sum" in those of a difference between
    observations, a "score" has none, and a "rule" is a count that is not drawn. Within `slack`
    of a limit the statistic is on it; by default the slack is that of the limits' own rounding.
    """

    name: str
    value: Real
    lower: Setting
    upper: Setting
    sign: int = 1
    kind: Literal["level", "sum", "score", "rule"] = "score"
    slack: Real | None = None

    def tie_slack(self) -> Real:
        if self.slack is not None:
            return self.slack
        if self.lower is None or self.upper is None:
            return tie_slack(self.lower if self.upper is None else self.upper)
        return tie_slack((self.upper - self.lower) / 2, abs(self.upper) + abs(self.lower))

    def signals(self) -> tuple[Bool, Bool]:
        """Return whether this track signals an increase, and whether a decrease."""
        slack = self.tie_slack()
        above: Bool = jnp.zeros(jnp.shape(self.value), bool)
        below = above
        if self.upper is not None:
            above = self.value > self.upper + slack
        if self.lower is not None:
            below = self.value < self.lower - slack
        return (above, below) if self.sign > 0 else (below, above)


class Dynamics(Generic[State]):
    """A chart's state and its step. All methods work elementwise; samples count from 1."""

    # Whether `step` takes pairs of an observation and a uniform random number.
    takes_uniform: ClassVar[bool] = False
    # Whether the state has the shape of a vector observation, which `initial` cannot know.
    state_is_vector: ClassVar[bool] = False

    def initial(self) -> State:
        """Return the state before the first sample: a pytree of numbers."""
        raise NotImplementedError

    def step(self, state: State, x: Observation, sample: Real) -> State:
        """Return the state after observation `x`."""
        raise NotImplementedError

    def tracks(self, state: State, sample: Real) -> tuple[Track, ...]:
        raise NotImplementedError

    def inside_warning(self, state: State, warning: Real) -> Bool:
        """Return whether the statistic is strictly inside a warning limit."""
        raise NotImplementedError

    def signals(self, state: State, sample: Real) -> tuple[Bool, Bool]:
        """Return whether the chart signals an increase, and whether a decrease."""
        up: Bool = False
        down: Bool = False
        for track in self.tracks(state, sample):
            above, below = track.signals()
            up, down = up | above, down | below
        return up, down


class Point(NamedTuple):
    """The state of a `Recursion`: its statistic, and the observation that moved it there."""

    statistic: Real
    observation: Real


@built_in
@dataclass(frozen=True)
class Recursion(Dynamics[Point]):
    """What a chart of one variable does with an observation.

    Definition:
        Y_n = update(max(Y_(n-1), barrier), sign * x_n),  Y_0 = start
        signal if Y_n < lower or Y_n > upper

    Args:
        update: the next statistic from the last one and an observation. It is written for one
            run, and may rise, fall or turn with the observation.
        lower, upper: the chart signals strictly outside these. Each is None, a number, or a
            function of the sample number, which needs `settles`.
        start: the statistic before the first sample.
        barrier: a reflecting barrier from below.
        corners: a function of the statistic that gives the observations at which `update` has a
            corner, a jump or a turn. Most can be read from `update`, and need not be given.
        kinks: values of the statistic at which `update` has a corner.
        settles: the sample from which the limits no longer change.
        first: the first statistic as a function of the first observation, in place of `update`.
        sign: -1 feeds the recursion with -x, which mirrors the chart.

    Its other arguments serve the built-in charts, and may change.

    Source:
        The general form of Fu and Hu (1997), with the barrier of Page (1954).

    Example:
        An EWMA of observations that are clipped at 2.

        >>> import jax.numpy as jnp
        >>> import jaxspc as spc
        >>> chart = spc.Recursion(
        ...     lambda y, x: 0.9 * y + 0.1 * jnp.clip(x, -2, 2),
        ...     lower=-0.6,
        ...     upper=0.6,
        ...     corners=lambda y: (-2, 2),
        ... )
        >>> round(float(chart.move(0.0, 5.0)), 6)
        0.2
    """

    update: Callable[[Real, Real], Real]
    _: KW_ONLY
    lower: Setting = None
    upper: Setting = None
    start: Real = 0.0
    barrier: Setting = None
    corners: Callable[[Real], Real | Sequence[Real]] | None = None
    kinks: tuple[Real, ...] = ()
    settles: Setting = None
    first: Callable[[Real], Real] | None = None
    sign: int = 1

    # The built-in charts say more about themselves, in three ways.
    # First, hints on the form of `update`. With a user's update they are ignored, and
    # `exact.structure` derives them from the code.
    # It is affine in x, and smooth in the statistic but for `kinks`.
    affine: bool = False
    # It is affine, and ignores the statistic.
    memoryless: bool = False
    # It is affine, and is Y + x - reference.
    reference: Setting = None
    # It is affine, and ignores where the statistic is between its two `kinks`.
    plateau: bool = False
    # It is affine, and below this value no longer depends on the statistic, to working precision.
    fades: Setting = None

    # Second, a Shewhart limit on top: an observation above this signals by itself.
    cut: Setting = None

    # Third, the units that users know: the lower and upper warning limits for a chart's
    # `warning`, and the statistic's track as it is shown.
    warning_limits: Callable[[Real], tuple[Setting, Setting]] | None = None
    display: Callable[[Track], Track] | None = None

    # The `update` for which the hints were stated. None vouches for the one given with them.
    hinted_update: Callable[[Real, Real], Real] | None = field(default=None, repr=False)
    # Whether the hints were read from `update` itself, whoever wrote it.
    hints_are_derived: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("a Recursion needs a lower or an upper limit, got neither")
        if (callable(self.lower) or callable(self.upper)) and self.settles is None:
            raise ValueError("limits that vary by sample need settles=, the last that differs")
        if not (self.corners is None or callable(self.corners)):
            raise ValueError(
                "corners must be a function of the statistic, such as lambda y: (y - k, y + k), "
                f"got {self.corners!r}"
            )
        for name in ("update", "first", "lower", "upper"):
            if callable(function := getattr(self, name)):
                object.__setattr__(self, name, for_one_run(function))
        self._drop_stale_hints()

    def _drop_stale_hints(self) -> None:
        """Keep only hints that still hold, since `dataclasses.replace` copies them all."""
        stale: dict[str, bool | None] = {}
        is_replaced = self.hinted_update not in (None, self.update)
        object.__setattr__(self, "hinted_update", self.update)
        if (is_replaced or isinstance(self.update, OneRun)) and not self.hints_are_derived:
            stale = {"affine": False, "memoryless": False, "plateau": False}
            stale |= {"reference": None, "fades": None}
        is_fixed = self.first is None and self.settles is None
        has_zero_barrier = isinstance(self.barrier, int | float) and self.barrier == 0
        starts_below = isinstance(self.start, int | float) and self.start < 0
        if not (is_fixed and has_zero_barrier and self.lower is None) or starts_below:
            stale["reference"] = None
        if not (is_fixed and self.barrier is None and self.cut is None):
            stale["memoryless"] = False
        for name, value in stale.items():
            object.__setattr__(self, name, value)

    @property
    def is_linear(self) -> bool:
        """Whether `update` is affine in the statistic as well as in x."""
        return self.affine and not self.kinks and self.fades is None

    @property
    def is_plain(self) -> bool:
        """Whether a linear `update` is all that moves the statistic, and it alone signals."""
        return self.is_linear and self.cut is None and self.first is None

    def limits(self, sample: Real | None = None) -> tuple[Setting, Setting]:
        """Return the limits at a sample, or the settled ones, with None for no limit."""
        if self.settles is not None:
            sample = self.settles if sample is None else jnp.minimum(sample, self.settles)
        lower, upper = (
            limit(sample) if callable(limit) else limit for limit in (self.lower, self.upper)
        )
        return lower, upper

    def warning_range(self, warning: Real) -> tuple[Setting, Setting]:
        """Return the lower and upper warning limits, with None for a side that has none."""
        if self.warning_limits is not None:
            return self.warning_limits(warning)
        return (None if self.lower is None else -warning, None if self.upper is None else warning)

    def reflect(self, statistic: Real) -> Real:
        """Return the statistic, raised to the barrier if it is below."""
        if self.barrier is None:
            return statistic
        return jnp.where(statistic >= self.barrier, statistic, self.barrier)

    def move(self, statistic: Real, z: Real, is_first: Bool = False) -> Array:
        """Return the next statistic, for an observation `z` already multiplied by `sign`."""
        moved = self.update(self.reflect(statistic), z)
        if self.first is None:
            return jnp.asarray(moved)
        return jnp.where(is_first, self.first(z), moved)

    def corners_at(self, statistic: Real) -> tuple[Real, ...]:
        """Return the values of `z` at which `move` has a corner, in no order."""
        found = () if self.corners is None else self.corners(self.reflect(statistic))
        if isinstance(found, Sequence):
            return tuple(found)
        return tuple(jnp.asarray(found)) if jnp.ndim(found) > jnp.ndim(statistic) else (found,)

    def needed(self, statistic: Real, target: Real, is_first: Bool = False) -> tuple[Array, Array]:
        """Return the `z` that moves the statistic to `target`, and its derivative in `target`."""

        def landing(z: Array) -> Array:
            return jnp.broadcast_arrays(self.move(statistic, z, is_first), z)[0]

        if self.affine:
            zero = jnp.zeros(jnp.shape(statistic))
            offset, gain = jax.jvp(landing, (zero,), (zero + 1,))
            slope = 1 / gain
            return (target - offset) * slope, slope
        return invert_anywhere(landing, target)

    def tie_slack(self, sample: Real | None = None) -> Real:
        """Return how near the statistic must be to a limit or a warning limit to be on it."""
        lower, upper = self.limits(sample)
        limit = lower if upper is None else upper
        centred = self.affine and self.fades is None
        span = span_of(lower, upper, self.start, self.barrier, centred)
        offset = SUM_TERMS * absolute(self.update(0.0, 0.0)) if centred else 0.0
        return tie_slack(span, abs(limit) + offset)

    def initial(self) -> Point:
        return Point(self.start, 0.0)

    def step(self, state: Point, x: Observation, sample: Real) -> Point:
        z = x if self.sign > 0 else -x
        # Unlike `move`, this takes observations of several numbers, on axes before the state's.
        moved = over_runs(self.update, state.statistic)(self.reflect(state.statistic), z)
        if self.first is not None:
            moved = jnp.where(sample == 1, over_runs(self.first, state.statistic)(z), moved)
        return Point(moved, z)

    def tracks(self, state: Point, sample: Real) -> tuple[Track, ...]:
        lower, upper = self.limits(sample)
        track = Track("statistic", self.reflect(state.statistic), lower, upper, self.sign)
        track = self.display(track) if self.display else track
        track = track._replace(slack=self.tie_slack(sample))
        if self.cut is None:
            return (track,)
        return track, observation_track(state.observation, self.cut, self.sign)

    def inside_warning(self, state: Point, warning: Real) -> Bool:
        return self.inside_warning_at(state.statistic, warning)

    def inside_warning_at(self, statistic: Real, warning: Real) -> Bool:
        (low, high), slack = self.warning_range(warning), self.tie_slack()
        return (True if low is None else statistic > low + slack) & (
            True if high is None else statistic < high - slack
        )


@dataclass(frozen=True)
class Pair(Dynamics, Generic[Side]):
    """An upper and a lower chart, run side by side on the same observations."""

    upper: Side
    lower: Side
    # Whether the two are known to have one limit and one start.
    alike: bool = False

    def initial(self) -> tuple:
        return self.upper.initial(), self.lower.initial()

    def step(self, state: tuple, x: Real, sample: Real) -> tuple:
        return self.upper.step(state[0], x, sample), self.lower.step(state[1], x, sample)

    def tracks(self, state: tuple, sample: Real) -> tuple[Track, ...]:
        return self.upper.tracks(state[0], sample) + self.lower.tracks(state[1], sample)

    def inside_warning(self, state: tuple, warning: Real) -> Bool:
        return self.upper.inside_warning(state[0], warning) & self.lower.inside_warning(
            state[1], warning
        )


def by_side(sided: str, one_side: Callable[[int], Dynamics]) -> Dynamics:
    """Build the upper chart (sign 1), its mirror image (sign -1), or the pair."""
    if sided == "two":
        return Pair(one_side(1), one_side(-1), alike=True)
    return one_side(1 if sided == "upper" else -1)


def side_name(sign: int) -> str:
    return "upper" if sign > 0 else "lower"


def as_level(track: Track, name: str) -> Track:
    """Show a possibly mirrored track in the observations' own units and direction."""
    if track.sign > 0:
        return track._replace(name=name, kind="level")
    lower, upper = (None if limit is None else -limit for limit in (track.upper, track.lower))
    return Track(name, -track.value, lower, upper, 1, "level", track.slack)


def observation_track(z: Real, limit: Real, sign: int) -> Track:
    """Return the track of a Shewhart limit that is laid over another chart."""
    return as_level(Track("", z, None, limit, sign), f"{side_name(sign)} Shewhart")
