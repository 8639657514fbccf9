"""Calibration, priors of the shift, criteria and optimisers."""
