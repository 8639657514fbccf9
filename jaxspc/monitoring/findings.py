"""Findings are the reasons to doubt a result. Each holds its numbers, and `str` words it.

Fitting and checking return these and write no sentences. The wording is here, below `report`,
because a `Baseline` is saved with the text of its warnings.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxspc.io import words
from jaxspc.io.options import option, python_or_flags


class Finding:
    """This is the base of every reason to doubt a result."""


def _longer_baseline() -> str:
    return f"use a longer {python_or_flags('baseline', '--baseline')}"


def _steady_stretch() -> str:
    return f"{option('baseline', 'FIRST-LAST')} takes a steady stretch"


# The baseline.


@dataclass(frozen=True)
class ShortBaseline(Finding):
    """The baseline has fewer samples than is `usual` for what is estimated from it."""

    samples: int
    usual: int
    estimate: Literal["target and sigma", "spread", "correlation"]

    def __str__(self) -> str:
        text = (
            f"the baseline is short: {self.samples} samples, where {self.usual} or more are usual"
        )
        if self.estimate == "target and sigma":
            return f"{text}, so the target and sigma are uncertain"
        if self.estimate == "spread":
            return f"{text}, so the spread is uncertain; {_longer_baseline()}"
        return (
            f"{text} for a correlation, so the true in-control ARL may be far off; "
            f"{_longer_baseline()}"
        )


@dataclass(frozen=True)
class FewEvents(Finding):
    """The baseline holds too few events to estimate a rate well."""

    events: float

    def __str__(self) -> str:
        return (
            f"the baseline holds too few events ({self.events:g}) to say much: its rate is "
            f"uncertain by {1 / math.sqrt(self.events):.0%}; {_longer_baseline()}"
        )


@dataclass(frozen=True)
class FewExpectedEvents(Finding):
    """The baseline's predicted risks add up to too few events to show their mix."""

    expected: float

    def __str__(self) -> str:
        return (
            f"the baseline expects too few events ({self.expected:.2g}) to say much about the mix "
            f"of risks; {_longer_baseline()}, or {option('dynamic', True)}, which needs no mix"
        )


@dataclass(frozen=True)
class UnknownTails(Finding):
    """The baseline is too short to stand for the tails of its own distribution."""

    samples: int

    def __str__(self) -> str:
        return (
            f"{self.samples} samples say little about the tails, so the true in-control ARL may "
            f"be far shorter; {_longer_baseline()}, or {option('guarantee', 0.9)}"
        )


@dataclass(frozen=True)
class UnsteadyBaseline(Finding):
    """The baseline seems to hold a shift or a trend. `phi` is given if AR(1) was fitted."""

    phi: float | None = None

    def __str__(self) -> str:
        if self.phi is None:
            return (
                "the baseline seems to hold a shift or a trend, and then the target and sigma are "
                f"off; {_steady_stretch()}"
            )
        return (
            f"the baseline wanders (phi = {self.phi:.2f}) too slowly to show a mean: it may hold "
            f"a shift or a trend; {_steady_stretch()}"
        )


@dataclass(frozen=True)
class SignalInBaseline(Finding):
    """The chart signals at a sample of its own baseline."""

    sample: int

    def __str__(self) -> str:
        return (
            f"the baseline itself signals, first at sample {self.sample}: it may not have been in "
            f"control, and then its estimates are off; {option('exclude')} leaves samples out of it"
        )


@dataclass(frozen=True)
class NearlySingular(Finding):
    """A covariance barely has an inverse, because of these columns."""

    whose: str
    columns: str

    def __str__(self) -> str:
        return (
            f"{self.whose} is nearly singular: {self.columns} all but fix one another, so that "
            "rounding may signal; leave out one if it is computed from the others"
        )


@dataclass(frozen=True)
class OverstatedArl(Finding):
    """The error of an estimated mean and covariance leaves far less than the `stated` ARL."""

    stated: float
    simulated: float
    variables: int
    samples: int

    def __str__(self) -> str:
        return (
            f"the in-control ARL of {words.roughly(self.stated)} is far too high for so short a "
            f"baseline: with {self.variables} variables estimated from "
            f"{words.counted(self.samples, 'sample')}, expect a false alarm about every "
            f"{float(f'{self.simulated:.2g}'):,g} samples (simulated); take a longer baseline, or "
            f"{python_or_flags('Hotelling', '--chart hotelling')}, whose limits allow for its error"
        )


