"""The phases of all streams are run, side by side where they share a chart, and joined again."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Sequence

import jax
import numpy as np

from jaxspc.io.samples import Samples
from jaxspc.monitoring.cache import fingerprint
from jaxspc.monitoring.diagnosis import diagnose, missing_values
from jaxspc.monitoring.dynamic import scan_dynamically
from jaxspc.monitoring.observations import Observations, location_and_scale
from jaxspc.monitoring.planning import StreamPlan
from jaxspc.monitoring.result import StreamResult
from jaxspc.monitoring.scan import Scanned, Stream, scan
from jaxspc.monitoring.signals import Limit, SignalColumns, find_signals, with_spread
from jaxspc.monitoring.spread import Spread
from jaxspc.monitoring.starting import Phase, with_guaranteed_limits


def _scan_phases(phases: list[Phase], observed: list[Observations]) -> list[Scanned]:
    """Run each phase's chart over its observations."""
    inputs = [phase.model.chart_input(phase.start, phase.data) for phase in phases]
    streams, batches = [], defaultdict(list)
    scans: dict[int, Scanned] = {}
    for index, (phase, observations, fed) in enumerate(zip(phases, observed, inputs, strict=True)):
        start, count = phase.start, len(phase.data)
        # A missing value leaves a chart as it is, and so stands in where there are no new samples.
        x = observations.x if count else np.full((1, *fed.shape), np.nan)
        sizes = np.ones(len(x), np.int8) if observations.sizes is None else observations.sizes
        streams.append(Stream(x, sizes, start.samples, start.memory))
        if start.dynamic:
            distributions = fed.distributions() if count else ()
            scans[index] = scan_dynamically(
                fed.chart, streams[-1], distributions, start.dynamic, start.restart
            )
        else:
            # Streams that run together are padded to the longest, so their lengths must be alike.
            key = fingerprint((start.chart, start.process)), start.restart
            batches[key, max(count // 128, 1).bit_length()].append(index)
    for members in batches.values():
        start, chart = phases[members[0]].start, inputs[members[0]].chart
        moments = None if start.process is None else location_and_scale(start.process)
        batch, scale = [streams[index] for index in members], moments[1] if moments else 1.0
        scans.update(zip(members, scan(chart, batch, bool(start.restart), scale), strict=True))
    for index, phase in enumerate(phases):
        if not len(phase.data):
            scans[index] = jax.tree.map(lambda x: x[:0] if np.ndim(x) else x, scans[index])
    return [scans[index] for index in range(len(phases))]


def _phase_result(phase: Phase, observations: Observations, scanned: Scanned) -> StreamResult:
    model, start, data = phase.model, phase.start, phase.data
    series, spread, contributions = model.statistics(start, data, observations, scanned)
    for one, trace in zip(series, scanned.traces, strict=True):
        if (broken := np.isnan(trace.value) & ~np.isnan(observations.values)).any():
            raise ValueError(
                f"the chart's {one.name!r} is not a number after sample "
                f"{start.samples + np.argmax(broken) + 1}: its recursion fails on that value"
            )
    times, next_time = None, None
    if (sampling := start.chart.sampling()) is not None and scanned.intervals is not None:
        first = float(sampling.first) if start.clock is None else start.clock
        clock = np.cumsum(np.append(first, scanned.intervals))
        times, next_time = clock[:-1], float(clock[-1])
    description = model.describe(start, data)
    result = StreamResult(
        model=model,
        start=start,
        data=data,
        description=description,
        continued=phase.is_continued,
        offset=start.samples,
        values=observations.values,
        series=series,
        found=find_signals(scanned.traces, series, observations.origin, description.sigma or 1.0),
        spread=spread,
        contributions=contributions,
        false_alarm_chances=scanned.chances,
        intervals=scanned.intervals,
        times=times,
        notes=list(phase.notes),
        warnings=list(map(str, phase.findings)),
        scanned=scanned,
        next_time=next_time,
    )
    if len(data):
        diagnose(result, observations)
    if result.spread is not None and start.count_spread:
        result.series, result.found = with_spread(
            series, result.found, result.spread, start.samples
        )
    return result


def _join_phases(parts: list[StreamResult], data: Samples) -> StreamResult:
    """Make one result of a stream's phases."""

    def each_sample(pieces: Sequence[Limit]) -> np.ndarray:
        return np.concatenate(
            [
                np.broadcast_to(np.nan if piece is None else piece, len(part))
                for piece, part in zip(pieces, parts, strict=True)
            ]
        )

    def if_any(pieces: Sequence[Limit]) -> np.ndarray | None:
        return None if all(piece is None for piece in pieces) else each_sample(pieces)

    def line(pieces: Sequence[Limit]) -> Limit:
        is_constant = all(np.ndim(np.asarray(one)) == 0 and one == pieces[0] for one in pieces)
        return pieces[0] if is_constant else each_sample(pieces)

    def joined_spread(spreads: list[Spread]) -> Spread:
        centre, upper = line([one.centre for one in spreads]), line([one.upper for one in spreads])
        assert centre is not None
        assert upper is not None
        return spreads[-1]._replace(
            values=each_sample([one.values for one in spreads]),
            centre=centre,
            lower=line([one.lower for one in spreads]),
            upper=upper,
            signals=np.concatenate([one.signals for one in spreads]),
            change=next((one.change for one in spreads if one.change), None),
        )

    last, offset = parts[-1], parts[0].offset
    series = [
        pieces[-1]._replace(
            values=each_sample([one.values for one in pieces]),
            lower=line([one.lower for one in pieces]),
            upper=line([one.upper for one in pieces]),
        )
        for pieces in zip(*(part.series for part in parts), strict=True)
    ]
    signals = [part.found._replace(index=part.found.index + part.offset - offset) for part in parts]
    spreads = [part.spread for part in parts if part.spread]
    shares = [part.contributions for part in parts if part.contributions]
    contributions = {
        name: each_sample([one[name] for one in shares]) for name in last.contributions or ()
    }
    return dataclasses.replace(
        last,
        data=data,
        description=last.model.describe(last.start, data),
        offset=offset,
        values=each_sample([part.values for part in parts]),
        series=series,
        found=SignalColumns(*map(np.concatenate, zip(*signals, strict=True))),
        spread=joined_spread(spreads) if len(spreads) == len(parts) else None,
        contributions=contributions or None,
        false_alarm_chances=if_any([part.false_alarm_chances for part in parts]),
        intervals=if_any([part.intervals for part in parts]),
        times=if_any([part.times for part in parts]),
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        warnings=[f"phase {part.phase!r}: {text}" for part in parts for text in part.warnings],
        parts=parts,
    )


def run(plans: list[StreamPlan]) -> list[StreamResult]:
    """Return the result for each of these streams."""
    phases = with_guaranteed_limits([phase for plan in plans for phase in plan.phases])
    observed = [observations for plan in plans for observations in plan.observations]
    every = map(_phase_result, phases, observed, _scan_phases(phases, observed))
    results = []
    for plan in plans:
        parts = [next(every) for _ in plan.phases]
        result = parts[0] if len(parts) == 1 else _join_phases(parts, plan.data)
        result.history = plan.earlier.seen if plan.earlier else None
        result.notes += plan.data.notes
        result.warnings[:0] = [*plan.data.warnings, *map(str, missing_values(result))]
        results.append(result)
    return results
