"""Algorithms for charts whose state is one number, on continuous data."""
