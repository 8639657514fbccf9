"""Runs solvers: batches, refinement, derivatives, devices and caches. It knows no charts."""

from jaxspc.runtime.batch import each
from jaxspc.runtime.blocks import solve_at, solve_together
from jaxspc.runtime.entry import entry_point
from jaxspc.runtime.jacobian import Jacobian
from jaxspc.runtime.refinement import Refinement, refine, solve_in_turn
from jaxspc.runtime.replay import elementwise
from jaxspc.runtime.solver import Result, Solver
from jaxspc.runtime.transforms import as_jax, columns_of, solve

__all__ = [
    "Jacobian",
    "Refinement",
    "Result",
    "Solver",
    "as_jax",
    "columns_of",
    "each",
    "elementwise",
    "entry_point",
    "refine",
    "solve",
    "solve_at",
    "solve_in_turn",
    "solve_together",
]
