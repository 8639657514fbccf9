"""Economic design: the sample size, interval and limits with the lowest cost an hour."""

from jaxspc.design.economic.costs import Costs
from jaxspc.design.economic.optimum import economic_design, hourly_cost

__all__ = ["Costs", "economic_design", "hourly_cost"]
