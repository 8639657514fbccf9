"""The zero-state ARLs of a batch of charts with runs rules, by state reduction."""

from __future__ import annotations

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import batch_shape
from jaxspc.exact.chain import Algorithm, Case, Request
from jaxspc.exact.measures import steady
from jaxspc.exact.one_d.automaton import transitions, zone_masses
from jaxspc.exact.question import Question, problem_of
from jaxspc.numerics.state_reduction import MOST_STATES, reduced_arl
from jaxspc.runtime import Result, each


def applies(chain: Algorithm) -> bool:
    """Return whether the rules have so few states that reducing them one by one is quick."""
    return chain.memory_per_element(1) <= MOST_STATES**2


def algorithm(question: Question, chain: Algorithm) -> Algorithm:
    """Return the chain's algorithm, with state reduction for batches."""
    return chain._replace(solve=_solve)


def _solve(request: Request) -> Result:
    """Solve a batch by state reduction. Single elements and derivatives take the chain."""
    if request.order or not batch_shape(request.case):
        return request.by_chain()
    return request.on_a_cpu(partial(_reduced, request.case))


def _reduced(case: Case) -> Result:
    """Return the ARLs of a batch, whose table of transitions is the same for every element."""
    tables = []

    def zone_probabilities(one: Case) -> Array:
        """Return the chance of each zone and of a signal, and 1, which the table adds up."""
        rules = problem_of(one).dynamics
        tables.append(transitions(tuple(rules.watches())))
        masses, beyond = zone_masses(rules, steady(one.source), None)
        return jnp.append(masses, jnp.array([beyond, 1.0]))

    numbers = jnp.moveaxis(each(zone_probabilities, case), -1, 0)
    table, count = tables[0], len(tables[0])
    # The states run backwards, to put the start last; the signal and the reward follow them.
    columns = np.c_[count - 1 - table[::-1], np.full(count, count), np.full(count, count + 1)]
    pattern = columns[:, None, :] == np.arange(count + 2)[:, None]
    return Result(
        reduced_arl(jnp.tensordot(pattern * 1.0, numbers, 1)), jnp.ones(batch_shape(case), bool)
    )
