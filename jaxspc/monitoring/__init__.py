"""Data in, signals out: reading files, baselines, monitoring and reports."""

from jaxspc.monitoring.baseline import estimate_baseline
from jaxspc.monitoring.verb import monitor

__all__ = ["estimate_baseline", "monitor"]
