"""This module defines a chart of the mean and a chart of the spread, run together."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar, NoReturn, Self

from jaxspc.charts.base import Alone, Chart, Opposed, Search
from jaxspc.charts.dynamics import Dynamics, Pair, Track
from jaxspc.core import PyTree, Real, is_user_defined, part, suggestion
from jaxspc.processes import MeanAndVariance, ObservationKind, Process

ROLES = ("mean", "spread")


@dataclass(frozen=True)
class Both(Dynamics):
    """This runs the recursions of two charts, each on its own entry of an observation."""

    mean: Dynamics
    spread: Dynamics

    @property
    def start(self) -> Real:
        """The start of the mean's chart. That of the spread's does not affect the method."""
        return getattr(self.mean.upper if isinstance(self.mean, Pair) else self.mean, "start", 0.0)

    def initial(self) -> tuple[PyTree, PyTree]:
        return self.mean.initial(), self.spread.initial()

    def step(
        self, state: tuple[PyTree, PyTree], x: tuple[Real, Real], sample: Real
    ) -> tuple[PyTree, PyTree]:
        return self.mean.step(state[0], x[0], sample), self.spread.step(state[1], x[1], sample)

    def tracks(self, state: tuple[PyTree, PyTree], sample: Real) -> tuple[Track, ...]:
        return tuple(
            track._replace(name=f"{role} {track.name}")
            for role, own in zip(ROLES, state, strict=True)
            for track in getattr(self, role).tracks(own, sample)
        )

    def inside_warning(self, state: PyTree, warning: Real) -> NoReturn:
        raise ValueError("one warning limit cannot serve the two charts of a Joint: leave out Vsi")


def split(process: Process) -> tuple[Process, Process]:
    """Return the distributions of a sample's mean and of its variance."""
    if not isinstance(process, MeanAndVariance):
        raise ValueError(
            f"Joint takes each sample's mean and variance, but the process is a "
            f"{type(process).__name__}: give one such as MeanAndVariance(df=4), or "
            "--process mean-variance:4"
        )
    return process.split()


class Joint(Chart):
    """This runs a chart of a sample's mean beside one of its S², and signals when either does.

    Definition:
        L = min(L_mean, L_spread)

    L is the run length. The chart runs on `MeanAndVariance`, in whose units S² has the mean 1 in
    control. The fields of the two charts go by the names `mean_limit`, `spread_lam` and so on, in
    `replace` and in sweeps. With both limits left out, `calibrate` gives each chart alone the same
    ARL, or the mean's chart the `share` asked for.

    Source:
        Gan (1995).

    Example:
        >>> import jaxspc as spc
        >>> pair = spc.Joint(spc.Shewhart(), spc.Shewhart(sided="upper"))
        >>> pair = spc.calibrate(pair, 370, process=spc.MeanAndVariance(df=4))
        >>> round(float(pair.mean_chart.limit), 3)
        3.205
    """

    mean_chart: Chart = part()
    spread_chart: Chart = part()

    has_two_parts: ClassVar[bool] = True
    observation_kind: ClassVar[ObservationKind] = ObservationKind.MEAN_AND_VARIANCE
    has_spread_part: ClassVar[bool] = True
    name_in_titles: ClassVar[str] = "Mean and variance"

    def __post_init__(self) -> None:
        for name in self.parts:
            chart = getattr(self, name)
            if not isinstance(chart, Chart) or chart.sampling() or isinstance(chart, Joint):
                raise ValueError(
                    f"Joint.{name} must be one chart with fixed intervals, got {chart!r}"
                )
        super().__post_init__()

    def recursion(self) -> Both:
        return Both(self.mean_chart.recursion(), self.spread_chart.recursion())

    def side(self) -> str:
        return self.mean_chart.side()

    def _located(self, name: str) -> tuple[int, Chart, str]:
        """Return the index of the chart with a field, that chart, and the field's name in it."""
        role, _, field = name.partition("_")
        if role not in ROLES or not (chart := getattr(self, f"{role}_chart")).has_field(field):
            limits = " and ".join(self._limits())
            raise ValueError(
                f"Joint has no field {name!r}{suggestion(name, self._field_names())}; "
                f"its fields are named like {limits}"
            )
        return ROLES.index(role), chart, field

    def _limits(self) -> list[str]:
        """Return the names of the two control limits."""
        return [f"{role}_{getattr(self, f'{role}_chart').limit_field()}" for role in ROLES]

    def missing(self) -> list[str]:
        return [f"{r}_{name}" for r in ROLES for name in getattr(self, f"{r}_chart").missing()]

    def _field_names(self) -> list[str]:
        inner = {role: getattr(self, f"{role}_chart")._field_names() for role in ROLES}
        return [*self.parts, *(f"{role}_{name}" for role in ROLES for name in inner[role])]

    def has_field(self, name: str) -> bool:
        role, _, field = name.partition("_")
        return role in ROLES and (
            field == "chart" or getattr(self, f"{role}_chart").has_field(field)
        )

    def owner_of(self, name: str) -> Any:
        """Return a view of the inner chart in which the field goes by its prefixed name."""
        if name in self.parts:
            return self
        _, chart, field = self._located(name)
        owner = chart.owner_of(field)
        domains = {name: owner.domains[field]} if field in owner.domains else {}
        value = {name: getattr(owner, field)}
        return SimpleNamespace(domains=domains, defaults={name: owner.defaults[field]}, **value)

    def with_fields(self, **changes: Any) -> Self:
        charts = [changes.pop(name, getattr(self, name)) for name in self.parts]
        for name, value in changes.items():
            index, _, field = self._located(name)
            charts[index] = charts[index].with_fields(**{field: value})
        return super().with_fields(**dict(zip(self.parts, charts, strict=True)))

    def limit_field(self) -> str:
        return next((name for name in self._limits() if name in self.missing()), self._limits()[0])

    def opposed(self) -> Opposed | None:
        if (own := self.spread_chart.opposed()) is None or not own.is_band:
            return None
        return Opposed(f"spread_{own.lower}", f"spread_{own.upper}", watched="sd")

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        if set(self._limits()) <= set(self.missing()):
            raise ValueError(
                "a shift of the mean is found soonest if the spread's chart never signals: give "
                "one of the two limits of the Joint, which calibrate can share out"
            )
        index, chart, field = self._located(name)
        return chart.search(field, 2 * arl0, split(process)[index])

    def parts_alone(self, process: Process) -> tuple[Alone, ...]:
        found = [(name, *self._located(name)) for name in self.missing()]
        if [index for _, index, _, _ in found] != [0, 1]:
            return ()
        return tuple(Alone(name, chart, split(process)[i]) for name, i, chart, _ in found)

    def centred_on(self, process: Process) -> Self:
        mean, variance = split(process)
        return self.with_fields(
            mean_chart=self.mean_chart.centred_on(mean),
            spread_chart=self.spread_chart.centred_on(variance),
        )

    def check_process(self, process: Process) -> None:
        # A user's process may yield pairs, which simulation finds out.
        if isinstance(process, MeanAndVariance) or not is_user_defined(process):
            for name, own in zip(self.parts, split(process), strict=True):
                getattr(self, name).check_process(own)
