"""Runs the jobs of all streams and phases, side by side where they share a chart."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import jax
import numpy as np

from jaxspc.monitoring.cache import fingerprint
from jaxspc.monitoring.dynamic import scan_dynamically
from jaxspc.monitoring.jobs import Job, Plan, with_guarantees
from jaxspc.monitoring.models import model_of
from jaxspc.monitoring.observations import Observations, location_and_scale
from jaxspc.monitoring.phases import Phases
from jaxspc.monitoring.result import Monitoring
from jaxspc.monitoring.scan import Scanned, Stream, scan

NOTHING = Observations(np.empty(0), 0.0, 1.0, np.empty(0))


def _stream(job: Job, observations: Observations) -> Stream:
    # A missing value leaves a chart as it is, and so stands in where there are no new samples.
    shape = model_of(job.start).shape(job.start)
    x = observations.x if len(job.data) else np.full((1, *shape), np.nan)
    sizes = np.ones(len(x), np.int8) if observations.sizes is None else observations.sizes
    return Stream(x, sizes, job.start.samples, job.start.memory)


def _scanned(jobs: list[Job], observed: list[Observations]) -> list[Scanned]:
    groups, found = defaultdict(list), dict[int, Any]()
    for index, (start, data, *_) in enumerate(jobs):
        if start.dynamic:
            model, stream = model_of(start), _stream(jobs[index], observed[index])
            laws = model.laws(start, data) if len(data) else ()
            chart = model.fed(start)
            found[index] = scan_dynamically(chart, stream, laws, start.dynamic, start.restart)
            continue
        # Streams that run together are padded to the longest, so their lengths must be alike.
        magnitude = max(len(data) // 128, 1).bit_length()
        groups[fingerprint((start.chart, start.process)), start.restart, magnitude].append(index)
    for members in groups.values():
        first = jobs[members[0]].start
        moments = None if first.process is None else location_and_scale(first.process)
        streams = [_stream(jobs[index], observed[index]) for index in members]
        chart = model_of(first).fed(first)
        scans = scan(chart, streams, bool(first.restart), moments[1] if moments else 1.0)
        found.update(zip(members, scans, strict=True))
    for index, job in enumerate(jobs):
        if not len(job.data):
            found[index] = jax.tree.map(lambda x: x[:0] if np.ndim(x) else x, found[index])
    return [found[index] for index in range(len(jobs))]


def observe(plan: Plan) -> list[Observations]:
    """What each of a stream's charts is fed. Impossible values are refused here."""
    return [
        model_of(job.start).observe(job.start, job.data) if len(job.data) else NOTHING
        for job in plan.jobs
    ]


def run(plans: list[tuple[Plan, list[Observations]]]) -> list[Monitoring]:
    jobs = with_guarantees([job for plan, _ in plans for job in plan.jobs])
    observed = [one for _, own in plans for one in own]
    parts = map(Monitoring, jobs, observed, _scanned(jobs, observed))
    results = []
    for plan, _ in plans:
        own = [next(parts) for _ in plan.jobs]
        result = own[0] if len(own) == 1 else Phases(own, plan.data)
        result.cover(plan)
        results.append(result)
    return results
