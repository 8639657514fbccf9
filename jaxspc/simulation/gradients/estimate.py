"""`estimate_gradient`: derivatives of a chart's average run length from simulation."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxspc.charts.base import Chart
from jaxspc.charts.sample_sizes import SampleSizes, counting_long_intervals, sample_sizes
from jaxspc.core import (
    Bool,
    Integer,
    PyTree,
    Real,
    all_valid,
    is_traced,
    one_of,
    suggestion,
    whole_number,
)
from jaxspc.core.display import Table, Tabulated, WithError
from jaxspc.processes import Normal, Source, as_source
from jaxspc.runtime import entry_point
from jaxspc.runtime.programs import program
from jaxspc.simulation.batches import MAX_STEPS, for_each, run_count
from jaxspc.simulation.gradients import general
from jaxspc.simulation.gradients.coverage import is_smooth, obstacles
from jaxspc.simulation.gradients.perturbation import COUPLINGS, SIDES, sensitivities
from jaxspc.simulation.gradients.stepping import Stepper
from jaxspc.simulation.gradients.walks import Totals, Walker
from jaxspc.simulation.random import Key, Seed, as_key, seed_from
from jaxspc.simulation.runs import clock, long_intervals
from jaxspc.simulation.simulation import DEFAULT_MAX_STEPS, require_simulable
from jaxspc.simulation.vectors import with_lengths

MEASURES = ("arl", "ats", "anos")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GradientEstimate(Tabulated):
    """This is an estimate of `jax.grad(measure, (0, 1))(chart, process)`.

    Attributes:
        value, stderr: `(chart, process)` pairs whose fields hold the derivatives and their
            standard errors. Each field has the batch's shape.
        mean, mean_stderr: the estimate of the measure itself, from the same runs.
        cut_off: how many runs did not finish. If any, the estimates are NaN.
    """

    value: tuple[Chart, Source | Array]
    stderr: tuple[Chart, Source | Array]
    mean: Array
    mean_stderr: Array
    cut_off: Array

    def _table(self) -> Table:
        found: dict[str, object] = {"estimate": WithError(self.mean, self.mean_stderr)}
        derivatives = jax.tree_util.tree_leaves_with_path(self.value)
        for (path, value), stderr in zip(derivatives, jax.tree.leaves(self.stderr), strict=True):
            field = jax.tree_util.keystr(path[1:])
            name = ("chart", "process")[path[0].idx] + field if field else "shift"
            is_list = np.ndim(value) > np.ndim(self.mean)
            slope = f"{np.shape(value)[-1]:,} values" if is_list else WithError(value, stderr)
            found[f"slope in {name}"] = slope
        if np.any(self.cut_off):
            found["cut off"] = self.cut_off
        return Table("Simulated gradient", found, np.shape(self.mean))


def _time_to_signal(walker: Walker, totals: Totals) -> Real:
    if walker.sampling:
        assert totals.waited is not None
        return walker.sampling.first + totals.waited
    return totals.samples * (walker.change.interval if walker.change else 1.0)


def _chosen_leaves(
    models: tuple[Chart, Source], fields: str | Sequence[str] | None, smooth: bool
) -> tuple[bool, ...]:
    """Return which leaves the names pick. "mean" picks every mean, "after.mean" just one."""
    paths = [
        jax.tree_util.keystr(path[1:])
        for path, _ in jax.tree_util.tree_flatten_with_path(models)[0]
    ]
    reasons = [None] * len(paths) if smooth else obstacles(*models)
    if fields is None:
        chosen = tuple(reason is None for reason in reasons)
        if not any(chosen):
            raise ValueError(f"no field has a simulated gradient: {reasons[0]}")
        return chosen
    names = list(fields) if isinstance(fields, list | tuple) else [fields]
    for name in names or [fields]:
        named = [why for path, why in zip(paths, reasons, strict=True) if path.endswith(f".{name}")]
        if not named:
            known = ", ".join(path[1:] for path in paths)
            hint = suggestion(name, (path[1:] for path in paths))
            raise ValueError(f"fields must name some of {known}; got {name!r}{hint}")
        if all(named):
            raise ValueError(
                f"there is no simulated gradient in {name}: {named[0]}. Take differences of "
                "simulate, with one key"
            )
    ends = tuple(f".{name}" for name in names)
    return tuple(path.endswith(ends) and not why for path, why in zip(paths, reasons, strict=True))


class _Estimator(NamedTuple):
    """The static settings of a compiled estimator. Without a `side` it is the general one."""

    runs: int
    side: str | None
    measure: str
    chosen: tuple[bool, ...]
    continuations: int


Rebuild = Callable[[Array], tuple[Chart, Source]]
_Inputs = tuple[Chart, Source, SampleSizes | None]


class _Shared(NamedTuple):
    """This holds the traced settings that all charts of a batch share."""

    seed: Seed
    max_steps: Integer
    cut_and_paste: Bool


class _Estimates(NamedTuple):
    """Each run's totals and their derivatives, and the measure as an affine function of them."""

    measure: Callable[..., Real]
    totals: PyTree
    derivatives: PyTree


