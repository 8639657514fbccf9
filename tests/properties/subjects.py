"""Random charts and processes. One seed gives the same problem in any frame of reference."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxspc as spc
from tests.own_charts import DoubleEwma, TwoSums

OTHER_SIDE = {"upper": "lower", "lower": "upper", "two": "two"}
EVERY_CHANGE = ("origin", "unit", "sign")


class Frame(NamedTuple):
    """An observation x is written `origin + sign * unit * x`, and a time t as `hour * t`."""

    origin: float = 0.0
    unit: float = 1.0
    sign: float = 1.0
    hour: float = 1.0


class Dice:
    """Draws from an ordinary range or, for every other number of an extreme case, a far one.

    In a `round` case the numbers are such as users type. They have one digit, and a range that
    was drawn from before gives the same number again, so that fields are equal.
    """

    def __init__(self, seed, extreme, round=False):
        self.random, self.extreme = np.random.default_rng(seed), extreme
        self.round, self.drawn = round, {}

    def __call__(self, low, high, far=None):
        is_far, place = self.random.random() < 0.5, self.random.random()
        low, high = far if far and self.extreme and is_far else (low, high)
        value = low * (high / low) ** place if low > 0 else low + (high - low) * place
        if not self.round:
            return value
        rounded = float(f"{value:.1g}")
        return self.drawn.setdefault((low, high), rounded if low <= rounded <= high else value)

    def either(self, *values):
        return values[self.random.integers(len(values))]


class Kind(NamedTuple):
    """How to make a chart or a process, and the changes of frame that it can follow."""

    make: Callable[..., Any]
    follows: tuple[str, ...] = ()


class Logistic(spc.Process):
    loc: float = spc.parameter(default=0.0)
    scale: float = spc.parameter(default=1.0, above=0)

    def pdf(self, x):
        return self.cdf(x) * self.sf(x) / self.scale

    def cdf(self, x):
        return jax.nn.sigmoid((x - self.loc) / self.scale)

    def sf(self, x):
        return jax.nn.sigmoid((self.loc - x) / self.scale)

    def moments(self):
        return self.loc, self.scale * np.pi / np.sqrt(3)


class OwnSum(spc.Chart):
    """An upper CUSUM as a user might write it."""

    reference: float = spc.parameter()
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.Recursion(lambda y, x: y + x - self.reference, barrier=0.0, upper=self.h)


class OwnAverage(spc.Chart):
    """An EWMA of standardised data whose gain is negative, and whose limits are unequal."""

    lam: float = spc.parameter(above=0, at_most=1)
    h: float = spc.parameter(above=0)
    center: float = spc.parameter(default=0.0)
    scale: float = spc.parameter(default=1.0, above=0)

    def recursion(self):
        def update(y, x):
            return y + self.lam * ((self.center - x) / self.scale - y)

        return spc.Recursion(update, lower=-self.h, upper=1.2 * self.h)


def _located(make):
    def at(dice, frame):
        shape = make(dice)
        return lambda shift: shape(frame.origin + frame.sign * frame.unit * shift, frame.unit)

    return Kind(at, EVERY_CHANGE)


def _scaled(make):
    def at(dice, frame):
        shape = make(dice)
        return lambda shift: shape(frame.unit * 1.4**shift)

    return Kind(at, ("unit",))


def _with(family, *shape):
    return lambda *rest: family(*shape, *rest)


def _variance(dice):
    df = round(dice(2, 9, (1, 300)))
    return lambda scale: spc.SampleVariance(df, scale**0.5)


def _noncentral(dice):
    df, noncentrality = round(dice(2, 9, (1, 100))), dice(0.1, 5, (1e-4, 60))
    return lambda scale: spc.NoncentralVariance(df, noncentrality, scale**0.5)


def _log_normal(dice):
    sd = dice(0.2, 0.6, (0.02, 1.2))
    return lambda scale: spc.LogNormal(np.log(scale), sd)


def _inverse_gaussian(dice, frame):
    shape = dice(2, 20, (0.3, 500)) * frame.unit
    return lambda shift: spc.InverseGaussian(frame.unit * 1.3**shift, shape)


def _poisson(dice, frame):
    rate = dice(1, 20, (0.003, 1000))
    return lambda shift: spc.Poisson(rate * (1 + rate**-0.5) ** shift)


def _binomial(dice, frame):
    n, p = round(dice(20, 100, (1, 3000))), dice(0.05, 0.3, (0.002, 0.5))

    def at(shift):
        odds = (p / (1 - p) * (1 + (n * p) ** -0.5) ** shift) ** frame.sign
        return spc.Binomial(n, float(np.clip(odds / (1 + odds), 1e-9, 1 - 1e-9)))

    return at


def _negative_binomial(dice, frame):
    mean, size = dice(2, 10, (0.05, 100)), dice(2, 20, (0.3, 1e6))
    return lambda shift: spc.NegativeBinomial(mean * 1.4**shift, size)


def _geometric(dice, frame):
    odds = dice(3, 20, (0.2, 200))
    return lambda shift: spc.Geometric(1 / (1 + odds * 1.5**shift))


def _listed(dice, frame):
    values = dice.random.gamma(dice(2, 30), size=40)
    values = frame.origin + frame.sign * frame.unit * (values - values.mean()) / values.std()
    return lambda shift: spc.Empirical(values, shift=frame.sign * frame.unit * shift)


def _risks(dice, frame):
    risks = dice.random.beta(1, dice(3, 10, (1, 200)), size=20)
    return lambda shift: spc.RiskMix(risks, odds_ratio=1.6**shift)


def _vectors(dice, frame):
    dimension = round(dice(2, 6, (1, 30)))
    return lambda shift: spc.MultivariateNormal(dimension, abs(shift))


def _mean_and_variance(dice, frame):
    df, growth = round(dice(2, 9, (1, 50))), dice(1, 1.2)
    return lambda shift: spc.MeanAndVariance(df, frame.sign * shift, growth ** abs(shift))


def _residuals(dice, frame):
    phi = dice(-0.5, 0.7, (-0.95, 0.98))
    return lambda shift: spc.AR1(phi, frame.sign * shift).residuals()


# Each gives the process as a function of a shift, which is roughly in standard deviations.
DATA = {
    "normal": _located(lambda dice: spc.Normal),
    "t": _located(lambda dice: _with(spc.StudentT, dice(4, 30, (2.2, 1e5)))),
    "logistic": _located(lambda dice: Logistic),
    "ar1": _located(lambda dice: _with(spc.AR1, dice(-0.4, 0.6, (-0.9, 0.9)))),
    "residuals": Kind(_residuals, ("sign",)),
    "exponential": _scaled(lambda dice: spc.Exponential),
    "variance": _scaled(_variance),
    "noncentral": _scaled(_noncentral),
    "gamma": _scaled(lambda dice: _with(spc.Gamma, dice(1, 8, (0.4, 500)))),
    "weibull": _scaled(lambda dice: _with(spc.Weibull, dice(1, 4, (0.6, 20)))),
    "log-normal": _scaled(_log_normal),
    "inverse-gaussian": Kind(_inverse_gaussian, ("unit",)),
    "poisson": Kind(_poisson),
    "binomial": Kind(_binomial, ("sign",)),
    "negative-binomial": Kind(_negative_binomial),
    "geometric": Kind(_geometric),
    "listed": Kind(_listed, EVERY_CHANGE),
    "risks": Kind(_risks),
    "vectors": Kind(_vectors),
    "mean-and-variance": Kind(_mean_and_variance, ("sign",)),
}


def _k(dice):
    return dice(0.25, 0.8, (0.01, 3))


def _h(dice):
    return dice(2, 5, (0.02, 40))


def _lam(dice):
    return min(dice(0.08, 0.5, (0.01, 1.5)), 1.0)


def _limit(dice):
    return dice(2, 3, (0.3, 7))


def _cusum(dice, side, mean, sd, process, ahead=0.0):
    k, h = _k(dice) * sd, _h(dice) * sd
    if process.discrete:
        # As users give them, and so with many ties.
        digits = 1 if sd > 0.5 else 2
        mean, k, h = round(mean, digits), round(k, digits), max(round(h, digits), 0.1)
    return spc.Cusum(k, h, sided=side, center=mean, head_start=ahead * h)


def _head_start(dice, *setting):
    return _cusum(dice, *setting, ahead=dice.either(0.5, dice(0.0, 0.5, (0.5, 1))))


def _ewma(**options):
    def make(dice, side, mean, sd, process):
        lam, limit = _lam(dice), _limit(dice)
        shares = {name: x * dice(0, limit) for name, x in options.items() if name != "limits"}
        return spc.Ewma(lam, limit, sided=side, center=mean, scale=sd, **options | shares)

    return Kind(make, EVERY_CHANGE)


def _band(dice, side, mean, sd, process):
    lam = _lam(dice)
    width = _limit(dice) * sd * (lam / (2 - lam)) ** 0.5
    return spc.EwmaBand(lam, mean - width, mean + width, start=mean)


def _both(dice, *setting):
    """The head start must leave the first limit above 0."""
    chart = _ewma().make(dice, *setting)
    room = chart.limit * (chart.lam * (2 - chart.lam)) ** 0.5
    return chart.replace(limits="both", head_start=dice(0.0, 0.7) * room)


def _shewhart_band(dice, side, mean, sd, process):
    return spc.ShewhartBand(mean - _limit(dice) * sd, mean + _limit(dice) * sd)


def _cusum_pair(dice, side, mean, sd, process):
    up, down = (_cusum(dice, side, mean, sd, process) for side in ("upper", "lower"))
    starts = {"head_start_upper": dice(0.0, 0.3) * up.h, "head_start_lower": dice(0, 0.3) * down.h}
    if process.discrete:
        starts = {name: round(start, 1) for name, start in starts.items()}
    return spc.CusumPair(up.center + up.k, up.h, down.center - down.k, down.h, **starts)


def _power_ewma(dice, side, mean, sd, process):
    lam, power = _lam(dice), dice(0.25, 0.8, (0.1, 2))
    middle, width = mean**power, _limit(dice) * power * sd / mean * (lam / (2 - lam)) ** 0.5
    ends = middle * np.exp(-1.5 * width), middle * (1 + width)
    return spc.PowerEwma(lam, *ends, sided=side, start=middle, power=power)


def _roberts_barrier(dice, side, *_):
    return spc.ShiryaevRoberts(_k(dice), dice(3, 6, (1, 20)), sided=side, barrier=dice(-4, 0.5))


def _randomised(dice, *setting):
    return spc.Randomised(_cusum(dice, *setting), dice(0.0, 1.0))


def _randomised_band(dice, side, mean, sd, process):
    lower, upper = np.floor(mean - _limit(dice) * sd), np.ceil(mean + _limit(dice) * sd)
    band = spc.ShewhartBand(max(lower, 0.0), upper)
    return spc.Randomised(band, dice(0.0, 1.0), gamma_lower=dice(0.0, 1.0))


def _shewhart(runs):
    def make(dice, side, mean, sd, process):
        return spc.Shewhart(_limit(dice), sided=side, runs=runs, center=mean, scale=sd)

    return Kind(make, EVERY_CHANGE)


def _shewhart_cusum(dice, side, mean, sd, process):
    return spc.ShewhartCusum(_k(dice) * sd, _h(dice) * sd, dice(2.5, 4, (1, 8)) * sd, sided=side)


def _dual(dice, side, mean, sd, process):
    k, h = _k(dice) * sd, _h(dice) * sd
    return spc.DualCusum(k, h, k * dice(1.5, 3), h * dice(0.3, 0.7), sided=side)


def _adaptive_cusum(dice, side, mean, sd, process):
    least = dice(0.5, 1)
    return spc.AdaptiveCusum(dice(0.1, 0.3), least, least * dice(1, 2), dice(0.7, 1.1), sided=side)


def _adaptive_ewma(dice, side, mean, sd, process):
    lam = _lam(dice)
    h = _limit(dice) * (lam / (2 - lam)) ** 0.5
    return spc.AdaptiveEwma(lam, dice(2, 4, (0.05, 20)), h, center=mean, scale=sd)


def _log_ewma(dice, side, mean, sd, process):
    lam, middle = _lam(dice), np.log(mean)
    width = _limit(dice) * sd / mean * (lam / (2 - lam)) ** 0.5
    return spc.LogEwma(lam, middle - 1.5 * width, middle + width, sided=side, start=middle)


def _individuals(dice, side, mean, sd, process):
    return spc.Individuals(_limit(dice), dice(3, 4.5, (0.5, 9)), center=mean, scale=sd)


def _own_average(dice, side, mean, sd, process):
    lam = _lam(dice)
    return OwnAverage(lam, _limit(dice) * (lam / (2 - lam)) ** 0.5, mean, sd)


def _double_ewma(dice, side, mean, sd, process):
    lam = dice(0.2, 0.6)
    return DoubleEwma(lam, dice(1.5, 2.5) * sd * (lam / 4) ** 0.5)


def _joint(dice, side, mean, sd, process):
    spread = spc.Ewma(_lam(dice), _limit(dice), sided="upper", barrier=0.0)
    spread = spread.centred_on(spc.SampleVariance(process.df))
    return spc.Joint(spc.Ewma(_lam(dice), _limit(dice), sided=side), spread)


def _risk_adjusted(dice, side, *_):
    ratio = dice(1.5, 3, (1.1, 10))
    return spc.RiskAdjustedCusum(1 / ratio if side == "lower" else ratio, dice(1.5, 4, (0.2, 7)))


def _squared_distance(dice, process):
    return process.dimension + _limit(dice) * (2 * process.dimension) ** 0.5


def _vsi(inner):
    def make(dice, *setting):
        chart = inner(dice, *setting)
        warning = dice(0.05, 0.6, (0.001, 0.99)) * getattr(chart, chart.limit_field())
        return spc.Vsi(chart, warning, long=dice(1.2, 2), short=dice(0.1, 0.5))

    return Kind(make, EVERY_CHANGE)


# Each takes the dice, the side, the in-control mean and standard deviation, and that process.
CHARTS = {
    "cusum": Kind(_cusum, EVERY_CHANGE),
    "cusum-ahead": Kind(_head_start, EVERY_CHANGE),
    "cusum-pair": Kind(_cusum_pair, ("origin", "unit")),
    "cusum-vsi": _vsi(_cusum),
    "ewma": _ewma(),
    "ewma-ahead": _ewma(head_start=0.8),
    "ewma-barrier": _ewma(barrier=-1),
    "ewma-exact": _ewma(limits="exact"),
    "ewma-fir": _ewma(limits="fir", head_start=0.6),
    "ewma-both": Kind(_both, EVERY_CHANGE),
    "ewma-steiner": _ewma(limits="steiner"),
    "ewma-stationary": _ewma(limits="stationary"),
    "ewma-vsi": _vsi(_ewma().make),
    "band": Kind(_band, EVERY_CHANGE),
    "shewhart": _shewhart(()),
    "shewhart-rules": _shewhart((2, 4)),
    "shewhart-zones": _shewhart((3,)),
    "shewhart-band": Kind(_shewhart_band, ("origin", "unit")),
    "randomised": Kind(_randomised, EVERY_CHANGE),
    "randomised-band": Kind(_randomised_band),
    "shewhart-vsi": _vsi(_shewhart(()).make),
    "crosier": Kind(
        lambda dice, side, mean, sd, _: spc.CrosierCusum(_k(dice) * sd, _h(dice) * sd, center=mean),
        EVERY_CHANGE,
    ),
    "shewhart-cusum": Kind(_shewhart_cusum, ("unit", "sign")),
    "dual": Kind(_dual, ("unit", "sign")),
    "roberts": Kind(
        lambda dice, side, *_: spc.ShiryaevRoberts(_k(dice), dice(3, 6, (0.1, 20)), sided=side),
        ("sign",),
    ),
    "roberts-barrier": Kind(_roberts_barrier, ("sign",)),
    "adaptive-cusum": Kind(_adaptive_cusum, ("sign",)),
    "adaptive-ewma": Kind(_adaptive_ewma, EVERY_CHANGE),
    "log-ewma": Kind(_log_ewma, ("unit",)),
    "power-ewma": Kind(_power_ewma, ("unit",)),
    "individuals": Kind(_individuals, EVERY_CHANGE),
    "own-sum": Kind(
        lambda dice, side, mean, sd, _: OwnSum(mean + _k(dice) * sd, _h(dice) * sd),
        ("origin", "unit"),
    ),
    "own-average": Kind(_own_average, ("origin", "unit")),
    "double-ewma": Kind(_double_ewma, ("unit", "sign")),
    "two-sums": Kind(
        lambda dice, side, mean, sd, _: TwoSums(_k(dice) * sd, _h(dice) * sd), ("unit", "sign")
    ),
    "joint": Kind(_joint, ("sign",)),
    "risk-adjusted": Kind(_risk_adjusted),
    "hotelling": Kind(lambda dice, *rest: spc.Hotelling(_squared_distance(dice, rest[-1]))),
    "mewma": Kind(lambda dice, *rest: spc.Mewma(_lam(dice), _squared_distance(dice, rest[-1]))),
    "mcusum": Kind(lambda dice, *_: spc.Mcusum(dice(0.5, 1), dice(3, 6, (0.5, 12)))),
}


class Trial(NamedTuple):
    """One problem's numbers. As a pytree it can be stacked into a batch."""

    chart: Any
    resting: Any
    shifted: Any
    sample: float
    arl0: float
    hour: float


def trial(chart, side, data, seed, frame, extreme):
    """The seed is a study's own and the case's number. Every third case is round."""
    dice = Dice(seed, extreme, round=seed[-1] % 3 == 2)
    process = DATA[data].make(dice, frame)
    way = {"upper": 1, "lower": -1, "two": dice.either(1, -1)}[side]
    resting, shifted = process(0.0), process(way * dice(0.4, 2, (-1.5, 9)))
    mean, sd = (0.0, 1.0) if data in ("vectors", "mean-and-variance") else resting.moments()
    side = OTHER_SIDE[side] if frame.sign < 0 else side
    made = CHARTS[chart].make(dice, side, float(mean), float(sd), resting)
    if isinstance(made, spc.Vsi):
        made = made.replace(long=made.long * frame.hour, short=made.short * frame.hour)
    sample, arl0 = float(round(dice(2, 20, (1, 150)))), dice(100, 1000, (20, 1e6))
    return Trial(made, resting, shifted, sample, arl0, frame.hour)
