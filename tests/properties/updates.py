"""Random updates as a user might write them, and a simulator in plain NumPy to judge them by.

Compiling is the cost, so a `Form` fixes the code and its parameters are fields of the chart. Most
are drawn from a few round values, which puts point masses on limits and makes fields equal.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxspc as spc

# Each takes the array module, the observation and a parameter.
SCORES = {
    "plain": lambda xp, x, c: x,
    "scaled": lambda xp, x, c: (0.75 - c) * x,
    "clip": lambda xp, x, c: xp.clip(x, -c, c),
    "cap": lambda xp, x, c: xp.minimum(x, c),
    "sign": lambda xp, x, c: xp.sign(x - c + 1),
    "where": lambda xp, x, c: xp.where(x > c - 0.5, 1.0, -0.5),
    "dead-zone": lambda xp, x, c: xp.where(abs(x) <= c, 0.0, x),
    "abs": lambda xp, x, c: abs(x) - c,
}


def _largest(xp, *terms):
    """A reduction, as one run's code has it; NumPy's simulator holds many runs."""
    if xp is jnp:
        return jnp.max(jnp.array(terms))
    return np.max(np.broadcast_arrays(*terms), axis=0)


# Each takes the array module, the statistic, the score and the fields.
RULES = {
    "average": lambda xp, y, s, p: p.a * y + s,
    "sum": lambda xp, y, s, p: xp.maximum(0, y + s - p.k),
    "late-max": lambda xp, y, s, p: p.a * xp.maximum(y, p.b) + s - p.k,
    "floor": lambda xp, y, s, p: xp.maximum(p.b, p.a * y + s),
    "reduction": lambda xp, y, s, p: _largest(xp, 0.0, y + s - p.k, p.a * s),
    "switch": lambda xp, y, s, p: xp.where(y > p.b, p.a * y, 0.5 * y) + s,
    "fold": lambda xp, y, s, p: p.a * abs(y) + s - p.k,
}
LIMITS = ("upper", "two", "barrier")
FEW_VALUES = np.array([-2.0, -1.0, -0.5, 0.0, 0.0, 0.5, 1.0, 1.5])
# The process at a shift, a NumPy sampler of it, and the level that the update takes from x.
DATA = {
    "normal": (spc.Normal, lambda random, shift, n: random.normal(shift, 1, n), 0),
    "exponential": (
        lambda shift: spc.Exponential(1 + shift),
        lambda random, shift, n: random.exponential(1 + shift, n),
        1,
    ),
    "poisson": (
        lambda shift: spc.Poisson(2 + shift),
        lambda random, shift, n: random.poisson(2 + shift, n),
        2,
    ),
    "empirical": (
        lambda shift: spc.Empirical(FEW_VALUES + shift),
        lambda random, shift, n: random.choice(FEW_VALUES, n) + shift,
        0,
    ),
}
# Observations that one simulation may draw, and the longest ARL that it can judge.
SAMPLES, LONGEST = 600_000, 1000
STANDARD_ERRORS = 4.5


class Fields(NamedTuple):
    a: float
    b: float
    c: float
    k: float
    start: float
    h: float


class Form(NamedTuple):
    rule: str
    score: str
    limits: str
    data: str

    def update(self, xp, fields, y, x):
        score = SCORES[self.score](xp, x - DATA[self.data][2], fields.c)
        return RULES[self.rule](xp, y, score, fields)


def draw_form(random):
    rule, score = random.choice(list(RULES)), random.choice(list(SCORES))
    limits = random.choice(LIMITS, p=[0.6, 0.25, 0.15])
    if rule in ("sum", "floor", "reduction") and limits == "barrier":
        limits = "upper"
    data = random.choice(list(DATA), p=[0.4, 0.1, 0.3, 0.2])
    return Form(*map(str, (rule, score, limits, data)))


def draw_fields(random):
    """Three draws in four have only round values."""
    is_round = random.random() < 0.75

    def one_of(*values):
        value = random.choice(values)
        return float(value if is_round else value * random.uniform(0.8, 1.1))

    return Fields(
        a=one_of(-0.9, -0.5, 0.0, 0.5, 0.5, 0.75, 0.9),
        b=one_of(-1, 0, 0, 0.5, 1, 2),
        c=one_of(0.5, 1, 1, 1.5, 2),
        k=one_of(0, 0.25, 0.5, 0.5, 1),
        start=one_of(0, 0, 0, 0.5, 1, 2),
        h=one_of(0.5, 1, 1.5, 2, 2, 3, 4),
    )


@cache
def chart_class(form):
    class Drawn(spc.Chart):
        a: float = spc.parameter()
        b: float = spc.parameter()
        c: float = spc.parameter()
        k: float = spc.parameter()
        start: float = spc.parameter()
        h: float = spc.parameter(above=0)

        def recursion(self):
            return spc.Recursion(
                lambda y, x: form.update(jnp, self, y, x),
                lower=-self.h if form.limits == "two" else None,
                upper=self.h,
                start=self.start,
                barrier=self.b if form.limits == "barrier" else None,
            )

    return Drawn


def simulate(form, fields, shift, runs, random, longest):
    """The run lengths, cut off at `longest`, or once the budget is spent five times."""
    barrier = fields.b if form.limits == "barrier" else -np.inf
    lower = -fields.h if form.limits == "two" else -np.inf
    y, lengths, spent = np.full(runs, max(fields.start, barrier)), [], 0
    for sample in range(1, longest):
        x = DATA[form.data][1](random, shift, len(y))
        y = np.maximum(form.update(np, fields, y, x), barrier)
        goes_on = (y <= fields.h + 1e-11) & (y >= lower - 1e-11)
        lengths.append(np.full(len(y) - goes_on.sum(), sample))
        y, spent = y[goes_on], spent + len(y)
        if not len(y) or spent > 5 * SAMPLES:
            break
    return np.concatenate([*lengths, np.full(len(y), sample)])


class Outcome(NamedTuple):
    """The verdict is "right", "wrong", "refused" or, for runs too long to judge, "long"."""

    verdict: str
    detail: str


def _agrees(mean, lengths):
    error = STANDARD_ERRORS * lengths.std() / len(lengths) ** 0.5
    # The last term allows for outcomes too rare to have been seen.
    return abs(mean - lengths.mean()) <= error + 10 * lengths.mean() / len(lengths)


def _is_set_by_long_runs(chart, process, lengths):
    """Whether the mean comes from runs too long to simulate, and the shorter ones agree."""
    law, cut = spc.run_length(chart, process), LONGEST // 2
    short_mean = float(np.sum(law.sf(np.arange(cut))))
    is_unseen = (short_mean - lengths.mean()) * len(lengths) < 3 * cut and lengths.max() < cut
    agrees = _agrees(short_mean, np.minimum(lengths, cut))
    return law.mean > 2 * short_mean and (agrees or (is_unseen and short_mean > lengths.mean()))


def judge(form, seed):
    random = np.random.default_rng(seed)
    fields, shift = draw_fields(random), float(random.choice([0, 0.5, 1]))
    case = f"{' '.join(form)}, {fields}, shift {shift}"
    chart, process = chart_class(form)(*fields), DATA[form.data][0](shift)
    try:
        arl = float(spc.arl(chart, process))
    except ValueError as error:
        # A refusal shows the call that works. Anything else is a crash.
        return Outcome("refused" if "simulate(" in str(error) else "wrong", f"{case}: {error}")
    runs = int(np.clip(SAMPLES / arl, 100, 40_000))
    lengths = simulate(form, fields, shift, runs, random, LONGEST * (1 if arl > LONGEST else 20))
    detail = f"{case}: {arl:.6g}, simulated {lengths.mean():.6g} in {runs} runs"
    if arl > LONGEST and lengths.mean() > LONGEST / 2:
        return Outcome("long", detail)
    if _agrees(arl, lengths):
        return Outcome("right", detail)
    return Outcome("long" if _is_set_by_long_runs(chart, process, lengths) else "wrong", detail)