# The distribution of the data.


class Subject(enum.Enum):
    """This names what was examined, as the subject and verb of a warning."""

    DATA = "the data are"
    BASELINE = "the baseline is"
    RATES = "the rates are"
    RESIDUALS = "the residuals are"


@dataclass(frozen=True)
class Autocorrelated(Finding):
    """Neighbouring samples are correlated, and no shift explains that."""

    correlation: float
    subject: Subject = Subject.DATA

    def __str__(self) -> str:
        cure = f"{option('process', 'ar1')} allows for it"
        if self.subject is Subject.RATES:
            cure = f"for seasons give the expected counts as {option('exposure')}"
        return (
            f"{self.subject.value} autocorrelated (lag 1: {self.correlation:.2f}), and the limits "
            f"and the in-control ARL assume independent samples; {cure}"
        )


@dataclass(frozen=True)
class AutocorrelatedVariables(Finding):
    """These variables of a vector are autocorrelated."""

    names: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"the data are autocorrelated in {', '.join(map(repr, self.names))}, and the limits "
            "and the in-control ARL assume independent samples"
        )


@dataclass(frozen=True)
class AutocorrelatedResiduals(Finding):
    """The residuals of an AR(1) model are correlated, most strongly at this lag."""

    lag: int
    correlation: float

    def __str__(self) -> str:
        return (
            f"the residuals are still autocorrelated (lag {self.lag}: {self.correlation:.2f}), so "
            "AR(1) does not fit and the in-control ARL does not hold; chart the residuals of a "
            "fuller model"
        )


def is_about_correlation(warning: Finding | str) -> bool:
    """Tell whether a warning reports autocorrelation. Those of a `Baseline` are text."""
    return "autocorrelated" in str(warning)


@dataclass(frozen=True)
class Skewed(Finding):
    """Data that are taken as normal are strongly skewed."""

    skewness: float
    subject: Subject = Subject.DATA

    def __str__(self) -> str:
        text = (
            f"{self.subject.value} strongly skewed (skewness {self.skewness:.2f}), and limits for "
            "normal data give more false alarms than stated on the long side"
        )
        if self.subject is Subject.RESIDUALS:
            return text
        return f"{text}; {option('process', 'empirical')} assumes no shape"


@dataclass(frozen=True)
class LikeOutcomes(Finding):
    """Data that are taken as normal are all 0 or 1."""

    def __str__(self) -> str:
        return (
            "every value is 0 or 1, so limits for normal data and their ARL do not hold; "
            f"{option('process', 'binomial')} charts such outcomes"
        )


@dataclass(frozen=True)
class LikeCounts(Finding):
    """Data that are taken as normal look like counts."""

    mean: float
    is_overdispersed: bool

    def __str__(self) -> str:
        name = "negative-binomial" if self.is_overdispersed else "poisson"
        return (
            f"the values look like counts (whole numbers with a mean of {self.mean:.3g}), for "
            f"which limits for normal data and their ARL do not hold; {option('process', name)} "
            "charts counts"
        )


@dataclass(frozen=True)
class Overdispersed(Finding):
    """Counts have `ratio` times their model's variance. The processes in `cures` allow for it."""

    ratio: float
    is_binomial: bool
    cures: tuple[str, ...]

    def __str__(self) -> str:
        cures = " or ".join(option("process", name) for name in self.cures)
        return (
            f"the counts are overdispersed: their variance is about {self.ratio:.3g} times that "
            f"of {'binomial' if self.is_binomial else 'Poisson'} counts, so false alarms are far "
            f"more frequent than stated; {cures} allows for it"
        )


@dataclass(frozen=True)
class NotExponential(Finding):
    """Times vary more, or less, than exponential ones."""

    varies_more: bool

    def __str__(self) -> str:
        return (
            f"the values vary {'more' if self.varies_more else 'less'} than exponential ones do, "
            f"so the in-control ARL does not hold; {option('process', 'gamma')} estimates their "
            "shape too"
        )


@dataclass(frozen=True)
class RoundedGaps(Finding):
    """Gaps are whole numbers, and every 0 is below the lower limit."""

    lower_limit: float

    def __str__(self) -> str:
        return (
            f"the gaps are whole numbers and the lower limit is {self.lower_limit:.2g}, so every "
            f"0 signals, which is more often than stated; {option('process', 'geometric')} charts "
            "whole days or cases"
        )


