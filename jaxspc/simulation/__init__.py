"""This package simulates run lengths, estimates their gradients, and fits them."""

from jaxspc.simulation.gamma_fit import fit_gamma
from jaxspc.simulation.gradients.estimate import estimate_gradient
from jaxspc.simulation.simulation import simulate

__all__ = ["estimate_gradient", "fit_gamma", "simulate"]
