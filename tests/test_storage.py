import json
import os
import stat
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import jaxspc as spc
from jaxspc import storage


class Mine(spc.Chart):
    limit: float = spc.parameter(above=0)


NOUNS = [
    spc.Cusum(k=1 / 3, h=jnp.array(4.1), sided="two", head_start=2),
    spc.Cusum(k=0.5),
    spc.Cusum(k=[0.25, 0.5], h=[[4], [5]]),
    spc.Vsi(spc.Ewma(0.1, 2.7, limits="exact"), 0.6, first="long"),
    spc.Shewhart(3, runs=(2, 4)),
    spc.EwmaBand(0.2, -1, 1, from_first=True, early_upper=[0.5, 0.7]),
    spc.AdaptiveCusum(0.1, 0.5, 1, 1.1, huber=3),
    spc.Change(0.0, spc.Normal(1, 2), spc.Weibull(2, 100)),
    spc.Binomial(50, 0.1),
    Mine(2.5),
]


@pytest.mark.parametrize("model", NOUNS, ids=lambda model: type(model).__name__)
def test_a_model_comes_back_exactly(model, tmp_path):
    spc.save(model, tmp_path / "model.json")
    assert spc.load(tmp_path / "model.json") == model
    assert os.listdir(tmp_path) == ["model.json"]


def test_the_process_is_kept_beside_the_chart(tmp_path):
    spc.save(spc.Cusum(5, 7), tmp_path / "counts.json", spc.Poisson(4))
    spc.save(spc.Cusum(5, 7), tmp_path / "plain.json")
    assert spc.load(tmp_path / "counts.json") == spc.Cusum(5, 7)
    assert storage.load_process(tmp_path / "counts.json") == spc.Poisson(4)
    assert storage.load_process(tmp_path / "plain.json") is None


def document(kind="Cusum", version=1, **fields):
    stored = {"type": kind, "fields": fields}
    return json.dumps({"format": "jaxspc", "version": version, "object": stored})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not JSON"),
        (document()[:-5], "not JSON"),
        ("[1]", "not written by jaxspc"),
        ('{"format": "jaxspc", "version": 1}', "missing"),
        (document(version=2), "format version 2"),
        (document(k=0.5, h=-1), "Cusum.h must be"),
        (document(k="half"), "Cusum.k must be"),
        (document(width=1), "no field 'width'"),
        (document("elsewhere.Theirs"), "define or import your own class"),
        ("[" * 100_000, "recursion"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_refused_by_name_and_cause(text, cause, tmp_path):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(ValueError, match=rf"bad\.json.*{cause}"):
        spc.load(tmp_path / "bad.json")


def test_a_file_over_the_limit_is_refused(tmp_path):
    with open(tmp_path / "huge.json", "wb") as stream:
        stream.truncate(storage.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="64 MiB"):
        spc.load(tmp_path / "huge.json")


def test_what_cannot_be_saved_is_refused(tmp_path):
    with pytest.raises(ValueError, match="got a dict"):
        spc.save({"k": 0.5}, tmp_path / "x.json")
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda chart: spc.save(chart, tmp_path / "x.json"))(spc.Cusum(0.5, 4))
    with pytest.raises(ValueError, match="no folder"):
        spc.save(spc.Cusum(0.5, 4), tmp_path / "absent" / "x.json")
    assert not os.listdir(tmp_path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), storage.atomic_write(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["kept"]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_a_write_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real.json", tmp_path / "link.json"
    real.touch(0o600)
    link.symlink_to(real)
    spc.save(spc.Cusum(0.5, 4), link)
    assert link.is_symlink()
    assert spc.load(real) == spc.Cusum(0.5, 4)
    assert stat.S_IMODE(real.stat().st_mode) == 0o600


def test_classes_that_are_imported_on_demand_load_in_a_fresh_process(tmp_path):
    counts, trials = [3, 5, 4, 6] * 8, [50, 60] * 16
    chart = spc.Cusum(h=8)
    state = spc.monitor(chart, counts, out_of=trials, change_to=0.2, baseline=20).state
    spc.save(state, tmp_path / "state.json")
    assert '"type": "Seen"' in (tmp_path / "state.json").read_text()
    program = "import sys, jaxspc; print(repr(jaxspc.load(sys.argv[1])))"
    command = [sys.executable, "-c", program, str(tmp_path / "state.json")]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.strip() == repr(state)
