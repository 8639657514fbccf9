"""Many streams are run together, and each has its own settings, state and result."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxspc.core import suggestion
from jaxspc.io.samples import Label, Samples
from jaxspc.monitoring.continuing import inherited
from jaxspc.monitoring.planning import plan_stream
from jaxspc.monitoring.result import StreamResult
from jaxspc.monitoring.running import run
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.state import State, States

MAX_STREAMS = 1_000_000
# The settings that may differ from stream to stream.
VARYING = ("target", "sigma", "baseline", "estimator", "exclude")


class FalseAlarms(NamedTuple):
    """This holds the false alarms to expect were every stream in control, and the streams with any.

    Both take a chart to raise one alarm in `arl0` samples, at random. An alarm is an unbroken
    run of signals.
    """

    alarms: float
    streams: float


class ManyStreams(Mapping[Label, StreamResult]):
    """This holds the result for each of many streams, by its name or position.

    A stream that could not be charted has no result: `refused` gives the reason by its name.
    """

    def __init__(
        self,
        results: dict[Label, StreamResult],
        saved: dict[Label, State],
        refused: dict[Label, str],
    ) -> None:
        self._results, self.saved, self.refused = results, saved, refused
        self.notes: list[str] = []

    def __getitem__(self, name: Label) -> StreamResult:
        if name in self.refused:
            raise KeyError(f"not charted: {self.refused[name]}")
        if name not in self._results:
            raise KeyError(f"there is no stream {name!r}{suggestion(name, self)}")
        return self._results[name]

    def __contains__(self, name: object) -> bool:
        return name in self._results

    def __iter__(self) -> Iterator[Label]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def signalled(self) -> list[Label]:
        """The names of the streams with a signal."""
        return [name for name, result in self.items() if not result.in_control]

    @property
    def in_control(self) -> bool:
        """Whether no stream signalled."""
        return not self.signalled

    @property
    def warnings(self) -> list[str]:
        own = [f"stream {name!r}: {text}" for name, one in self.items() for text in one.warnings]
        return [*self.refusals, *own]

    @property
    def refusals(self) -> list[str]:
        return [f"not charted: {reason}" for reason in self.refused.values()]

    @cached_property
    def ranked(self) -> list[Label]:
        """The names, those with the most signals first, and then those whose spread has changed."""

        def urgency(name: Label) -> tuple[bool, int, bool]:
            result = self[name]
            return result.in_control, -result.found.index.size, not result.spread_changed

        return sorted(self, key=urgency)

    @cached_property
    def false_alarms(self) -> FalseAlarms | None:
        """The false alarms that chance alone would give, or None if a chart has no exact ARL."""
        expected = []
        for result in self.values():
            arls = [part.performance().arl0 or 0.0 for part in result.phases]
            if not all(arls):
                return None
            expected.append(sum(len(p) / arl for p, arl in zip(result.phases, arls, strict=True)))
        return FalseAlarms(sum(expected), sum(abs(math.expm1(-mean)) for mean in expected))

    @property
    def state(self) -> States:
        """Every stream's state, with those of the streams that had no new data."""
        states = self.saved | {States.key(name): result.state for name, result in self.items()}
        return States(tuple(states), tuple(states.values()))


Result = StreamResult | ManyStreams


def saved_states(state: object) -> dict[Label, State]:
    """Return each stream's state by its name, from a `States` or a mapping."""
    if isinstance(state, States):
        return dict(zip(state.names, state.states, strict=True))
    if isinstance(state, Mapping):
        return {States.key(name): one for name, one in state.items()}
    if state is not None:
        raise ValueError(
            "the data hold many streams, so state must be the .state of a result for many"
        )
    return {}


def _for_each(value: Any, setting: str, names: list[Label], is_vector: bool) -> list[Any]:
    """Return a setting for each stream, given one for all, a sequence or a mapping."""
    for_all = [value] * len(names)
    if setting == "exclude":
        return [value.get(name) for name in names] if isinstance(value, dict) else for_all
    is_keyed = hasattr(value, "keys")
    if is_vector and setting in ("target", "sigma") and not (is_keyed and names[0] in value):
        return for_all
    if is_keyed:
        if absent := [name for name in names if name not in value]:
            raise ValueError(f"{setting} has no entry for stream {absent[0]!r}")
        return [value[name] for name in names]
    is_pair = isinstance(value, tuple) and len(value) == 2 and len(names) != 2
    if not np.ndim(value) or (setting == "baseline" and (isinstance(value, range) or is_pair)):
        return for_all
    if len(value) != len(names):
        raise ValueError(f"{setting} must be one for all {len(names)} streams or one for each")
    return list(value if isinstance(value, list | tuple) else np.asarray(value))


def run_streams(settings: Settings, streams: dict[Label, Samples]) -> ManyStreams:
    """Run every stream that can be charted. The settings' `state` is that of them all."""
    if not streams:
        raise ValueError("data must hold at least one stream, got none")
    if len(streams) > MAX_STREAMS:
        raise ValueError(f"data must hold at most {MAX_STREAMS:,} streams, got {len(streams):,}")
    saved, names = saved_states(settings.state), list(streams)
    can_start = settings.baseline is not None or settings.target is not None
    if saved and not can_start and not any(States.key(name) in saved for name in names):
        raise ValueError(f"state has no entry for stream {names[0]!r}, nor for any other")
    is_vector = bool(streams[names[0]].components)
    columns = [_for_each(getattr(settings, one), one, names, is_vector) for one in VARYING]
    plans, refused = {}, {}
    for name, *values in zip(names, *columns, strict=True):
        varying = dict(zip(VARYING, values, strict=True))
        own = settings._replace(state=saved.get(States.key(name)), **varying)
        is_new = bool(saved) and own.state is None
        try:
            if is_new:
                own = inherited(own, next(iter(saved.values())), own=False)
            plans[name] = plan_stream(own, streams[name])
        except ValueError as error:
            new = " is not in the state, and" if is_new else ":"
            refused[name] = f"stream {name!r}{new} {error}"
            continue
        if is_new:
            first = plans[name].phases[0]
            notes = (*first.notes, "not in the state, so it starts here")
            plans[name].phases[0] = first._replace(notes=notes)
    if not plans:
        raise ValueError(next(iter(refused.values())))
    return ManyStreams(dict(zip(plans, run(list(plans.values())), strict=True)), saved, refused)
