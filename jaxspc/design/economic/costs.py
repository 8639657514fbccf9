"""The cost model: what a production cycle costs, and how long it lasts."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.core import Model, Real, option, parameter
from jaxspc.core.display import Table, Tabulated, WithError


def _amount() -> Real:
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

    per_sample: Real = _amount()
    per_unit: Real = _amount()
    false_alarm: Real = _amount()
    repair: Real = _amount()
    in_control: Real = _amount()
    out_of_control: Real = _amount()
    stopped: Real = _amount()
    measure_time: Real = _amount()
    search_time: Real = _amount()
    repair_time: Real = _amount()
    false_alarm_time: Real = _amount()
    stop_for_search: bool = option(default=False, choices=(False, True))
    stop_for_repair: bool = option(default=False, choices=(False, True))


class Cycle(NamedTuple):
    """The means of a production cycle. Both times are hours of production.

    Attributes:
        delay: from the shift to the sample that signals it.
    """

    time_to_shift: Real
    delay: Real
    false_alarms: Real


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

    total: Real
    sampling: Real
    false_alarms: Real
    repairs: Real
    in_control: Real
    out_of_control: Real
    stopped: Real
    stderr: Real
    cycle_time: Real
    delay: Real
    false_alarms_per_cycle: Real

    def _table(self) -> Table:
        found: dict[str, Real | WithError] = {"cost an hour": WithError(self.total, self.stderr)}
        found |= {f"of which {name.replace('_', ' ')}": getattr(self, name) for name in PARTS}
        found |= {"hours in a cycle": self.cycle_time, "hours to detect": self.delay}
        return Table("Hourly cost", found, np.shape(self.total))


PARTS = ("sampling", "false_alarms", "repairs", "in_control", "out_of_control", "stopped")


def cost_of_cycles(costs: Costs, cycle: Cycle, sample_size: Real, interval: Real) -> HourlyCost:
    """Return the mean cost of a cycle over its mean length."""
    shifted = cycle.delay + sample_size * costs.measure_time
    stopped: Real = 0.0
    if costs.stop_for_search:
        stopped = costs.search_time + cycle.false_alarms * costs.false_alarm_time
    else:
        shifted = shifted + costs.search_time
    if costs.stop_for_repair:
        stopped = stopped + costs.repair_time
    else:
        shifted = shifted + costs.repair_time
    producing = cycle.time_to_shift + shifted
    spent = {
        "sampling": (costs.per_sample + costs.per_unit * sample_size) * producing / interval,
        "false_alarms": costs.false_alarm * cycle.false_alarms,
        "repairs": costs.repair,
        "in_control": costs.in_control * cycle.time_to_shift,
        "out_of_control": costs.out_of_control * shifted,
        "stopped": costs.stopped * stopped,
    }
    length = producing + stopped
    parts = {name: amount / length for name, amount in spent.items()}
    cost = HourlyCost(
        total=sum(parts.values()),
        stderr=0.0,
        cycle_time=length,
        delay=cycle.delay,
        false_alarms_per_cycle=cycle.false_alarms,
        **parts,
    )
    return jax.tree.unflatten(
        jax.tree.structure(cost), jnp.broadcast_arrays(*jax.tree.leaves(cost))
    )
