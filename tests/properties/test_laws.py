"""A small draw. `python -m experiments.properties` makes one of any size."""

from functools import cache

import pytest

from tests.properties.laws import LAWS, Study

ALWAYS = "answered reference units"
# A chart, its side, the data and a question; whether extreme cases are drawn; and further laws.
USUAL = [
    ("cusum-ahead upper normal arl", True, "mirror batch dense"),
    ("cusum lower normal slope", False, "mirror batch jit"),
    ("ewma two normal change", False, "mirror float32"),
    ("cusum upper poisson arl", False, "float32"),
    ("shewhart two inverse-gaussian arl", True, "batch jit float32"),
    ("shewhart-vsi upper normal ats", True, "mirror"),
    ("shewhart upper log-normal calibrate", True, "batch"),
]
WIDER = [
    ("ewma-barrier lower normal steady", False, "mirror dense"),
    ("own-average two logistic arl", False, "float32"),
    ("shewhart two negative-binomial arl", True, "jit float32"),
    ("shewhart upper listed arl", True, "mirror float32"),
    ("hotelling two vectors arl", True, "jit float32 dense"),
    ("cusum upper normal design", False, ""),
]


def _cases(draw, *marks):
    return [
        pytest.param(title, extremes, law, marks=marks, id=f"{title}: {law}")
        for title, extremes, laws in draw
        for law in f"{ALWAYS} {laws}".split()
    ]


@cache
def _study(title, extremes):
    return Study(title, 12, extremes=extremes)


@pytest.mark.parametrize(
    ("title", "extremes", "law"), _cases(USUAL) + _cases(WIDER, pytest.mark.slow)
)
def test_law(title, extremes, law):
    study = _study(title, extremes)
    assert list(LAWS[law](study)) == []
    assert len(study.answered) >= 6


@pytest.mark.parametrize("law", ["reference", "units", "mirror", "batch"])
def test_a_wrong_answer_breaks_the_law(law):
    study = Study("cusum-ahead upper normal arl", 4, extremes=False)
    study.answers = study.answers * (1.1 if law == "reference" else 1 + 1e-6)
    assert len(list(LAWS[law](study))) >= 4
