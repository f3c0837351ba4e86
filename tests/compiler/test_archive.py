"""Machine code in JAX's persistent cache."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from references import assert_close

from kfjax._compiler import ieee_arithmetic, map_members
from kfjax._compiler.front.digest import digest
from kfjax._compiler.ir import machine
from kfjax._compiler.program import Program, Spec
from kfjax._compiler.targets.cpu import archive, compilation

X = np.float32([[1, -2, 3], [4, 5, -6]])


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """Only the archive sees them, since JAX would keep to the folder for good."""
    found = {
        "compilation_cache_dir": str(tmp_path / "cache"),
        "compilation_cache_max_size": -1,
        "enable_compilation_cache": True,
    }
    monkeypatch.setattr(archive, "_setting", found.__getitem__)
    return found


@pytest.fixture
def file(settings, tmp_path):
    archive.write("key", [1], b"code\n")
    assert archive.read("key") == ([1], b"code\n")
    (path,) = (tmp_path / "cache" / archive.FOLDER).iterdir()
    return path


@pytest.mark.parametrize(
    "off",
    [
        {"compilation_cache_dir": None},
        {"compilation_cache_dir": "remote://cache"},
        {"enable_compilation_cache": False},
        {"compilation_cache_max_size": 0},
    ],
)
def test_no_file_is_written_unless_the_cache_is_on(settings, monkeypatch, tmp_path, off):
    monkeypatch.chdir(tmp_path)
    settings.update(off)
    archive.write("key", [1])
    assert archive.read("key") is None and list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"?"])
def test_a_damaged_file_is_a_miss_and_is_replaced(file, damage):
    file.write_bytes(damage(file.read_bytes()))
    assert archive.read("key") is None
    archive.write("key", [2])
    assert archive.read("key") == ([2], b"")


def test_a_file_serves_no_other_key(file):
    file.rename(file.with_name(archive._file_name("other")))
    assert archive.read("other") is None


@pytest.mark.parametrize(("up", "mode"), [(0, 0o620), (0, 0o602), (1, 0o770), (2, 0o777)])
def test_nothing_is_read_where_others_may_write(file, up, mode):
    [file, *file.parents][up].chmod(mode)
    assert archive.read("key") is None


def test_nothing_is_read_from_another_user(file, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: file.stat().st_uid + 1)
    assert archive.read("key") is None


def test_a_failed_write_leaves_the_old_file_and_no_other(file, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left")

    monkeypatch.setattr(os, "replace", full)
    archive.write("key", [2])
    assert archive.read("key") == ([1], b"code\n") and list(file.parent.iterdir()) == [file]


def test_the_size_limit_drops_the_files_used_longest_ago(settings, file):
    os.utime(file, (0, 0))
    settings["compilation_cache_max_size"] = 2 * file.stat().st_size
    for key in "ab":
        archive.write(key, [1], b"code\n")
    assert [archive.read(key) is not None for key in ("key", "a", "b")] == [False, True, True]


@pytest.mark.parametrize("changed", ["jax", "llvm", "source", "source since the import"])
def test_other_versions_miss(settings, monkeypatch, tmp_path, changed):
    (tmp_path / "module.py").write_text("old")
    monkeypatch.setattr(archive, "_PACKAGE", tmp_path)
    monkeypatch.setattr(archive, "_IMPORTED", np.inf)
    monkeypatch.setattr(archive, "_versions", archive._versions.__wrapped__)
    archive.write("key", [1])
    assert archive.read("key") == ([1], b"")
    if changed == "jax":
        monkeypatch.setattr(jax, "__version__", "99")
    elif changed == "llvm":
        monkeypatch.setattr(machine, "versions", lambda: (99,))
    elif changed == "source":
        (tmp_path / "module.py").write_text("new")
    else:
        monkeypatch.setattr(archive, "_IMPORTED", 0)
    assert archive.read("key") is None


def variants():
    """Functions that differ in one thing each. They are new objects at every call."""

    def looped(gain, reverse=False):
        return lambda x: lax.scan(lambda a, b: (a + gain * b, a), 0.0, x, reverse=reverse)[1]

    def turned(zero):
        return lambda x: jnp.arctan2(zero * x, -1)

    def indexed(mode, fill=None):
        return lambda x: x.at[x.astype(int)].get(mode=mode, fill_value=fill)

    def nested(gain):
        return lambda x: map_members(lambda y: gain * y, [x], [1], 1)

    return [
        *(looped(2.0), looped(3.0), looped(2.0, reverse=True)),
        *(ieee_arithmetic()(turned(0.0)), ieee_arithmetic()(turned(-0.0))),
        *(indexed("clip"), indexed("fill", 1.0), indexed("fill", 2.0)),
        *(lambda x: x * np.float32([1, 2, 3]), lambda x: x * np.float32([1, 2, 4])),
        *(lambda x: x - x[::-1], lambda x: x[::-1] - x),
        *(lambda x: x**2, lambda x: x**3, nested(2.0), nested(3.0), turned(0.0)),
    ]


def test_programs_have_the_same_digest_only_if_they_are_the_same():
    def digests():
        specs = [Spec((3,), np.float32)]
        return [digest(Program(f, specs, specs, 3)) for f in variants()]

    found = digests()
    assert found == digests() and len(set(found) - {None}) == len(found)


def test_a_known_program_is_not_read_again(settings, monkeypatch):
    def run(x):
        def member(x):
            return lax.scan(lambda a, b: (a + 1234 * b, a), 0.0, x)[0]

        return jax.jit(lambda x: map_members(member, [x], [1], 1))(x)

    written, write = [], compilation.write
    monkeypatch.setattr(compilation, "write", lambda *a: written.append(1) or write(*a))
    for x, count in (X, 1), (X, 1), (np.tile(X, (9, 1)), 1), (X[:1], 2), (X[:, :2], 3):
        np.testing.assert_array_equal(run(x), 1234 * x.sum(1))
        assert len(written) == count


SCRIPT = """
import gc, json, jax, kfjax, numpy as np
from kfjax._compiler.ir import machine
from kfjax._compiler.targets.cpu import compilation
from kfjax._compiler.targets.cpu import library

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
for module, name in (compilation, "write"), (machine, "compile_module"):
    spy = lambda *args, f=getattr(module, name): events.append(f.__name__) or f(*args)
    setattr(module, name, spy)

def likelihood(R):
    h = lambda x: jax.lax.cond(R > 0, jax.nn.relu, jax.scipy.special.erf, x + 9) - 9
    model = kfjax.NonlinearModel(lambda x: x, 1, h, R)
    return kfjax.log_likelihood(model, (0, 1), np.full((20, 1, 1), 3.0)).sum()

results = list(map(float, jax.jit(jax.value_and_grad(likelihood))(1.0)))
for _ in range(2):
    gc.collect()
    jax.clear_caches()
print(json.dumps([results, events, len(library._linked)]))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_a_damaged_cache_mends(tmp_path):
    def process():
        settings = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=os.environ | settings)
        results, events, left = json.loads(output)
        assert_close(results, [-10 * (3 + np.log(6 * np.pi)), 20 / 3], 1e-5)
        assert left == 0
        return {"cache_hits", "cache_misses", "write", "compile_module"} & set(events)

    assert process() == {"cache_misses", "write", "compile_module"}
    assert process() == {"cache_hits"}
    for path in (tmp_path / archive.FOLDER).iterdir():
        if b"calls" in path.read_bytes():
            path.write_bytes(path.read_bytes()[:-100])
    assert process() == {"cache_hits", "write", "compile_module"}
