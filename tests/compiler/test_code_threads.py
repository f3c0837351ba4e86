"""A module that is compiled in shares does what the whole one does."""

import ctypes

import pytest

from kfjax._compiler.native.code import machine, threads

TERMS = 700


def module(storage, linkage):
    """`total` adds TERMS times each of 1 to 3 to a stored 5, in a function for each."""
    parts = ['source_filename = "sums"', f"@five = {storage} i64 5"]
    for k in 1, 2, 3:
        sums = [f"%x{j + 1} = add i64 %x{j}, {k}" for j in range(TERMS)]
        parts += [f"define {linkage}i64 @add{k}(i64 %x0) {{", *sums, f"ret i64 %x{TERMS}", "}"]
    calls = [f"%x{k} = call i64 @add{k}(i64 %x{k - 1})" for k in (1, 2, 3)]
    body = ["%x0 = load i64, ptr @five", *calls, "store i64 %x3, ptr %out", "ret void"]
    return "\n".join([*parts, "define void @total(ptr %out) {", *body, "}"])


@pytest.mark.parametrize(
    ("storage", "linkage", "cores", "files"),
    [
        ("private constant", "", 1, 1),
        ("private constant", "", 64, 3),
        ("private constant", "internal ", 64, 1),
        ("global", "", 64, 1),
    ],
)
def test_shares_call_each_other_unless_something_must_stay_in_one_module(
    monkeypatch, storage, linkage, cores, files
):
    monkeypatch.setattr(threads, "available_threads", lambda: cores)
    text, result = module(storage, linkage), ctypes.c_int64()
    assert len(threads.shares(text)) == files
    machine.load(text, machine.host(), "total", ctypes.c_void_p)(ctypes.byref(result))
    assert result.value == 5 + 6 * TERMS