def _by_perturbation(
    estimator: _Estimator,
    rebuild: Rebuild,
    theta: Array,
    sizes: SampleSizes | None,
    shared: _Shared,
) -> _Estimates:
    """Estimate by perturbation analysis of one-dimensional recursions."""
    seed, max_steps, cut_and_paste = shared
    two_sizes = sizes is not None and sizes.alert_size is not None

    def model(theta: Array) -> Walker:
        chart, source = rebuild(theta)
        chart = counting_long_intervals(chart) if two_sizes else chart
        return Walker(chart, source, timed=estimator.measure == "ats" or two_sizes)

    def measured(theta: Array, totals: Totals) -> Real:
        time = _time_to_signal(model(theta), totals)
        if sizes is not None:
            return sizes.total(totals.samples, time - totals.samples)
        return time if estimator.measure == "ats" else totals.samples

    totals, derivatives = sensitivities(
        model,
        theta,
        seed,
        estimator.runs,
        str(estimator.side),
        max_steps,
        cut_and_paste,
        estimator.continuations,
    )
    return _Estimates(measured, totals, derivatives)


def _in_general(
    estimator: _Estimator,
    rebuild: Rebuild,
    theta: Array,
    sizes: SampleSizes | None,
    shared: _Shared,
) -> _Estimates:
    """Estimate by the likelihood ratio and the perturbation of a general state."""
    counts_longs = estimator.measure == "ats" or (
        sizes is not None and sizes.alert_size is not None
    )

    def measured(theta: Array, counts: general.Counts) -> Real:
        chart, source = rebuild(theta)
        if estimator.measure == "ats":
            return clock(chart, source, *counts)
        if sizes is None:
            return counts.samples
        return sizes.total(counts.samples, long_intervals(chart, counts.longs))

    in_chart = len(jax.tree.leaves(rebuild(theta)[0]))
    counts, derivatives = general.sensitivities(
        lambda theta: Stepper(*rebuild(theta), counts_longs),
        theta,
        shared.seed,
        estimator.runs,
        shared.max_steps,
        of_chart=any(estimator.chosen[:in_chart]),
        of_process=any(estimator.chosen[in_chart:]),
        continuations=estimator.continuations,
    )
    return _Estimates(measured, counts, derivatives)


def _estimate_one(estimator: _Estimator, inputs: _Inputs, shared: _Shared) -> GradientEstimate:
    (chart, source, sizes), (seed, max_steps, cut_and_paste) = inputs, shared
    leaves, structure = jax.tree.flatten((chart, source))
    theta, unravel = ravel_pytree(
        [leaf if wanted else None for leaf, wanted in zip(leaves, estimator.chosen, strict=True)]
    )

    def rebuild(theta: Array) -> tuple[Chart, Source]:
        pairs = zip(leaves, unravel(theta), strict=True)
        return jax.tree.unflatten(structure, [old if new is None else new for old, new in pairs])

    max_steps = jnp.where(all_valid(inputs), max_steps, 0)
    method = _in_general if estimator.side is None else _by_perturbation
    measured, totals, derivatives = method(
        estimator, rebuild, theta, sizes, _Shared(seed, max_steps, cut_and_paste)
    )
    terms = jax.vmap(lambda *tangents: jax.jvp(measured, (theta, totals), tangents)[1])(
        jnp.eye(theta.size), derivatives
    )
    values, root = jnp.asarray(measured(theta, totals)), estimator.runs**0.5
    return GradientEstimate(
        jax.tree.unflatten(structure, unravel(terms.mean(axis=-1))),
        jax.tree.unflatten(structure, unravel(terms.std(axis=-1, ddof=1) / root)),
        values.mean(),
        values.std(ddof=1) / root,
        jnp.sum(~jnp.isfinite(terms).all(axis=0)),
    )


