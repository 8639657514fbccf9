"""Sweeps compute labelled tables over grids too large for one call."""

from jaxspc.sweeps.result import Sweep
from jaxspc.sweeps.running import open_sweep, sweep

__all__ = ["Sweep", "open_sweep", "sweep"]
