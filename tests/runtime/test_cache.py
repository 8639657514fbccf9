import os
import subprocess
import sys

import pytest

from jaxspc.runtime import cache

# Prints two ARLs, and how many large programs were lowered, and whether any was compiled.
PROGRAM = """
import sys, jax, jax.numpy as jnp, jaxspc as spc
events = []
def note(event, seconds, fun_name="", **_):
    if "unchanged" not in fun_name:
        events.append(event)
jax.monitoring.register_event_duration_secs_listener(note)
class Own(spc.Chart):
    h: float = spc.parameter(above=0)
    def recursion(self):
        return spc.Recursion(lambda y, x: 0 * y + GAIN * x, lower=-self.h, upper=self.h)
GAIN, settings = float(sys.argv[1]), dict(jax.config.values)
for chart in (spc.Shewhart(3), Own(3)):
    print(round(float(spc.arl(chart, 0.0)), 3))
    print(sum("mlir" in e for e in events), int(any("backend" in e for e in events)), sep=",")
    events.clear()
assert settings == dict(jax.config.values)
"""


def run(folder, gain=1, **settings):
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, str(gain)],
        env=inherited | {"XDG_CACHE_HOME": str(folder)} | settings,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_a_later_process_compiles_nothing_and_is_never_served_a_stale_program(tmp_path):
    assert run(tmp_path) == ["370.398", "1,1", "370.398", "1,1"]
    assert run(tmp_path) == ["370.398", "0,0", "370.398", "1,0"]
    assert run(tmp_path, gain=1.5) == ["370.398", "0,0", "21.978", "1,1"]


@pytest.mark.slow
def test_damage_precision_and_the_switch_cost_only_time(tmp_path):
    fresh = run(tmp_path)
    assert run(tmp_path, JAXSPC_CACHE="off") == fresh
    assert run(tmp_path, JAX_ENABLE_X64="0")[1] == "1,1"
    for entry in (tmp_path / "jaxspc" / "programs").iterdir():
        entry.write_bytes(entry.read_bytes()[:-100] + bytes(100))
    assert run(tmp_path) == fresh


@pytest.mark.slow
def test_a_program_from_the_users_own_jax_cache_is_not_stored_hollow(tmp_path):
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for folder in ("first", "second", "second"):
        assert run(tmp_path / folder, **own)[::2] == ["370.398", "370.398"]
    assert run(tmp_path / "first", **own)[1] == "0,0"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxspc" / "programs"


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(folder / key, (age, age))
    assert cache.read("a") == bytes(1000)
    cache.write("d", bytes(1000))
    assert sorted(entry.name for entry in folder.iterdir()) == ["a", "c", "d"]


def test_an_entry_must_be_whole_its_own_and_private(folder):
    cache.write("a", b"code")
    assert folder.stat().st_mode & 0o077 == 0
    (folder / "b").write_bytes((folder / "a").read_bytes())
    (folder / "c").write_bytes((folder / "a").read_bytes()[:-1])
    assert [cache.read(key) for key in "abcd"] == [b"code", None, None, None]
    folder.chmod(0o777)
    assert cache.read("a") is None


def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch):
    def refuse(*_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "replace", refuse)
    cache.write("a", b"code")
    assert list(folder.iterdir()) == []
