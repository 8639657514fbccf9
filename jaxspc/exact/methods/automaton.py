"""Runs rules as a finite chain on the histories that matter (Champ and Woodall, 1987)."""

from __future__ import annotations

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.runs_rules import RULES, RunsRules
from jaxspc.exact.chain import Chain, Method, Observed, Problem, Reduction, Step
from jaxspc.exact.methods.line import no_demand
from jaxspc.exact.tuned.state_reduction import reduced_arl
from jaxspc.nouns import Value
from jaxspc.numerics.absorbing import Dense
from jaxspc.processes import Process

# Zone z > 0 is the z-th third of the limit above the centre; 0 is the centre itself.
ZONES = range(-3, 4)
SIGNAL = -1


def _all_histories(watches: tuple[tuple[int, int], ...]) -> np.ndarray:
    """The next state by state and zone, over every history that can occur."""
    histories = [(0,) * len(watches)]
    index, table = {histories[0]: 0}, []
    for history in histories:
        for zone in ZONES:
            following = tuple(
                RULES[number].remember(bits, sign * zone > RULES[number].thirds)
                for (number, sign), bits in zip(watches, history, strict=True)
            )
            counts = zip(watches, following, strict=True)
            if any(bits.bit_count() >= RULES[number].hits for (number, _), bits in counts):
                table.append(SIGNAL)
                continue
            # The oldest bit has had its last effect.
            following = tuple(
                bits % 2 ** (RULES[number].window - 1)
                for (number, _), bits in zip(watches, following, strict=True)
            )
            if following not in index:
                index[following] = len(histories)
                histories.append(following)
            table.append(index[following])
    return np.reshape(table, (-1, len(ZONES)))


@cache
def transitions(watches: tuple[tuple[int, int], ...]) -> np.ndarray:
    """The smallest table that signals alike, by Moore's refinement. State 0 is the start."""
    table = _all_histories(watches)
    classes = np.zeros(len(table), int)
    while True:
        following = np.where(table == SIGNAL, SIGNAL, classes[table])
        signatures = [(own, *row) for own, row in zip(classes, following, strict=True)]
        numbers = {signature: i for i, signature in enumerate(dict.fromkeys(signatures))}
        if len(numbers) == classes.max() + 1:
            return following[np.unique(classes, return_index=True)[1]]
        classes = np.array([numbers[signature] for signature in signatures])


def _zone_masses(rules: RunsRules, process: Process, warning: Value) -> tuple[Array, Array]:
    """The probability of each zone, inside the warning limit if any, and of passing a limit."""
    halves, beyond, centre = [], jnp.zeros(()), jnp.ones(())
    for sign in (-1, 1):
        observed = Observed(process, sign)
        tails = observed.above(sign * rules.zone_edge(sign * jnp.arange(4.0)))
        if sign in rules.signs():
            beyond = beyond + tails[3]
        else:
            tails = tails.at[3].set(0.0)
        centre = centre - tails[0]
        halves.append(tails)
    masses = jnp.concatenate(
        [
            -jnp.diff(halves[0])[::-1],
            jnp.array([centre * process.discrete]),
            -jnp.diff(halves[1]),
        ]
    )
    if warning is not None:
        edges = jnp.concatenate([halves[0][::-1], 1 - halves[1]])
        low, high = (
            Observed(process, sign).at_least(sign * rules.center + warning * rules.scale)
            if sign in rules.signs()
            else 0.0
            for sign in (-1, 1)
        )
        masses = jnp.diff(jnp.clip(edges, low, jnp.maximum(1 - high, low)))
    return masses, beyond


def _chain(problem: Problem, size: int, rough: bool) -> Chain:
    rules = problem.dynamics
    table = transitions(tuple(rules.watches()))
    leads_to = (table.T[:, :, None] == np.arange(len(table))).astype(np.float32)

    def step(process: Process, sample: Value) -> Step:
        masses, beyond = _zone_masses(rules, process, None)
        calm = None
        if problem.warning is not None:
            calm = Dense(
                jnp.tensordot(_zone_masses(rules, process, problem.warning)[0], leads_to, 1)
            )
        exit = beyond + (table == SIGNAL) @ masses
        return Step(Dense(jnp.tensordot(masses, leads_to, 1)), exit, calm)

    return Chain(len(table), step)


def _outline(problem: Problem) -> Array:
    masses, beyond = _zone_masses(problem.dynamics, problem.processes[0], None)
    return jnp.append(masses, jnp.array([beyond, 1.0]))


def _batch_arl(problem: Problem, outline: Array, size: int) -> tuple[Array, Array]:
    """Each entry of the table sums some of the outline: the zones, beyond the limit, and 1."""
    table = transitions(tuple(problem.dynamics.watches()))
    count = len(table)
    # The states run backwards, to put the start last; the signal and the reward follow them.
    columns = np.c_[count - 1 - table[::-1], np.full(count, count), np.full(count, count + 1)]
    pattern = columns[:, None, :] == np.arange(count + 2)[:, None]
    return reduced_arl(jnp.tensordot(pattern * 1.0, outline, 1)), jnp.array(True)


def method(problem: Problem) -> Method:
    states = len(transitions(tuple(problem.dynamics.watches())))
    reduction = Reduction(_outline, _batch_arl)
    return Method(_chain, no_demand, (1,), 1, lambda size: states**2, reduction=reduction)
