"""Laws that every answer obeys. Each yields a line for each case that breaks it.

Compiling is the cost, so a study fixes one structure and draws many numbers for it. Ordinary
cases must be answered. Every other one is extreme, and may be refused, but not wrong.
"""

import itertools
import re
from functools import cached_property

import jax
import numpy as np

from jaxspc.exact.measures import Case, ZeroState
from jaxspc.exact.solvers import solver_for
from tests.properties.questions import QUESTIONS, limit_of
from tests.properties.subjects import CHARTS, DATA, Dice, Frame, trial

# Refusals of a question that has no answer.
FAIR = re.compile("cannot be reached|out of its range|shifts must give|one sum must be 0")
DENSE = 4096


def stacked(trials):
    return jax.tree.map(lambda *numbers: np.array(numbers, float), *trials)


class Study:
    def __init__(self, title, count=12, seed=0, extremes=True):
        self.chart, self.side, self.data, question = title.split()
        self.question, self.seeds = QUESTIONS[question], [(seed, i) for i in range(count)]
        self.extremes = extremes
        self.follows = set(CHARTS[self.chart].follows) & set(DATA[self.data].follows)
        self.trials = [self.trial(index, Frame()) for index in range(count)]
        self.refusals, self.checks = {}, 0

    def is_extreme(self, index):
        return self.extremes and index % 2 == 1

    def is_over(self):
        """Whether to draw no more cases. In a test the answer never depends on the clock."""
        return False

    def affords(self, count):
        """Whether there is time for a batch of so many cases."""
        return True

    def trial(self, index, frame):
        structure = self.chart, self.side, self.data
        return trial(*structure, self.seeds[index], frame, self.is_extreme(index))

    def answer(self, one):
        """NaN for a refusal, whose reason is kept."""
        try:
            return np.asarray(self.question.ask(one), float)
        except ValueError as error:
            self.reason = str(error)
            return np.nan

    @cached_property
    def answers(self):
        found = np.empty(len(self.trials))
        for index, one in enumerate(self.trials):
            if self.is_over():
                return found[:index]
            self.reason = "NaN, without a reason"
            found[index] = self.answer(one)
            if np.isnan(found[index]):
                self.refusals[index] = self.reason
        return found

    @cached_property
    def answered(self):
        return np.flatnonzero(~np.isnan(self.answers)).tolist()

    def cases(self):
        return itertools.takewhile(lambda _: not self.is_over(), self.answered)

    @cached_property
    def accuracy(self):
        """What the method promises for an ARL."""
        one = self.trials[0]
        method = solver_for(ZeroState(), Case(one.chart, one.shifted)).algorithm
        return max(method.tolerance or 0.0, 1e-8)

    def slack(self, value, accuracy=None):
        accuracy = accuracy or 2 * self.accuracy * self.question.looseness
        return accuracy * np.maximum(np.abs(value), self.question.floor)

    def compared(self, index, found, note="", accuracy=None, may_refuse=False):
        expected = self.answers[index]
        self.checks += not np.isnan(found)
        if np.isnan(found):
            if not (may_refuse or self.is_extreme(index)):
                yield f"refused {note}: {self.trials[index]}: {self.reason}"
        elif found != expected and not abs(found - expected) <= self.slack(expected, accuracy):
            yield f"{float(found)!r} for {float(expected)!r} {note}: {self.trials[index]}"


def ordinary_cases_are_answered(study):
    for index in set(range(len(study.answers))) - set(study.answered):
        reason = study.refusals[index]
        if not (study.is_extreme(index) or FAIR.search(reason)) or reason.startswith("NaN"):
            yield f"refused: {study.trials[index]}: {reason}"


def other_means_agree(study):
    """Simulation; for a slope, differences; for a limit or a design, the ARLs that it gives."""
    for index in study.cases():
        one, answer = study.trials[index], study.answers[index]
        try:
            bounds = np.isfinite(answer) and study.question.bounds(one, answer, study.accuracy)
        except ValueError:
            continue
        slack = study.slack(answer)
        study.checks += bool(bounds)
        if bounds and not bounds[0] - slack <= answer <= bounds[1] + slack:
            yield f"{answer:.9g} is not within {bounds[0]:.9g} to {bounds[1]:.9g}: {one}"


def units_change_nothing(study):
    """The origin and the unit of the data, and the unit of time."""
    for index in study.cases():
        dice = Dice((*study.seeds[index], 1), True)
        unit = dice(1e-3, 1e3, (1e-12, 1e12)) if "unit" in study.follows else 1.0
        origin = dice.either(1, -1) * dice(1, 1e4) * unit * ("origin" in study.follows)
        frame = Frame(origin, unit, hour=dice.either(0.1, 0.3, dice(1e-9, 1e9)))
        yield from study.compared(index, study.answer(study.trial(index, frame)), f"in {frame}")


