"""Counts whose trials or exposure differ from sample to sample are charted as rates."""

from jaxspc.monitoring.models.sized.model import RateEstimates, Sized

__all__ = ["RateEstimates", "Sized"]
