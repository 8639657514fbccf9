"""Smoothed perturbation analysis of control charts (Fu and Hu, 1997)."""
