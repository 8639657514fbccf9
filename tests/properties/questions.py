"""What is asked of a trial. Each answer is free of units, and has a check by other means."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxspc as spc

# Observations that one simulation may draw.
SAMPLES = 1_000_000
STANDARD_ERRORS = 4.5


class Question(NamedTuple):
    """`bounds(trial, answer, accuracy)` brackets the answer, or is None where it cannot."""

    ask: Callable
    bounds: Callable
    # The answer's error as a multiple of an ARL's, and the size below which it is absolute.
    looseness: float = 1.0
    floor: float = 0.0


def _parameter(process):
    return getattr(process, process.shift_field())


def _simulated(source, statistic=None):
    """Of the mean of `statistic(runs, trial)`, by default of the run lengths."""

    def bounds(trial, answer, accuracy):
        length = float(spc.arl(trial.chart, source(trial))) if statistic else answer
        if length > SAMPLES / 500:
            return None
        runs = spc.simulate(
            trial.chart, source(trial), key=1, runs=int(min(SAMPLES / length, 40_000))
        )
        runs = jax.device_get(runs)
        values = np.asarray(statistic(runs, trial) if statistic else runs.lengths, float)
        if len(values) < 500:
            return None
        # The last term allows for outcomes too rare to have been seen.
        error = STANDARD_ERRORS * values.std() / len(values) ** 0.5 + 10 / len(values)
        return values.mean() - error, values.mean() + error

    return bounds


def _shifted(trial):
    return trial.shifted


def _drift(trial):
    return spc.Drift((_parameter(trial.shifted) - _parameter(trial.resting)) / 20, trial.resting)


def _change(trial):
    """Exactly at a sample, whatever rounding makes of the product."""
    return spc.Change(trial.resting, trial.shifted, trial.sample * trial.hour, interval=trial.hour)


def _random_change(trial):
    time = spc.Exponential(trial.sample * trial.hour)
    return spc.Change(trial.resting, trial.shifted, time, interval=trial.hour)


def _mean_under(source):
    return Question(lambda trial: spc.arl(trial.chart, source(trial)), _simulated(source))


def _delay(trial):
    return spc.delay(trial.chart, trial.shifted, at=trial.sample, in_control=trial.resting)


def _delays(runs, trial):
    return runs.lengths[runs.lengths >= trial.sample] - trial.sample + 1


def _steady(trial):
    return spc.arl(trial.chart, trial.shifted, start="steady", in_control=trial.resting)


def _late_delay(trial, answer, accuracy):
    early, late = (float(_delay(trial._replace(sample=at))) for at in (1000.0, 3001.0))
    return late - abs(early - late), late + abs(early - late)


def _cyclical(trial):
    return spc.arl(trial.chart, trial.shifted, start="cyclical", in_control=trial.resting)


def _restarted(trial, answer, accuracy):
    """The change falls on a sample of an in-control run, each of which is as likely."""
    if float(spc.arl(trial.chart, trial.resting)) + answer > SAMPLES / 500:
        return None
    law = spc.run_length(trial.chart, trial.resting)
    before = np.arange(float(law.quantile(1 - 1e-6)))
    weights = np.asarray(law.sf(before)) / float(law.mean)
    early = np.arange(1.0, min(len(before), 200) + 1)
    delays = np.asarray(_delay(trial._replace(sample=early)))
    rest, late = 1 - weights[: len(early)].sum(), (delays[-1], float(_steady(trial)))
    ends = [weights[: len(early)] @ delays + rest * delay for delay in late]
    return min(ends) * (1 - 1e-5), max(ends) * (1 + 1e-5)


def _time(trial):
    unit = trial.hour if isinstance(trial.chart, spc.Vsi) else 1.0
    return spc.ats(trial.chart, trial.shifted) / unit


def _second_moment(trial):
    law = spc.run_length(trial.chart, trial.shifted)
    return law.var + law.mean**2


def _percentile(trial, answer, accuracy):
    """The cdf must pass 0.9 there."""
    before, at = spc.run_length(trial.chart, trial.shifted).cdf(np.array([answer - 1, answer]))
    return (answer, answer) if before - accuracy <= 0.9 <= at + accuracy else (np.inf, np.inf)


def limit_of(chart):
    name = chart.limit_field()
    return name, getattr(chart.owner_of(name), name)


def _moved(trial, step):
    """The limit and the shift, each moved in proportion. On counts a limit has no slope."""
    name, limit = limit_of(trial.chart)
    chart = trial.chart
    if not trial.resting.has_atoms() and name != "upper":
        chart = chart.with_fields(**{name: limit * (1 + step)})
    shifted = _parameter(trial.shifted)
    shifted = shifted - 0.3 * step * (shifted - _parameter(trial.resting))
    return trial._replace(chart=chart, shifted=trial.shifted.shifted(shifted))


def _slope_of(ask):
    def slope(trial):
        value, change = jax.jvp(lambda step: ask(_moved(trial, step)), (0.0,), (1.0,))
        return jnp.where(value == np.inf, value, change / value)

    def differences(trial, answer, accuracy):
        step = accuracy ** (1 / 3) / 5
        wide, narrow = (
            np.log(float(ask(_moved(trial, gap))) / float(ask(_moved(trial, -gap)))) / (2 * gap)
            for gap in (step, step / 2)
        )
        error = abs(wide - narrow) + accuracy / step
        return narrow - error, narrow + error

    return Question(slope, differences, looseness=30, floor=1.0)


def _calibrated(trial):
    chart = trial.chart.with_fields(**{trial.chart.limit_field(): None})
    return spc.calibrate(chart, trial.arl0, process=trial.resting)


def _reached(trial):
    return spc.arl(_calibrated(trial), trial.resting) / trial.arl0


def _meets_the_target(trial, answer, accuracy):
    """Where the ARL has steps, a slightly lower limit must fall short."""
    if not trial.resting.has_atoms():
        return 1.0, 1.0
    name, limit = limit_of(chart := _calibrated(trial))
    lower = chart.replace(**{name: float(limit) * (1 - max(1e-6, 10 * accuracy))})
    is_least = limit < 1e-6 or spc.arl(lower, trial.resting) < trial.arl0
    return 1.0, np.inf if is_least else 1.0


def _designed(trial):
    free = next(name for name in ("k", "lam") if trial.chart.has_field(name))
    chart = trial.chart.with_fields(**{free: None, trial.chart.limit_field(): None})
    shifts = spc.PointMasses((_parameter(trial.shifted) + np.zeros(()))[..., None], np.ones(1))
    return spc.design(chart, trial.arl0, shifts, process=trial.resting).objective


def _no_worse(trial, answer, accuracy):
    rival = float(spc.arl(_calibrated(trial), trial.shifted))
    return 1.0, rival * (1.01 if trial.resting.has_atoms() else 1.0)


QUESTIONS = {
    "arl": _mean_under(_shifted),
    "arl0": _mean_under(lambda trial: trial.resting),
    "drift": _mean_under(_drift),
    "change": _mean_under(_change),
    "random-change": _mean_under(_random_change),
    "delay": Question(_delay, _simulated(_change, _delays)),
    "steady": Question(_steady, _late_delay),
    "cyclical": Question(_cyclical, _restarted),
    "ats": Question(_time, _simulated(_shifted, lambda runs, trial: runs.times)),
    "cdf": Question(
        lambda trial: spc.run_length(trial.chart, trial.shifted).cdf(trial.sample),
        _simulated(_shifted, lambda runs, trial: runs.lengths <= trial.sample),
        looseness=3,
        floor=0.1,
    ),
    "moment": Question(
        _second_moment, _simulated(_shifted, lambda runs, trial: runs.lengths**2.0), looseness=3
    ),
    "quantile": Question(
        lambda trial: spc.run_length(trial.chart, trial.shifted).quantile(0.9), _percentile
    ),
    "slope": _slope_of(lambda trial: spc.arl(trial.chart, trial.shifted)),
    "steady-slope": _slope_of(_steady),
    "calibrate": Question(_reached, _meets_the_target, looseness=5),
    "design": Question(_designed, _no_worse, looseness=30),
}
