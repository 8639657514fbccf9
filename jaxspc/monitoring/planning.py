"""A stream is cut into phases, each of which is continued from a state or started afresh."""

from __future__ import annotations

import dataclasses
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxspc.io.options import option
from jaxspc.io.samples import Samples, label_at, label_text
from jaxspc.monitoring.continuing import continue_phase, inherited, resume
from jaxspc.monitoring.models import MODELS, DataModel, model_for, model_of
from jaxspc.monitoring.observations import Observations
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.starting import Phase, start_phase
from jaxspc.monitoring.state import State, States
from jaxspc.monitoring.window import sample_numbers

MAX_PHASES = 1000
NO_OBSERVATIONS = Observations(np.empty(0), 0.0, 1.0, np.empty(0))


class StreamPlan(NamedTuple):
    """One stream's new samples, their phases, and what each phase's chart is fed."""

    data: Samples
    earlier: State | None
    phases: list[Phase]
    observations: list[Observations]


def _phase_spans(data: Samples) -> list[tuple[str | None, int, int]]:
    """Return the name, beginning and end of each run of samples in one phase."""
    if (names := data.sides.get("phase")) is None or not len(data):
        return [(None, 0, len(data))]
    edges = [0, *(np.flatnonzero(names[1:] != names[:-1]) + 1).tolist(), len(data)]
    if len(edges) - 1 > MAX_PHASES:
        raise ValueError(
            f"the phase changes {len(edges) - 2:,} times, and at most {MAX_PHASES:,} phases are "
            f"taken; for groups whose rows are mixed use {option('by')}"
        )
    return [(label_text(label_at(names, begin)), begin, end) for begin, end in pairwise(edges)]


def _model_of_state(state: State, data: Samples) -> DataModel:
    """Return a state's data model, and refuse columns that belong to another."""
    if not isinstance(state, State):
        cure = f"; for many, give {option('by')} or {option('streams')} again"
        raise ValueError(
            f"state must be the .state of a result for one stream, got a {type(state).__name__}"
            + (cure if isinstance(state, States) else "")
        )
    model = model_of(state)
    for other in MODELS:
        for role, content in other.roles.items():
            if role in data.sides and role not in model.roles:
                raise ValueError(
                    f"the state is that of a chart without {content}: leave out {option(role)}"
                )
    return model


def plan_stream(settings: Settings, data: Samples) -> StreamPlan:
    """Do everything that may refuse a stream, so that the others can still be run together."""
    state = settings.state
    model = model_for(settings, data) if state is None else _model_of_state(state, data)
    settings, data = model.prepare(settings, data)
    given, offset = len(data), 0
    if state is not None:
        state, data = resume(state, data)
        offset = state.samples
    excluded = sample_numbers(settings.exclude, offset + len(data) - given, given)

    def plan_phase(name: str | None, begin: int, part: Samples) -> Phase:
        if state is None:
            return start_phase(model, settings, part, begin, name, excluded)
        if begin == 0 and name in (None, state.phase):
            return continue_phase(model, settings, state, part, excluded)
        if begin == 0 and state.phase is None:
            named = dataclasses.replace(state, phase=name)
            return continue_phase(model, settings, named, part, excluded)
        own = inherited(settings, state, own=True)
        return start_phase(model_for(own, part), own, part, offset + begin, name, excluded)

    phases, spans = [], _phase_spans(data)
    for name, begin, end in spans:
        part = data if len(spans) == 1 else data.part(slice(begin, end))
        try:
            phases.append(plan_phase(name, begin, part))
        except ValueError as error:
            raise error if name is None else ValueError(f"phase {name!r}: {error}") from None
    observations = [
        phase.model.observe(phase.start, phase.data) if len(phase.data) else NO_OBSERVATIONS
        for phase in phases
    ]
    return StreamPlan(data, state, phases, observations)
