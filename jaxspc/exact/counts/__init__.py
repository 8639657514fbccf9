"""Algorithms for counts and for other data that take isolated values."""
