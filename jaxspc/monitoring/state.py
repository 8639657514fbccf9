"""A state is what monitoring needs in order to continue later. Its fields are a stored format."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxspc.charts.base import Chart, require_chart
from jaxspc.core import Domain, one_of
from jaxspc.core.storage import Record
from jaxspc.io.samples import label_text
from jaxspc.monitoring.baseline import Baseline, single
from jaxspc.monitoring.covariance import Matrix, Vector, VectorBaseline
from jaxspc.monitoring.denominators import Denominators
from jaxspc.monitoring.history import History
from jaxspc.monitoring.window import Window
from jaxspc.processes import Process

ESTIMATED = (None, "both", "target", "sigma")


class InControl(NamedTuple):
    """The process in control, given or fitted. A `State` stores these fields under their names."""

    process: Process | None = None
    target: float | Vector | None = None
    sigma: float | Matrix | None = None
    baseline: Baseline | VectorBaseline | None = None
    estimated: str | None = None
    model: str | None = None
    components: tuple[str, ...] = ()
    denominators: Denominators | None = None

    def target_and_sigma(self) -> tuple[float, float]:
        """Return the two for measurements of one variable."""
        assert isinstance(self.target, int | float)
        assert isinstance(self.sigma, int | float)
        return self.target, self.sigma

    def known_process(self) -> Process:
        """Return the process, for a data model that always has one."""
        assert self.process is not None
        return self.process


@dataclasses.dataclass(frozen=True)
class State(Record):
    """This holds the settings of a run, and where it stands after `samples` samples.

    `estimated` says which of the target and sigma came from `baseline`, and `guaranteed` holds the
    ARL and the probability for which the limit was widened. `clock` is the time of the next sample
    of a `Vsi` chart. `labels` pairs the number and label of each sample at which a sum last began.
    `model` names a process that was estimated, and `window` the samples of the baseline. `previous`
    is the last value and `squares` the latest spreads; `seen` recognises the rows charted so far.
    For vectors of the columns `components`, `target` is the mean and `sigma` the covariance.
    `dynamic` is the ARL for limits set sample by sample; `memory` then holds a distribution too.
    With `denominators` the process is that of one trial, or of one unit of exposure.
    """

    chart: Chart
    process: Process | None = None
    target: float | Vector | None = None
    sigma: float | Matrix | None = None
    baseline: Baseline | VectorBaseline | None = None
    estimated: str | None = None
    restart: bool = False
    guaranteed: tuple[float, float] | None = None
    samples: int = 0
    clock: float | None = None
    memory: tuple[float, ...] = ()
    labels: tuple[tuple[int, str | float], ...] = ()
    model: str | None = None
    window: Window | None = None
    phase: str | None = None
    count_spread: bool = False
    previous: float | None = None
    squares: str = ""
    seen: History | None = None
    components: tuple[str, ...] = ()
    dynamic: float | None = None
    denominators: Denominators | None = None

    @property
    def in_control(self) -> InControl:
        """The fields that describe the process in control."""
        return InControl._make([getattr(self, name) for name in InControl._fields])

    def __post_init__(self) -> None:
        require_chart(self.chart)
        kind: type = VectorBaseline if (count := len(self.components)) else Baseline
        if count:
            if (np.array(self.target).shape, np.array(self.sigma).shape) != (
                (count,),
                (count, count),
            ):
                raise ValueError(f"State.target or sigma is damaged: it has {count} components")
        elif self.process is None or (self.target, self.sigma) != (None, None):
            single(self.target, "target", Domain())
            single(self.sigma, "sigma", Domain(0))
        one_of(self.estimated, "State.estimated", ESTIMATED)
        one_of(self.restart, "restart", (False, True))
        single(self.samples, "State.samples", Domain(0, low_included=True, integer=True))
        fitting = {
            "process": isinstance(self.process, Process | None),
            "baseline": isinstance(self.baseline, kind if self.estimated else type(None)),
            "guaranteed": self.guaranteed is None or len(self.guaranteed) == 2,
            "clock": isinstance(self.clock, int | float | None),
            "memory": all(isinstance(number, int | float) for number in self.memory)
            # A new phase starts with no memory.
            and (
                bool(self.memory) == bool(self.samples)
                or (not self.memory and self.phase is not None)
            ),
            "dynamic": self.dynamic is None or (type(self.dynamic) is float and self.dynamic > 1),
            "denominators": self.denominators is None
            or (isinstance(self.denominators, Denominators) and self.process is not None),
            "model": isinstance(self.model, str | None),
            "window": isinstance(self.window, Window | None),
            "phase": isinstance(self.phase, str | None),
            "count_spread": self.count_spread in (False, True),
            "previous": isinstance(self.previous, int | float | None),
            "squares": isinstance(self.squares, str) and len(self.squares.split()) % 3 == 0,
            "seen": isinstance(self.seen, History | None),
            "labels": all(isinstance(pair, tuple) and len(pair) == 2 for pair in self.labels),
        }
        for name, fits in fitting.items():
            if not fits:
                raise ValueError(f"State.{name} is damaged: {getattr(self, name)!r}")


@dataclasses.dataclass(frozen=True)
class States(Record):
    """This holds the state of each of many streams."""

    names: tuple[Hashable, ...]
    states: tuple[State, ...]

    def __post_init__(self) -> None:
        fitting = [isinstance(state, State) for state in self.states]
        if not fitting or not all(fitting) or len(fitting) != len(self.names):
            raise ValueError("States needs one state for each name")

    @staticmethod
    def key(name: Hashable) -> Hashable:
        """Return a stream's name as it can be saved: one that is a date, say, becomes text."""
        if isinstance(name, tuple):
            return tuple(map(States.key, name))
        name = name.item() if isinstance(name, np.number | np.bool_ | np.str_) else name
        return name if isinstance(name, str | int | float | None) else label_text(name)
