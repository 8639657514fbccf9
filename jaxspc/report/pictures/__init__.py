"""Monitored data and their charts are drawn here. Matplotlib is imported only then."""

from jaxspc.report.pictures.figures import NARROW, WIDE, draw_figure, plot
from jaxspc.report.pictures.titles import title_of

__all__ = ["NARROW", "WIDE", "draw_figure", "plot", "title_of"]
