"""The verb: gradients of a chart's average run length from simulation."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxspc.charts.base import Chart, processes_in, require_runnable
from jaxspc.charts.sample_sizes import counting_long_intervals, sample_sizes
from jaxspc.montecarlo.batches import MAX_STEPS, for_each, run_count
from jaxspc.montecarlo.gradients.boundaries import Statistics
from jaxspc.montecarlo.gradients.perturbation import COUPLINGS, SIDES, sensitivities
from jaxspc.montecarlo.gradients.walks import Totals, Walker
from jaxspc.montecarlo.random import Seed, as_key, seed_from
from jaxspc.montecarlo.simulation import DEFAULT_MAX_STEPS
from jaxspc.nouns import Value, all_valid, is_traced, one_of, whole_number
from jaxspc.processes import Change, Process, Source, as_source
from jaxspc.runtime.compiling import jit_with_wide_vectors

MEASURES = ("arl", "ats", "anos")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GradientEstimate:
    """An estimate of `jax.grad(measure, (0, 1))(chart, process)`.

    Attributes:
        value, stderr: `(chart, process)` pairs whose fields hold the derivatives and their
            standard errors. Each field has the batch's shape.
        mean, mean_stderr: the estimate of the measure itself, from the same runs.
        cut_off: how many runs did not finish. If any, the estimates are NaN.
    """

    value: Any
    stderr: Any
    mean: Array
    mean_stderr: Array
    cut_off: Array


def require_smooth(chart: Chart, source: Source) -> None:
    """Refuse a chart or a source that perturbation analysis cannot handle."""
    Statistics(chart)
    distributions = list(processes_in(source))
    if isinstance(source, Change):
        if chart.sampling() is not None:
            raise ValueError(
                "simulated gradients do not cover variable intervals under a Change; "
                "take differences of simulate, with one key"
            )
        distributions += [source.time] if isinstance(source.time, Process) else []
    for process in distributions:
        kind = type(process)
        if process.discrete:
            raise ValueError(
                f"simulated gradients need continuous observations, got {kind.__name__}; "
                "differentiate the exact arl"
            )
        if kind.pdf is Process.pdf or kind.cdf is Process.cdf:
            raise ValueError(
                f"simulated gradients need {kind.__name__} to define pdf() and cdf(); "
                "without them, take differences of simulate, with one key"
            )


def _time_to_signal(walker: Walker, totals: Totals) -> Array:
    if walker.sampling:
        return walker.sampling.first + totals.waited
    return totals.samples * (walker.change.interval if walker.change else 1.0)


def _chosen_leaves(nouns: tuple[Chart, Source], fields: Any) -> tuple[bool, ...]:
    """Which leaves the names pick. "mean" picks every mean, and "after.mean" just one."""
    paths = [
        jax.tree_util.keystr(path[1:]) for path, _ in jax.tree_util.tree_flatten_with_path(nouns)[0]
    ]
    if fields is None:
        return (True,) * len(paths)
    names = list(fields) if isinstance(fields, list | tuple) else [fields]
    for name in names or [fields]:
        if not any(path.endswith(f".{name}") for path in paths):
            known = ", ".join(path[1:] for path in paths)
            raise ValueError(f"fields must name some of {known}; got {name!r}")
    return tuple(path.endswith(tuple(f".{name}" for name in names)) for path in paths)


class _Job(NamedTuple):
    """What a compiled estimator is specific to."""

    runs: int
    side: str
    measure: str
    chosen: tuple[bool, ...]
    continuations: int


def _estimate_one(job: _Job, inputs: Any, shared: tuple[Seed, Array, Array]) -> GradientEstimate:
    (chart, source, sizes), (seed, max_steps, cut_and_paste) = inputs, shared
    runs, side, measure, chosen, continuations = job
    leaves, structure = jax.tree.flatten((chart, source))
    theta, unravel = ravel_pytree(
        [leaf if wanted else None for leaf, wanted in zip(leaves, chosen, strict=True)]
    )

    def rebuild(theta: Array) -> tuple[Chart, Source]:
        pairs = zip(leaves, unravel(theta), strict=True)
        return jax.tree.unflatten(structure, [old if new is None else new for old, new in pairs])

    two_sizes = sizes is not None and sizes.alert_size is not None

    def model(theta: Array) -> Walker:
        chart, source = rebuild(theta)
        chart = counting_long_intervals(chart) if two_sizes else chart
        return Walker(chart, source, timed=measure == "ats" or two_sizes)

    def measured(theta: Array, totals: Totals) -> Array:
        """Affine in the totals, so that it turns their slopes into its own."""
        time = _time_to_signal(model(theta), totals)
        if sizes is not None:
            return sizes.total(totals.samples, time - totals.samples)
        return time if measure == "ats" else totals.samples

    max_steps = jnp.where(all_valid(inputs), max_steps, 0)
    totals, slopes = sensitivities(
        model, theta, seed, runs, side, max_steps, cut_and_paste, continuations
    )
    terms = jax.vmap(lambda *tangents: jax.jvp(measured, (theta, totals), tangents)[1])(
        jnp.eye(theta.size), slopes
    )
    values, root = measured(theta, totals), runs**0.5
    return GradientEstimate(
        jax.tree.unflatten(structure, unravel(terms.mean(axis=-1))),
        jax.tree.unflatten(structure, unravel(terms.std(axis=-1, ddof=1) / root)),
        values.mean(),
        values.std(ddof=1) / root,
        jnp.sum(jnp.isnan(terms).any(axis=0)),
    )


@jit_with_wide_vectors(static_argnums=0)
def _estimate(
    job: _Job, inputs: Any, key: Array, max_steps: int, cut_and_paste: bool
) -> GradientEstimate:
    return for_each(partial(_estimate_one, job), inputs, (seed_from(key), max_steps, cut_and_paste))


def estimate_gradient(
    chart: Chart,
    process: Any = 0.0,
    *,
    key: Any,
    runs: int,
    side: str = "right",
    coupling: str = "cut-and-paste",
    fields: str | Sequence[str] | None = None,
    continuations: int = 1,
    measure: str = "arl",
    sample_size: Value = None,
    alert_size: Value = None,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> GradientEstimate:
    """Unbiased derivatives of the ARL in every field, by smoothed perturbation analysis.

    Args:
        side: "right" asks how the sample that signalled might not have; "left" asks how any
            sample might have. Both estimate the same gradient.
        coupling: how the path with a `Change` one sample earlier or later reuses the nominal
            path's random numbers: "one-to-one" or "cut-and-paste".
        fields: names such as "limit" or "after.mean", to estimate only these, which is quicker.
            The other fields of the result are None.
        continuations: how many paths restart from the limit in each run. They are most of the
            right-hand estimator's noise, and each costs less than the run itself.
        measure: "arl", "ats", or "anos" with that verb's `sample_size` and `alert_size`.
    """
    source = as_source(process)
    require_runnable(chart, source)
    require_smooth(chart, source)
    one_of(side, "side", SIDES)
    one_of(coupling, "coupling", COUPLINGS)
    one_of(measure, "measure", MEASURES)
    sizes = None
    if measure == "anos":
        sizes = sample_sizes(sample_size, alert_size, chart.sampling() is not None)
    elif sample_size is not None or alert_size is not None:
        raise ValueError(f"sample sizes need measure='anos', got {measure!r}")
    inputs = chart, source, sizes
    runs, max_steps = (
        run_count(runs, inputs, least=2),
        whole_number(max_steps, "max_steps", 1, MAX_STEPS),
    )
    continuations = whole_number(continuations, "continuations", 1, 16)
    job = _Job(runs, side, measure, _chosen_leaves((chart, source), fields), continuations)
    result = _estimate(job, inputs, as_key(key), max_steps, coupling == "cut-and-paste")
    if not is_traced(result) and (lost := np.sum(jax.device_get(result.cut_off))):
        warnings.warn(
            f"{lost:,} runs had not signalled after max_steps={max_steps:,}, or met a NaN, so "
            "the estimate is NaN; raise max_steps",
            RuntimeWarning,
            stacklevel=2,
        )
    if isinstance(process, Source):
        return result
    # A bare shift gets a bare derivative, as from jax.grad.
    value, stderr = ((pair[0], pair[1].mean) for pair in (result.value, result.stderr))
    return dataclasses.replace(result, value=value, stderr=stderr)
