"""The exact cost an hour, for normal units and an exponential time to the shift."""

from __future__ import annotations

import jax.numpy as jnp

from jaxspc.charts.base import Chart
from jaxspc.core import Real, is_user_defined
from jaxspc.design.economic.costs import Costs, Cycle, HourlyCost, cost_of_cycles
from jaxspc.exact.averages import measured
from jaxspc.exact.chain import Case
from jaxspc.exact.repair_cycle import RepairCycle
from jaxspc.processes import Change, Normal, Process


def time_to_shift(change: Change) -> Process:
    """Return the distribution of the time of a change that is known to be random."""
    time = change.time_distribution()
    assert time is not None
    return time


def has_normal_units(change: Change) -> bool:
    processes = change.before, change.after
    return all(
        one.is_gaussian and one.has_independent_observations() and not is_user_defined(one)
        for one in processes
    )


def has_exact_cost(change: Change) -> bool:
    time = change.time_distribution()
    if time is None or is_user_defined(time):
        return False
    return has_normal_units(change) and time.has_constant_hazard and not time.discrete


def normal_means(change: Change, sample_size: Real, interval: Real) -> Change:
    """Return the change in the standardised mean of a sample, were the units normal."""
    (mean, sd), (new_mean, new_sd) = change.before.moments(), change.after.moments()
    shift = jnp.sqrt(sample_size) * (new_mean - mean) / sd
    after = Normal().with_fields(mean=shift, sd=new_sd / sd)
    return change.with_fields(before=Normal(), after=after, interval=interval)


def exponential_cycle(change: Change, interval: Real, arl1: Real, false_alarms: Real) -> Cycle:
    """Return the cycle in which `arl1` samples follow a shift at an exponential time."""
    time = time_to_shift(change).moments()[0]
    samples_before = 1 / jnp.expm1(interval / time)
    return Cycle(time, interval * (samples_before + arl1) - time, false_alarms)


def exact_cost(
    chart: Chart, change: Change, costs: Costs, sample_size: Real, interval: Real
) -> HourlyCost:
    means = measured(RepairCycle(), Case(chart, normal_means(change, sample_size, interval)))
    cycle = exponential_cycle(change, interval, arl1=means[..., 0], false_alarms=means[..., 1])
    return cost_of_cycles(costs, cycle, sample_size, interval)
