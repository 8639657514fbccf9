"""The sample sizes by which samples count towards the number of observations to signal."""

from __future__ import annotations

from jaxspc.charts.base import Chart
from jaxspc.core import Model, Real, parameter


class SampleSizes(Model):
    """A sample has `sample_size` units, or `alert_size` after a short interval."""

    sample_size: Real = parameter(at_least=1)
    alert_size: Real | None = parameter(at_least=1, optional=True)

    def total(self, samples: Real, after_long: Real | None) -> Real:
        """Return the units in so many samples, of which `after_long` followed a long interval."""
        if self.alert_size is None or after_long is None:
            return self.sample_size * samples
        return self.sample_size * after_long + self.alert_size * (samples - after_long)


def sample_sizes(
    sample_size: Real | None, alert_size: Real | None, variable_intervals: bool
) -> SampleSizes:
    """Validate a user's sample sizes for a chart with or without variable intervals."""
    if sample_size is None:
        raise ValueError("the number of observations needs a sample_size, got None")
    if alert_size is not None and not variable_intervals:
        raise ValueError("alert_size needs a chart with a warning limit: wrap it in Vsi")
    return SampleSizes(sample_size, alert_size)


def counting_long_intervals(chart: Chart) -> Chart:
    """Return this `Vsi` with intervals that make ATS - ARL the mean number of long ones."""
    return chart.with_fields(long=2.0, short=1.0)
