"""Counts and times whose rate is estimated from the baseline."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from jaxspc.io.samples import Samples
from jaxspc.io.words import short_name
from jaxspc.monitoring import observations as units
from jaxspc.monitoring.models import fitting
from jaxspc.monitoring.models.base import Standard
from jaxspc.monitoring.models.stated import Stated
from jaxspc.monitoring.settings import Request
from jaxspc.monitoring.state import State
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
    """A process whose shifting field follows from the baseline's mean."""

    # Any process of the kind.
    example: ClassVar[Process]

    def events(self, process: Process, values: np.ndarray) -> float:
        """How many events the estimate rests on."""
        return float(values.sum())

    def estimate(self, process: Process, mean: float) -> float:
        return mean

    def shaped(self, process: Process, values: np.ndarray, given: bool) -> Process:
        """With its other field estimated, unless that is `given`."""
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

    def fit(self, request: Request, baseline: Samples | None) -> tuple[Standard, list[str]]:
        if baseline is None or (request.target, request.sigma, request.estimator) != (None,) * 3:
            raise ValueError(
                f"process {request.process!r} is estimated from the baseline's samples: leave out "
                "the target, sigma, estimator and any saved baseline, or give the process's numbers"
            )
        process = self._template(request.process)
        values = units.raw(baseline, process).x[baseline.present]
        if not (values.any() and (events := self.events(process, values))):
            raise ValueError(
                f"every value of the baseline is {values[0]:g}, so no rate can be estimated; use a "
                "longer baseline, or give the process's numbers"
            )
        process = self.shaped(process, values, ":" in request.process)
        process = process.replace(
            **{process.shift_field(): self.estimate(process, float(values.mean()))}
        )
        warnings = fitting.few_events(events)
        if len(process.domains) > 1 + len(self.given_fields) and not warnings:
            warnings = fitting.few_samples(len(values))
        return Standard(process, model=request.process), warnings

    def target(self, start: State) -> float | None:
        assert start.process is not None
        return float(getattr(start.process, start.process.shift_field()))

    def facts(self, start: State, source: str) -> list[tuple[str, str]]:
        assert start.process is not None
        return [("Process", f"{short_name(start.process)}, estimated from {source}")]


class PoissonRate(Rate):
    example = Poisson(1.0)


class ExponentialMean(Rate):
    example: ClassVar[Process] = Exponential()

    def events(self, process: Process, values: np.ndarray) -> float:
        return len(values)


class GammaMean(ExponentialMean):
    """With "gamma:2" the shape is given."""

    example = Gamma(1.0)
    given_fields = ("shape",)

    def shaped(self, process: Process, values: np.ndarray, given: bool) -> Process:
        return process if given else process.replace(shape=fitting.gamma_shape(values))

    def estimate(self, process: Process, mean: float) -> float:
        assert isinstance(process, Gamma)
        return mean / float(process.shape)

    def target(self, start: State) -> float | None:
        return self.centre(start)


class GeometricRate(ExponentialMean):
    example = Geometric(0.5)

    def estimate(self, process: Process, mean: float) -> float:
        return 1 / (1 + mean)


class NegativeBinomialMean(Rate):
    example = NegativeBinomial(1.0, 1.0)

    def shaped(self, process: Process, values: np.ndarray, given: bool) -> Process:
        return process.replace(size=fitting.negative_binomial(values, np.ones(len(values)))[1])


class BinomialRate(Rate):
    """Outcomes of 0 and 1, or with "binomial:50" counts among 50."""

    example = Binomial(1, 0.5)
    given_fields = ("n",)

    def events(self, process: Process, values: np.ndarray) -> float:
        assert isinstance(process, Binomial)
        return float(min(values.sum(), process.n * len(values) - values.sum()))

    def estimate(self, process: Process, mean: float) -> float:
        assert isinstance(process, Binomial)
        return mean / float(process.n)
