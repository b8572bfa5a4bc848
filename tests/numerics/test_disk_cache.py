"""Compiled stages on disk."""

import os
import subprocess
import sys

import pytest

from qpjax._numerics import disk_cache

FRESNEL = """
import jax
jax.config.update("jax_enable_x64", True)
import qpjax as qp
from qpjax._solver import task
if {without_tracing}:
    del task.model_of
print(float(qp.solve(qp.Stack(1.0, [2.0, 3.0], [qp.Surface.flat()]), qp.PlaneWave()).reflectance))
print(jax.config.jax_compilation_cache_dir)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return tmp_path / "qpjax" / "stages"


def test_a_second_process_neither_traces_nor_compiles(folder):
    for without_tracing in (False, True):
        code = FRESNEL.format(without_tracing=without_tracing)
        reflectance, jax_cache = subprocess.check_output([sys.executable, "-c", code], text=True).split()
        assert float(reflectance) == pytest.approx(0.04) and jax_cache == "None"
    assert list(folder.iterdir()) and folder.stat().st_mode & 0o077 == 0


def test_a_second_process_can_run_a_stage_that_calls_lapack(folder):
    code = FRESNEL.format(without_tracing=False).replace("Surface.flat()", "shapes.lamellar(0.2, period=1.0)")
    first, second = (subprocess.check_output([sys.executable, "-c", code], text=True) for _ in range(2))
    assert first == second and 0 < float(first.split()[0]) < 0.04


def test_what_jaxs_own_cache_gave_is_not_stored_again(folder, tmp_path, monkeypatch):
    """Such an entry would load in the third process, and then fail to run."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    for switch in "011":
        monkeypatch.setenv(disk_cache.SWITCH, switch)
        output = subprocess.check_output([sys.executable, "-c", FRESNEL.format(without_tracing=False)], text=True)
        assert float(output.split()[0]) == pytest.approx(0.04)


def test_a_damaged_entry_is_ignored(folder):
    disk_cache.store("key", lambda: list(range(1000)))
    assert disk_cache.load("key") == list(range(1000)) and disk_cache.load("other") is None
    (entry,) = folder.iterdir()
    data = entry.read_bytes()
    for damaged in (data[:-9], data[:50] + bytes([data[50] ^ 1]) + data[51:], b""):
        entry.write_bytes(damaged)
        assert disk_cache.load("key") is None


def test_an_entry_of_other_source_or_another_compiler_is_not_found(folder, monkeypatch):
    disk_cache.store("key", lambda: 1)
    monkeypatch.setattr(disk_cache, "_toolchain", lambda: "another")
    assert disk_cache.load("key") is None


@pytest.mark.parametrize("opened", [".", ".."])
def test_a_folder_that_others_can_write_to_is_not_used(folder, opened):
    disk_cache.store("key", lambda: 1)
    (folder / opened).chmod(0o777)
    disk_cache.store("other", lambda: 2)
    assert disk_cache.load("key") is None and len(list(folder.iterdir())) == 1


def test_one_setting_turns_it_off(folder, monkeypatch):
    monkeypatch.setenv("QPJAX_DISK_CACHE", "0")
    disk_cache.store("key", lambda: 1)
    assert disk_cache.load("key") is None and not folder.parent.exists()


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 25_000)
    for age, key in enumerate("ab"):
        disk_cache.store(key, lambda: os.urandom(10_000))
        os.utime(disk_cache._path(key), (age, age))
    assert disk_cache.load("a")
    disk_cache.store("c", lambda: os.urandom(10_000))
    assert [disk_cache.load(key) is not None for key in "abc"] == [True, False, True]
