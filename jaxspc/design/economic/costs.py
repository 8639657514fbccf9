"""The cost model: what a production cycle costs, and how long it lasts."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.core import Model, Value, option, parameter
from jaxspc.core.display import Table, Tabulated, WithError


def _amount() -> Value:
    return parameter(default=0.0, at_least=0, kw_only=True)


class Costs(Model):
    """The costs and delays of running a chart.

    Definition:
        cost_sample = per_sample + per_unit * n

    n is the sample's size. Samples are paid for as long as production goes on. "Hour" stands for
    whichever unit the times are in. The model of Fu and Hu stops for both the search and the
    repair, and has `stopped` equal to `out_of_control`.

    Args:
        per_sample, per_unit: the cost of taking a sample, and of each unit in it.
        false_alarm, repair: the cost of each search in vain, and of finding and mending a cause.
        in_control, out_of_control, stopped: the cost of an hour in each state.
        measure_time: hours to measure one unit.
        search_time, repair_time: hours to find a cause, and to mend it.
        false_alarm_time: hours lost to a false alarm, if production stops for a search.
        stop_for_search, stop_for_repair: whether production stops, and with it the shift's clock.

    Source:
        Duncan (1956) and Fu and Hu (1997).

    Example:
        >>> import jaxspc as spc
        >>> spc.Costs(per_sample=1, out_of_control=100).replace(false_alarm=50)
        Costs(per_sample=1.0, false_alarm=50.0, out_of_control=100.0)
    """

    per_sample: Value = _amount()
    per_unit: Value = _amount()
    false_alarm: Value = _amount()
    repair: Value = _amount()
    in_control: Value = _amount()
    out_of_control: Value = _amount()
    stopped: Value = _amount()
    measure_time: Value = _amount()
    search_time: Value = _amount()
    repair_time: Value = _amount()
    false_alarm_time: Value = _amount()
    stop_for_search: bool = option(default=False, choices=(False, True))
    stop_for_repair: bool = option(default=False, choices=(False, True))


class Cycle(NamedTuple):
    """The means of a production cycle. Both times are hours of production."""

    time_to_shift: Value
    # From the shift to the sample that signals it.
    delay: Value
    false_alarms: Value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HourlyCost(Tabulated):
    """The long-run cost an hour, and the six parts that add up to it.

    Attributes:
        stderr: the standard error of `total`; 0 where that is exact.
        cycle_time: the mean hours from one repair to the next.
        delay: the mean hours from a shift to the sample that signals it.
        false_alarms_per_cycle: their mean number.
    """

    total: Value
    sampling: Value
    false_alarms: Value
    repairs: Value
    in_control: Value
    out_of_control: Value
    stopped: Value
    stderr: Value
    cycle_time: Value
    delay: Value
    false_alarms_per_cycle: Value

    def _table(self) -> Table:
        found = {"cost an hour": WithError(self.total, self.stderr)}
        found |= {f"of which {name.replace('_', ' ')}": getattr(self, name) for name in PARTS}
        found |= {"hours in a cycle": self.cycle_time, "hours to detect": self.delay}
        return Table("Hourly cost", found, np.shape(self.total))


PARTS = ("sampling", "false_alarms", "repairs", "in_control", "out_of_control", "stopped")


def account(costs: Costs, cycle: Cycle, sample_size: Value, interval: Value) -> HourlyCost:
    """The mean cost of a cycle over its mean length."""
    shifted, stopped = cycle.delay + sample_size * costs.measure_time, 0.0
    if costs.stop_for_search:
        stopped = costs.search_time + cycle.false_alarms * costs.false_alarm_time
    else:
        shifted = shifted + costs.search_time
    if costs.stop_for_repair:
        stopped = stopped + costs.repair_time
    else:
        shifted = shifted + costs.repair_time
    producing = cycle.time_to_shift + shifted
    spent = (
        (costs.per_sample + costs.per_unit * sample_size) * producing / interval,
        costs.false_alarm * cycle.false_alarms,
        costs.repair,
        costs.in_control * cycle.time_to_shift,
        costs.out_of_control * shifted,
        costs.stopped * stopped,
    )
    length = producing + stopped
    parts = [amount / length for amount in spent]
    fields = sum(parts), *parts, 0.0, length, cycle.delay, cycle.false_alarms
    return HourlyCost(*jnp.broadcast_arrays(*fields))
