"""What was written against 0.1.0, or by it, keeps working."""

import json
from pathlib import Path

import pytest

import jaxspc as spc
from tests.interface import interface

RELEASED = Path(__file__).parent / "fixtures" / "released"
FROZEN = json.loads((RELEASED / "interface.json").read_text())


def test_every_name_keeps_its_arguments_and_needs_no_new_one():
    names = interface()["names"]
    for name, before in FROZEN["names"].items():
        now = names[name]
        for argument, (place, default) in before.items():
            assert place in (None, now[argument][0]), (name, argument)
            # None stands for a default that now depends on the other arguments.
            assert default == "required" or now[argument][1] in (default, "None"), (name, argument)
        assert [new for new in now.keys() - before if now[new][1] == "required"] == [], name


def test_every_command_keeps_its_flags():
    flags = interface()["flags"]
    for command, before in FROZEN["flags"].items():
        assert set(before) <= set(flags[command]), command


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("chart", spc.Vsi(spc.Shewhart(3, runs=[2, 4]), 1.0)),
        ("process", spc.Weibull(2, 100)),
        ("prior", spc.Triangular(0.5, 1.5, 4)),
    ],
)
def test_saved_nouns_open(name, expected):
    assert spc.load(RELEASED / f"{name}.json") == expected
