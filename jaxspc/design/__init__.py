"""Chooses a chart's fields. `problem.py` states the problem that every function here solves."""
