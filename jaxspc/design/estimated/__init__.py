"""Run lengths and limits when the in-control parameters come from a baseline."""

from jaxspc.design.estimated.arl import estimated_arl
from jaxspc.design.estimated.guarantee import calibrate_guaranteed

__all__ = ["calibrate_guaranteed", "estimated_arl"]
