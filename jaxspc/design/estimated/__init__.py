"""Run lengths and limits when the in-control parameters come from a baseline."""

from jaxspc.design.estimated.verbs import calibrate_guaranteed, estimated_arl

__all__ = ["calibrate_guaranteed", "estimated_arl"]
