"""Monitored data and their control charts. Matplotlib is imported only when one is drawn."""

from jaxspc.report.pictures.figures import NARROW, WIDE, draw_figure, plot
from jaxspc.report.pictures.titles import title_of

__all__ = ["NARROW", "WIDE", "draw_figure", "plot", "title_of"]
