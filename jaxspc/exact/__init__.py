"""Exact analysis: a chart and a process become a chain, and the chain gives the measures."""

from jaxspc.exact.averages import arl, ats, delay
from jaxspc.exact.explanation import explain
from jaxspc.exact.run_length import run_length

__all__ = ["arl", "ats", "delay", "explain", "run_length"]
