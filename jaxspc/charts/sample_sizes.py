"""Sample sizes, as the weights with which samples count towards the observations to a signal."""

from __future__ import annotations

from typing import Any

from jaxspc.core import Model, Value, parameter


class SampleSizes(Model):
    """`sample_size` units a sample, or `alert_size` where a short interval went before."""

    sample_size: Value = parameter(at_least=1)
    alert_size: Value = parameter(at_least=1, optional=True)

    def total(self, samples: Value, after_long: Value) -> Value:
        """The units in so many samples, of which `after_long` followed a long interval."""
        if self.alert_size is None:
            return self.sample_size * samples
        return self.sample_size * after_long + self.alert_size * (samples - after_long)


def sample_sizes(sample_size: Any, alert_size: Any, variable_intervals: bool) -> SampleSizes:
    if sample_size is None:
        raise ValueError("the number of observations needs a sample_size, got None")
    if alert_size is not None and not variable_intervals:
        raise ValueError("alert_size needs a chart with a warning limit: wrap it in Vsi")
    return SampleSizes(sample_size, alert_size)


def counting_long_intervals(chart: Any) -> Any:
    """This `Vsi` with an ATS that exceeds its ARL by the mean number of long intervals."""
    return chart.with_fields(long=2.0, short=1.0)
