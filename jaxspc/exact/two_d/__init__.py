"""Algorithms for charts whose state has two coordinates."""