def mirroring_changes_nothing(study):
    for index in study.cases() if "sign" in study.follows else ():
        found = study.answer(study.trial(index, Frame(sign=-1.0)))
        yield from study.compared(index, found, "in the mirror")


def a_batch_is_its_elements(study):
    """Whether it is narrow, wide or empty: each has programs of its own."""
    is_cheap = study.accuracy < 1e-5 and study.affords(130)
    for copies in (1, 1 + 130 // len(study.answered))[: 1 + is_cheap]:
        members = study.answered * copies
        batch = stacked([study.trials[index] for index in members])
        if np.isnan(found := study.answer(batch)).all():
            yield f"a batch of {len(members)} is refused: {study.reason}"
            continue
        for index, value in dict(zip(members, found, strict=True)).items():
            yield from study.compared(index, value, f"in a batch of {len(members)}")
    if (shape := np.shape(study.answer(jax.tree.map(lambda x: x[:0], batch)))) != (0,):
        yield f"an empty batch gives the shape {shape}: {study.reason}"


def jit_changes_nothing(study):
    """Its fixed resolution may give NaN, though not for most. An invalid element stays alone."""
    members = [study.answered[0], *study.answered]
    batch = stacked([study.trials[index] for index in members])
    name, limits = limit_of(batch.chart)
    shifts = getattr(batch.resting, batch.resting.shift_field())
    for invalid in (np.nan, -np.inf):
        spoilt = batch._replace(
            chart=batch.chart.with_fields(**{name: np.r_[invalid, limits[1:]]}),
            resting=batch.resting.with_fields(
                **{batch.resting.shift_field(): np.r_[invalid, shifts[1:]]}
            ),
        )
        first, *found = np.asarray(jax.jit(study.question.ask)(spoilt))
        if not np.isnan(first):
            yield f"an invalid element gives {first}"
        for index, value in zip(study.answered, found, strict=True):
            yield from study.compared(index, value, "under jit", may_refuse=True)
    ordinary = [x for i, x in zip(study.answered, found, strict=True) if not study.is_extreme(i)]
    if np.isnan(ordinary).sum() > len(ordinary) / 2:
        yield f"{np.isnan(ordinary).sum()} of {len(ordinary)} ordinary cases are NaN under jit"


def float32_is_right_or_refused(study):
    accuracy, given = max(1e-3, 2 * study.accuracy) * study.question.looseness**0.5, 0
    for index in study.cases():
        if abs(study.answers[index]) < 1e37:
            with jax.enable_x64(False):
                found = study.answer(study.trials[index])
            given += not np.isnan(found)
            yield from study.compared(index, found, "in float32", accuracy, may_refuse=True)
    if not given and not study.is_over():
        yield f"float32 refuses every case: {study.reason}"


def a_dense_batch_is_its_elements(study):
    """Points between two ordinary cases, scattered or on a grid, are many enough to interpolate."""
    for turn, index in enumerate(range(0, len(study.seeds) - 2, 4)):
        if study.is_over() or not study.affords(DENSE):
            return
        random = np.random.default_rng((*study.seeds[index], 2))
        (leaves, structure), others = (
            jax.tree.flatten(study.trials[index]),
            jax.tree.leaves(study.trials[index + 2]),
        )
        # A whole number is a size or a sample's number, and stays.
        free = [i for i, x in enumerate(leaves[:-1]) if np.all(x != others[i]) and np.all(x % 1)]
        moving = random.permutation(free)[: 2 + turn // 2 % 2]
        for axis, place in enumerate(moving):
            share = random.random(DENSE)
            if turn % 2:
                share = np.linspace(0, 1, round(DENSE ** (1 / len(moving))))
                share = share.reshape(-1, *(1,) * axis)
            leaves[place] = leaves[place] + share * (others[place] - leaves[place])
        found = study.answer(structure.unflatten(leaves))
        if np.isnan(found).all():
            continue
        shape = np.broadcast_shapes(*(np.shape(leaves[place]) for place in moving))
        found, picks = np.broadcast_to(found, shape).ravel(), random.integers(DENSE, size=100)
        for place in moving:
            leaves[place] = np.broadcast_to(leaves[place], shape).ravel()[picks]
        direct = study.answer(structure.unflatten(leaves))
        study.checks += len(picks)
        if not (excess := np.abs(found[picks] - direct) / study.slack(direct)).max() <= 1:
            yield f"{excess.max():.3g} times the error allowed, from {study.trials[index]}"


LAWS = {
    "answered": ordinary_cases_are_answered,
    "reference": other_means_agree,
    "units": units_change_nothing,
    "mirror": mirroring_changes_nothing,
    "batch": a_batch_is_its_elements,
    "jit": jit_changes_nothing,
    "float32": float32_is_right_or_refused,
    "dense": a_dense_batch_is_its_elements,
}
