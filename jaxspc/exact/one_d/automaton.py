"""Runs rules form a finite chain on the histories that matter (Champ and Woodall, 1987)."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.patterns import Pattern, Sighting
from jaxspc.charts.rule_names import rule_named
from jaxspc.charts.runs_rules import RunsRules
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Observed, Problem, Step, no_exact_method
from jaxspc.exact.one_d.line import no_required_nodes
from jaxspc.numerics.absorbing import Dense
from jaxspc.processes import Process

SIGNAL = -1
# The most histories that are searched, and the most states of a chain.
MAX_HISTORIES, MAX_STATES = 20_000, 2_000
# Up to this many states, a product with constant matrices is faster than scattering.
SMALL = 300

Watches = tuple[tuple[Pattern, int], ...]


def _takes_simulation(why: str) -> ValueError:
    return no_exact_method(f"{why}, which takes simulation")


def _too_large() -> ValueError:
    return _takes_simulation(f"these runs rules, which need over {MAX_STATES:,} states")


def _edges(watches: Watches) -> np.ndarray:
    """Return the ends of the zones on either side, in thirds of the limit."""
    return np.unique([0.0, 3.0, *(edge for one, _ in watches for edge in one.edges() or ())])


def _all_histories(watches: Watches) -> np.ndarray:
    """Return the next state by state and zone, over every history that can occur.

    The zones run upwards, and the centre itself is one.
    """
    edges = _edges(watches)
    middles = ((edges[1:] + edges[:-1]) / 2).tolist()
    heights = [*(-one for one in reversed(middles)), 0.0, *middles]

    @cache
    def moves(watch: int, memory: Hashable) -> list[Hashable]:
        """Return one rule's next memory in each zone, or None where it signals."""
        pattern, sign = watches[watch]
        points = [Sighting(sign * height, 0.0, 0.0) for height in heights]
        steps = [(pattern.step(memory, point), point) for point in points]
        return [
            None if pattern.count(*one) > pattern.allowed() else pattern.essence(one[0])
            for one in steps
        ]

    histories = [tuple(pattern.blank for pattern, _ in watches)]
    index, table = {histories[0]: 0}, []
    for history in histories:
        for following in zip(*map(moves, range(len(watches)), history), strict=True):
            if None not in following and following not in index:
                index[following] = len(histories)
                histories.append(following)
            table.append(index.get(following, SIGNAL))
        if len(histories) > MAX_HISTORIES:
            raise _too_large()
    return np.reshape(table, (-1, len(heights)))


@cache
def transitions(watches: Watches) -> np.ndarray:
    """Return the smallest table that signals alike, by Moore's refinement. State 0 is the start."""
    if any(pattern.allowed() > MAX_STATES for pattern, _ in watches):
        raise _too_large()
    table = _all_histories(watches)
    classes = np.zeros(len(table), int)
    while True:
        following = np.where(table == SIGNAL, SIGNAL, classes[table])
        signatures = list(map(tuple, np.c_[classes, following].tolist()))
        numbers = {signature: i for i, signature in enumerate(dict.fromkeys(signatures))}
        if len(numbers) > MAX_STATES:
            raise _too_large()
        if len(numbers) == classes.max() + 1:
            return following[np.unique(classes, return_index=True)[1]]
        classes = np.array([numbers[signature] for signature in signatures])


def zone_masses(rules: RunsRules, process: Process, warning: Real | None) -> tuple[Array, Array]:
    """Return the probability of each zone, within any warning limit, and that of a signal."""
    halves, beyond, centre = [], jnp.zeros(()), jnp.ones(())
    for sign in (-1, 1):
        observed = Observed(process, sign)
        tails = observed.above(sign * rules.zone_edge(sign * _edges(tuple(rules.watches()))))
        if sign in rules.signs():
            beyond = beyond + tails[-1]
        else:
            tails = tails.at[-1].set(0.0)
        centre = centre - tails[0]
        halves.append(tails)
    masses = jnp.concatenate(
        [
            -jnp.diff(halves[0])[::-1],
            jnp.array([centre * process.has_atoms()]),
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


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    rules = problem.dynamics
    table = transitions(tuple(rules.watches()))
    count = len(table)

    def moving(masses: Array) -> Dense:
        if count <= SMALL:
            leads_to = (table.T[:, :, None] == np.arange(count)).astype(np.float32)
            return Dense(jnp.tensordot(masses, leads_to, 1))
        states, zones = np.nonzero(table != SIGNAL)
        return Dense(jnp.zeros((count, count)).at[states, table[states, zones]].add(masses[zones]))

    def step(process: Process, sample: Real | None) -> Step:
        masses, beyond = zone_masses(rules, process, None)
        inside = None
        if problem.warning is not None:
            inside = moving(zone_masses(rules, process, problem.warning)[0])
        exit = beyond + (table == SIGNAL) @ masses
        return Step(moving(masses), exit, inside)

    return Chain(len(table), step)


def algorithm(problem: Problem) -> Algorithm:
    for title, pattern in map(rule_named, problem.dynamics.names):
        if pattern.edges() is None:
            raise _takes_simulation(f"the rule {title!r}, which compares each point with the last")
    states = len(transitions(tuple(problem.dynamics.watches())))
    return Algorithm(
        "Markov chain on the states of the runs rules",
        _chain,
        no_required_nodes,
        (1,),
        1,
        lambda size: states**2,
    )
