"""How solvers run: batches, resolution, devices and caches. It knows nothing of charts."""

from jaxspc.runtime.batch import each
from jaxspc.runtime.blocks import solve_at, solve_together
from jaxspc.runtime.host import elementwise
from jaxspc.runtime.resolution import solve_at_once
from jaxspc.runtime.solver import Jacobian, Result, Solver
from jaxspc.runtime.transforms import as_jax, solve

__all__ = [
    "Jacobian",
    "Result",
    "Solver",
    "as_jax",
    "each",
    "elementwise",
    "solve",
    "solve_at",
    "solve_at_once",
    "solve_together",
]
