"""What was written against 0.1.0, or by it, keeps working."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from pyarrow import parquet

import jaxspc as spc
from jaxspc.storage import load_process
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
def test_saved_models_open(name, expected):
    assert spc.load(RELEASED / f"{name}.json") == expected


def test_a_chart_keeps_its_process():
    path = RELEASED / "chart_with_process.json"
    assert (spc.load(path), load_process(path)) == (spc.Cusum(5, 8), spc.Poisson(4))


def is_kept(before, now):
    if isinstance(before, dict):
        return all(is_kept(value, now[name]) for name, value in before.items())
    if isinstance(before, list):
        return len(before) == len(now) and all(map(is_kept, before, now))
    return before == now


@pytest.mark.parametrize("name", ["vsi_cusum", "baseline", "state", "state_guaranteed", "states"])
def test_nothing_is_lost_from_a_saved_file(name, tmp_path):
    old, new = RELEASED / f"{name}.json", tmp_path / "again.json"
    spc.save(spc.load(old), new)
    assert is_kept(json.loads(old.read_text()), json.loads(new.read_text()))


def test_an_unfinished_sweep_resumes_and_gives_the_same_tables(tmp_path):
    store = shutil.copytree(RELEASED / "sweep", tmp_path / "store")
    (store / "block-00000002.npz").unlink()
    grid = {"k": [0.25, 0.5, 1.0], "h": [-1.0, 2.0, 4.0, 6.0], "shift": [0.0, 1.0]}
    result = spc.sweep("arl", spc.Cusum(), over=grid, store=store)
    for name, read in (("sweep.csv", pd.read_csv), ("sweep.parquet", pd.read_parquet)):
        result.save(tmp_path / name)
        pd.testing.assert_frame_equal(read(tmp_path / name), read(RELEASED / name), rtol=1e-8)
    old, new = (parquet.read_schema(folder / "sweep.parquet") for folder in (RELEASED, tmp_path))
    assert new.equals(old, check_metadata=True)
