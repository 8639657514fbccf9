"""Pictures. Matplotlib is imported only when one is drawn."""

from jaxspc.plots.arl_profiles import plot_arl
from jaxspc.plots.canvas import check_plot_path, save_plot
from jaxspc.plots.design_objective import plot_design
from jaxspc.plots.run_lengths import plot_run_length

__all__ = ["check_plot_path", "plot_arl", "plot_design", "plot_run_length", "save_plot"]
