"""A new kind of data is one class and its entry in the list of models."""

import dataclasses
import pickle

import numpy as np
import pytest
from pytest import approx

import jaxspc as spc
from jaxspc.monitoring import models
from jaxspc.monitoring.models.base import DataModel, Description, Estimates, Fit
from jaxspc.monitoring.observations import Observations
from jaxspc.monitoring.state import InControl


@dataclasses.dataclass(frozen=True)
class LogEstimates(Estimates):
    geometric_mean: float


class Logarithms(DataModel):
    name = "logarithms"

    def fit(self, settings, baseline, data):
        logs = np.log(baseline.values)
        return Fit(InControl(target=float(logs.mean()), sigma=float(logs.std()), model=self.name))

    def observe(self, state, data):
        logs = np.log(data.values)
        return Observations((logs - state.target) / state.sigma, state.target, state.sigma, logs)

    def describe(self, state, data):
        return Description.of(data, LogEstimates(float(np.exp(state.target))))


@pytest.fixture
def listed(monkeypatch):
    monkeypatch.setattr(models, "MODELS", (*models.MODELS, Logarithms()))


def test_a_new_model_is_fitted_reported_saved_and_continued(listed, tmp_path):
    chart = spc.Shewhart(3, sided="two")
    first = spc.monitor(chart, [1.0, 4.0] * 10, process="logarithms")
    assert first.limits["value"] == approx((-2 * np.log(2), 4 * np.log(2)))
    assert "Geometric mean  2\n" in first.summary()
    spc.save(first.state, tmp_path / "state.json")
    later = spc.monitor(None, [15.0, 17.0], state=spc.load(tmp_path / "state.json"))
    assert [signal.sample for signal in later.signals] == [22]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("chart", "settings"),
    [
        (spc.Shewhart(3), {"process": "ar1"}),
        (spc.Shewhart(3), {"out_of": [4] * 40}),
        (spc.RiskAdjustedCusum(2, 4), {"risk": [0.4] * 40}),
    ],
)
def test_a_result_with_columns_of_its_own_survives_pickling(chart, settings):
    result = spc.monitor(chart, [0, 1, 1, 0, 0] * 8, **settings)
    np.testing.assert_equal(pickle.loads(pickle.dumps(result)).table(), result.table())
