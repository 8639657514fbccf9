"""A small draw of users' updates. `python -m experiments.own_updates` makes one of any size."""

import pytest

from tests.properties import updates
from tests.properties.updates import Form, judge

QUICK = ["average plain upper normal"]
SLOW = ["sum clip upper normal", "sum sign upper normal", "sum cap upper poisson"]


@pytest.mark.parametrize(
    "title", [*QUICK, *(pytest.param(title, marks=pytest.mark.slow) for title in SLOW)]
)
def test_drawn_updates_are_never_wrong_and_mostly_answered(title):
    outcomes = [judge(Form(*title.split()), seed) for seed in range(12)]
    assert [one.detail for one in outcomes if one.verdict == "wrong"] == []
    assert sum(one.verdict == "right" for one in outcomes) >= 7


def test_a_wrong_answer_is_judged_so(monkeypatch):
    arl = updates.spc.arl
    monkeypatch.setattr(updates.spc, "arl", lambda *case: 1.2 * arl(*case))
    verdicts = [judge(Form(*QUICK[0].split()), seed).verdict for seed in range(8)]
    assert verdicts.count("wrong") >= 6
