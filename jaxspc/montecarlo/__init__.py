"""Simulation, gradient estimators and fits to simulated run lengths."""

from jaxspc.montecarlo.simulation import Simulation, simulate

__all__ = ["Simulation", "simulate"]
