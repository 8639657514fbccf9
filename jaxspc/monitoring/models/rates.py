"""Counts and times are charted here against a process that is estimated from the baseline."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from jaxspc.io.samples import Samples
from jaxspc.monitoring.models import fitting
from jaxspc.monitoring.models.base import (
    Description,
    Fit,
)
from jaxspc.monitoring.models.stated import Stated
from jaxspc.monitoring.observations import (
    field_value,
    raw,
)
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.state import InControl, State
from jaxspc.processes import (
    Binomial,
    Exponential,
    Gamma,
    Geometric,
    NegativeBinomial,
    Poisson,
    Process,
)


class Rate(Stated):
    """The base of the models whose process has a shifting field that follows from the mean."""

    # A process of the family, whose fields are replaced by the estimates.
    example: ClassVar[Process]

    def events(self, process: Process, values: np.ndarray) -> float:
        """Return the number of events on which the estimate rests."""
        return float(values.sum())

    def estimate(self, process: Process, mean: float) -> float:
        """Return the value of the shifting field that gives this mean."""
        return mean

    def with_shape(self, process: Process, values: np.ndarray, given: bool) -> Process:
        """Return the process with its other field estimated, unless that is `given`."""
        return process

    def _template(self, text: str) -> Process:
        name, _, listed = text.partition(":")
        try:
            given = (
                dict(zip(self.given_fields, map(float, listed.split(",")), strict=True))
                if listed
                else {}
            )
        except ValueError:
            raise ValueError(
                f"to estimate a {name} process leave out its numbers, got {text!r}"
            ) from None
        return self.example.replace(**given)

    def fit(self, settings: Settings, baseline: Samples | None, data: Samples) -> Fit:
        if baseline is None or settings.gives_normal_estimates:
            raise ValueError(
                f"process {settings.process!r} is estimated from the baseline's samples: leave out "
                "the target, sigma, estimator and any saved baseline, or give the process's numbers"
            )
        asked = str(settings.process)
        process = self._template(asked)
        values = raw(baseline, process).x[baseline.present]
        if not (values.any() and (events := self.events(process, values))):
            raise ValueError(
                f"every value of the baseline is {values[0]:g}, so no rate can be estimated; use a "
                "longer baseline, or give the process's numbers"
            )
        process = self.with_shape(process, values, ":" in asked)
        process = process.replace(
            **{process.shift_field(): self.estimate(process, float(values.mean()))}
        )
        found = fitting.few_events(events)
        if len(process.domains) > 1 + len(self.given_fields) and not found:
            found = fitting.few_samples(len(values))
        return Fit(InControl(process, model=asked), found)

    def describe(self, state: State, data: Samples) -> Description:
        process = state.in_control.known_process()
        target = field_value(process, process.shift_field())
        return super().describe(state, data)._replace(target=target)


class PoissonRate(Rate):
    name = "poisson"
    example = Poisson(1.0)


class ExponentialMean(Rate):
    name = "exponential"
    example: ClassVar[Process] = Exponential()

    def events(self, process: Process, values: np.ndarray) -> float:
        return len(values)


class GammaMean(ExponentialMean):
    """Gamma times. With "gamma:2" the shape is given."""

    name = "gamma"
    example = Gamma(1.0)
    given_fields = ("shape",)

    def with_shape(self, process: Process, values: np.ndarray, given: bool) -> Process:
        return process if given else process.replace(shape=fitting.gamma_shape(values))

    def estimate(self, process: Process, mean: float) -> float:
        return mean / field_value(process, "shape")

    def describe(self, state: State, data: Samples) -> Description:
        description = super().describe(state, data)
        return description._replace(target=description.centre)


class GeometricRate(ExponentialMean):
    name = "geometric"
    example = Geometric(0.5)

    def estimate(self, process: Process, mean: float) -> float:
        return 1 / (1 + mean)


class NegativeBinomialMean(Rate):
    name = "negative-binomial"
    example = NegativeBinomial(1.0, 1.0)

    def with_shape(self, process: Process, values: np.ndarray, given: bool) -> Process:
        return process.replace(size=fitting.negative_binomial(values, np.ones(len(values)))[1])


class BinomialRate(Rate):
    """Outcomes of 0 and 1, or with "binomial:50" counts among 50."""

    name = "binomial"
    example = Binomial(1, 0.5)
    given_fields = ("n",)

    def events(self, process: Process, values: np.ndarray) -> float:
        return float(min(values.sum(), field_value(process, "n") * len(values) - values.sum()))

    def estimate(self, process: Process, mean: float) -> float:
        return mean / field_value(process, "n")
