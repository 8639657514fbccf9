"""Messages name Python's arguments in Python, and flags in the command."""

import re

import numpy as np
import pytest

import jaxspc as spc
from jaxspc.cli import main
from jaxspc.io.options import as_flags, option

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHEWHART = spc.Shewhart(3, sided="two")
WAVE = np.sin(np.arange(60) / 2)


@pytest.mark.parametrize(
    ("arguments", "python", "flag"),
    [
        (("out_of",), "out_of=", "--out-of"),
        (("label",), "labels=", "--label"),
        (("process", "ar1"), "process='ar1'", "--process ar1"),
        (("baseline", "N"), "baseline=N", "--baseline N"),
        (("sort", True), "sort=True", "--sort"),
        (("change_to", 15.0), "change_to=15", "--change-to 15"),
    ],
)
def test_an_argument_has_two_spellings(arguments, python, flag):
    with as_flags():
        assert option(*arguments) == flag
    assert option(*arguments) == python


def test_one_run_is_worded_for_whoever_asks(tmp_path, capsys):
    np.savetxt(tmp_path / "wave.csv", WAVE)
    assert main(["monitor", str(tmp_path / "wave.csv"), "--limit=3", "--json"]) == 0
    assert "--process ar1" in capsys.readouterr().out
    summary = spc.monitor(SHEWHART, WAVE, baseline="all").summary()
    assert "process='ar1'" in summary
    assert not re.search(r"--[a-z]", summary)


def test_a_cached_refusal_keeps_its_callers_spelling():
    with as_flags(), pytest.raises(ValueError, match=r"^--arl0 sets"):
        spc.monitor(SHEWHART, WAVE, target=0, sigma=1, arl0=100)
    with pytest.raises(ValueError, match=r"^arl0= sets"):
        spc.monitor(SHEWHART, WAVE, target=0, sigma=1, arl0=100)
