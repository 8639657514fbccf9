"""Simulation, gradient estimators and fits to simulated run lengths."""

from jaxspc.montecarlo.gamma_fit import fit_gamma
from jaxspc.montecarlo.gradients.estimate import estimate_gradient
from jaxspc.montecarlo.simulation import simulate

__all__ = ["estimate_gradient", "fit_gamma", "simulate"]
