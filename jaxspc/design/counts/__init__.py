"""Calibration and design on counts, where measures are step functions of the fields."""
