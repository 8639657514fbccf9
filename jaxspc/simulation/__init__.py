"""Simulation, gradient estimators and fits to simulated run lengths."""

from jaxspc.simulation.gamma_fit import fit_gamma
from jaxspc.simulation.gradients.estimate import estimate_gradient
from jaxspc.simulation.simulation import simulate

__all__ = ["estimate_gradient", "fit_gamma", "simulate"]
