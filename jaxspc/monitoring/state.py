"""What monitoring needs in order to continue later."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxspc.charts.base import Chart, require_chart
from jaxspc.core import Domain, one_of
from jaxspc.core.storage import Record
from jaxspc.io.samples import label_text
from jaxspc.monitoring.baseline import Baseline, single
from jaxspc.monitoring.covariance import VectorBaseline
from jaxspc.monitoring.denominators import Denominators
from jaxspc.monitoring.history import History
from jaxspc.monitoring.settings import Window
from jaxspc.processes import Process

ESTIMATED = (None, "both", "target", "sigma")


@dataclasses.dataclass(frozen=True)
class State(Record):
    """The settings of a run, and where it stands after `samples` samples.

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
    target: Any = None
    sigma: Any = None
    baseline: Any = None
    estimated: str | None = None
    restart: bool = False
    guaranteed: tuple[float, float] | None = None
    samples: int = 0
    clock: float | None = None
    memory: tuple[float, ...] = ()
    labels: tuple[tuple[int, Any], ...] = ()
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

    def __post_init__(self) -> None:
        require_chart(self.chart)
        kind: type = VectorBaseline if (count := len(self.components)) else Baseline
        if count:
            if (np.shape(self.target), np.shape(self.sigma)) != ((count,), (count, count)):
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
    """The state of each of many streams."""

    names: tuple[Any, ...]
    states: tuple[State, ...]

    def __post_init__(self) -> None:
        fitting = [isinstance(state, State) for state in self.states]
        if not fitting or not all(fitting) or len(fitting) != len(self.names):
            raise ValueError("States needs one state for each name")

    @staticmethod
    def key(name: Any) -> Any:
        """A stream's name as it can be saved: one that is a date, say, becomes text."""
        if isinstance(name, tuple):
            return tuple(map(States.key, name))
        name = name.item() if isinstance(name, np.number | np.bool_ | np.str_) else name
        return name if isinstance(name, str | int | float | None) else label_text(name)