@dataclass(frozen=True)
class SmallCountsForLaney(Finding):
    """The counts are too small for Laney's normal limits, which `cure` does not need."""

    cure: str

    def __str__(self) -> str:
        return (
            "Laney's limits take the rates as normal, but most samples expect under 5 events; "
            f"{option('process', self.cure)} has exact limits"
        )


@dataclass(frozen=True)
class ChangedSizes(Finding):
    """The samples' sizes are `ratio` times those for which the limit was set."""

    ratio: float

    def __str__(self) -> str:
        return (
            f"the sizes are {self.ratio:.2g} times those for which the limit was set, which "
            f"moves the ARL; {option('dynamic', True)} follows the sizes"
        )


@dataclass(frozen=True)
class ChangedRisks(Finding):
    """The predicted risks differ from those for which the limit was set."""

    shortens_arl: bool

    def __str__(self) -> str:
        return (
            "these risks differ from the mix for which the limit was set, so the in-control ARL "
            f"is {'shorter' if self.shortens_arl else 'longer'} than stated; "
            f"{option('dynamic', True)} follows the risks"
        )


@dataclass(frozen=True)
class ImpossibleOutcomes(Finding):
    """So many outcomes occurred although their predicted chance was 0."""

    count: int

    def __str__(self) -> str:
        return f"{self.count:,} of the outcomes had a predicted chance of exactly 0"


@dataclass(frozen=True)
class ChangedSpread(Finding):
    """From sample `first` to `last` the standard deviation is `ratio` times sigma."""

    first: int
    last: int
    ratio: float
    counts_as_signal: bool

    def __str__(self) -> str:
        where = f"samples {self.first} to {self.last}"
        if self.first == self.last:
            where = f"sample {self.first}"
        text = (
            f"the spread has {'grown' if self.ratio > 1 else 'fallen'}: in {where} the standard "
            f"deviation is {self.ratio:.2g} times sigma, so the limits and the in-control ARL do "
            "not hold"
        )
        if self.counts_as_signal:
            return text
        return f"{text}; {option('count_spread', True)} makes this a signal"


# Samples that are incomplete.


@dataclass(frozen=True)
class MissingValues(Finding):
    """So many values are missing, in these samples, and in these rows of a file."""

    count: int
    samples: list[int]
    rows: np.ndarray | None

    def __str__(self) -> str:
        in_file = "" if self.rows is None else f" ({words.numbered('row', self.rows)})"
        count = words.counted(self.count, "missing value")
        return f"{count} skipped, in {words.numbered('sample', self.samples)}{in_file}"


@dataclass(frozen=True)
class IncompleteRows(Finding):
    """Some vectors lack a value."""

    def __str__(self) -> str:
        return "a row that lacks one of its values is left out whole"


@dataclass(frozen=True)
class SingleValueSubgroups(Finding):
    """These subgroups have one value, and so no variance."""

    samples: np.ndarray

    def __str__(self) -> str:
        return f"skipped {words.numbered('sample', self.samples)}: one value has no variance"


@dataclass(frozen=True)
class UnequalSubgroups(Finding):
    """These subgroups are not of the `usual` size."""

    samples: np.ndarray
    usual: int

    def __str__(self) -> str:
        return (
            f"the subgroup's size is not {self.usual} in {words.numbered('sample', self.samples)}, "
            f"so the variance is charted as the one of {self.usual} values that is just as unusual"
        )


# Sides of a chart that cannot signal.


@dataclass(frozen=True)
class UnreachableLimit(Finding):
    """A limit lies beyond `bound`, the least or greatest value that can occur."""

    side: str
    limit: float
    bound: float

    def __str__(self) -> str:
        beyond, change = ("below", "fall") if self.side == "lower" else ("above", "rise")
        cusum = f"{python_or_flags('Cusum() with', '--chart cusum')} {option('change_to', 'X')}"
        return (
            f"the {self.side} limit, {self.limit:.4g}, cannot be reached, as no value is {beyond} "
            f"{self.bound:g}; a CUSUM can signal a {change} ({cusum}), and {option('sided')} looks "
            "at one side alone"
        )


@dataclass(frozen=True)
class IdleLowerSum(Finding):
    """A lower CUSUM's reference value is not above `bound`, the least value that can occur."""

    bound: float

    def __str__(self) -> str:
        return (
            f"these values are never below {self.bound:g}, so the lower side cannot signal; give "
            f"{option('center')}, or {option('sided', 'upper')}"
        )
