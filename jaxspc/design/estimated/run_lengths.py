"""The run length's distribution, averaged over baselines."""

from __future__ import annotations

import math

import numpy as np

from jaxspc.charts import Chart
from jaxspc.design.estimated.errors import BaselineErrors, charted_process
from jaxspc.design.estimated.moments import MAX_POINTS, first_axes
from jaxspc.exact import run_length

# Halving a trapezoid rule's step squares its error.
AGREEMENT = 1e-3
NEGLIGIBLE = 1e-7
# The search for a quantile asks for so many samples in each pass, and gives up at `LONGEST`.
SAMPLES_AT_ONCE = 64
LONGEST = 1e15


class RunLengthMixture:
    """The run length of one chart at one shift. Its grid of errors is refined as needed."""

    def __init__(self, chart: Chart, shift: float, errors: BaselineErrors) -> None:
        self._chart, self._shift, self._errors = chart, shift, errors
        self._axes = first_axes(errors)

    def _terms(self, kind: str, samples: np.ndarray) -> np.ndarray:
        errors = self._errors
        u, log_w = np.meshgrid(*(axis.points() for axis in self._axes), indexing="ij")
        weights = np.exp(-(u**2) / 2 + (errors.sigma.log_pdf(log_w) if errors.sigma else 0.0))
        used = weights > NEGLIGIBLE * weights.max()
        offset, w = u[used, None] / math.sqrt(errors.samples or 1), np.exp(log_w[used, None])
        law = run_length(self._chart, charted_process(errors.process, self._shift, offset, w))
        terms = np.zeros((*used.shape, len(samples)))
        terms[used] = (
            weights[used, None] / weights[used].sum() * np.asarray(getattr(law, kind)(samples))
        )
        return terms

    def at(self, kind: str, samples: np.ndarray) -> np.ndarray:
        """Return the "pmf", "cdf" or "sf" at a list of samples."""
        while math.prod(len(axis.points()) for axis in self._axes) <= MAX_POINTS:
            terms = self._terms(kind, samples)
            total, axes = terms.sum(axis=(0, 1)), list(self._axes)
            for index, half in enumerate((terms[::2], terms[:, ::2])):
                error = np.abs(2 * half.sum(axis=(0, 1)) - total).max(initial=0)
                if terms.shape[index] > 1 and error > AGREEMENT:
                    self._axes[index] = axes[index]._replace(step=axes[index].step / 2)
            if axes == self._axes:
                return total
        raise ValueError(
            "the run length varies too sharply between such baselines; use a longer one"
        )

    def quantile(self, p: float) -> float:
        low, high = 0.0, math.inf
        while high - low > max(1, 1e-9 * low):
            spaced = np.geomspace if high == math.inf else np.linspace
            samples = np.unique(spaced(low + 1, min(high, LONGEST), SAMPLES_AT_ONCE).round())
            reached = self.at("cdf", samples) >= p
            if not reached.any() and high == math.inf:
                return math.inf
            low = samples[~reached].max(initial=low)
            high = samples[reached].min(initial=high)
        return float(high)
