"""Solvers of design problems whose metrics are computed exactly."""
