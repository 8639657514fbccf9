"""This package defines smoothed perturbation analysis of control charts (Fu and Hu, 1997)."""