@program("estimator")
def _estimate(
    estimator: _Estimator, inputs: _Inputs, key: Array, max_steps: int, cut_and_paste: bool
) -> GradientEstimate:
    shared = _Shared(seed_from(key), max_steps, cut_and_paste)
    return for_each(partial(_estimate_one, estimator), inputs, shared)


@entry_point
def estimate_gradient(
    chart: Chart,
    process: Source | ArrayLike = 0.0,
    *,
    key: Key,
    runs: int,
    side: str = "right",
    coupling: str = "cut-and-paste",
    fields: str | Sequence[str] | None = None,
    continuations: int = 1,
    measure: str = "arl",
    sample_size: Real | None = None,
    alert_size: Real | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> GradientEstimate:
    """Estimate derivatives of the ARL in every field, by smoothed perturbation analysis.

    Definition:
        (d ARL) / (d theta) = -E[sum_(i <= L) (d p_i) / (d theta) R_i]

    p is a sample's chance of passing a limit, given the past, and R what remains of a run that
    restarts at that limit; each limit has such a term. Beyond one-dimensional recursions on
    independent, continuous data, the process's fields take the likelihood ratio, and `side` and
    `coupling` are not used.

    Args:
        side: "right" asks how the sample that signalled might not have; "left" asks how any
            sample might have. Both estimate the same gradient.
        coupling: how the path with a `Change` one sample earlier or later reuses the nominal
            path's random numbers: "one-to-one" or "cut-and-paste".
        fields: names such as "limit" or "after.mean", to estimate only these, which is quicker.
            The other fields of the result are None.
        continuations: how many paths restart from the limit in each run. They are most of the
            right-hand estimator's noise, and each costs less than the run itself.
        measure: "arl", "ats", or "anos" with that function's `sample_size` and `alert_size`.

    Result:
        value, stderr: `(chart, process)` pairs, shaped as `jax.grad(arl, (0, 1))` is. In a batch
            each field has one derivative an element, not their sum. A field in which the ARL moves
            in steps, such as a limit on counts, is None.
        mean, mean_stderr: the estimate of the ARL from the same runs.
        cut_off: how many runs were stopped at `max_steps`. If any was, the estimates are NaN.

    Source:
        Fu and Hu (1997).

    Example:
        >>> import jaxspc as spc
        >>> found = spc.estimate_gradient(spc.Shewhart(2.0), key=0, runs=10_000, fields="limit")
        >>> bool(abs(found.value[0].limit - 52.16) < 4 * found.stderr[0].limit)
        True
    """
    source = as_source(process)
    require_simulable(chart, source)
    source = with_lengths(chart, source)
    one_of(side, "side", SIDES)
    one_of(coupling, "coupling", COUPLINGS)
    one_of(measure, "measure", MEASURES)
    sizes = None
    if measure == "anos":
        sizes = sample_sizes(sample_size, alert_size, chart.sampling() is not None)
    elif sample_size is not None or alert_size is not None:
        raise ValueError(f"sample sizes need measure='anos', got {measure!r}")
    inputs = chart, source, sizes
    runs = run_count(runs, inputs, least=2)
    max_steps = whole_number(max_steps, "max_steps", 1, MAX_STEPS)
    continuations = whole_number(continuations, "continuations", 1, 16)
    smooth = is_smooth(chart, source)
    chosen = _chosen_leaves((chart, source), fields, smooth)
    estimator = _Estimator(runs, side if smooth else None, measure, chosen, continuations)
    result = _estimate(estimator, inputs, as_key(key), max_steps, coupling == "cut-and-paste")
    if not is_traced(result) and (lost := np.sum(jax.device_get(result.cut_off))):
        warnings.warn(
            f"{lost:,} runs had not signalled after max_steps={max_steps:,}, or met a NaN, so "
            "the estimate is NaN; raise max_steps",
            RuntimeWarning,
            stacklevel=3,
        )
    if isinstance(process, Source):
        return result
    # A bare shift gets a bare derivative, as from jax.grad.
    value, stderr = (
        (by_chart, cast(Array, cast(Normal, by_process).mean))
        for by_chart, by_process in (result.value, result.stderr)
    )
    return dataclasses.replace(result, value=value, stderr=stderr)
