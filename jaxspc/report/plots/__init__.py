"""Plots of ARLs, designs and run lengths. Matplotlib is imported only when one is drawn."""

from jaxspc.report.plots.arl_profiles import plot_arl
from jaxspc.report.plots.design_objective import plot_design
from jaxspc.report.plots.run_lengths import plot_run_length

__all__ = ["plot_arl", "plot_design", "plot_run_length"]
