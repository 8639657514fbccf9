"""In control, the length of a multivariate chart's vector is its whole state."""

from __future__ import annotations

import jax.numpy as jnp

from jaxspc.exact.chain import Algorithm, Case, Request
from jaxspc.exact.one_d import radial
from jaxspc.exact.question import Question, problem_of
from jaxspc.runtime import Result, each


def _solve(request: Request) -> Result:
    # A derivative may be in the shift, which takes the state off its line.
    if request.order and not request.coarse:
        return request.by_chain()

    def of_one(case: Case) -> Result:
        problem = problem_of(case, request.measure.timed)
        value, resolved = request.measure(radial.centred_chain(problem, request.size), case)
        is_centred = sum(getattr(one, one.shift_field()) for one in problem.processes) == 0
        return Result(value, resolved & ~jnp.isnan(value).any() & is_centred)

    return each(of_one, request.case)


def algorithm(question: Question, chain: Algorithm) -> Algorithm:
    """Return the algorithm for unshifted vectors, which has the sizes of the one on the plane."""
    return chain._replace(
        name="Nyström's method on the length of the vector",
        solve=_solve,
    )
