"""A module that is compiled in shares does what the whole one does."""

import ctypes

import pytest

from kfjax._compiler.native.code import machine, threads

TERMS = 700


def module(storage):
    """`total` adds TERMS times each of 1 to 3 to a stored 5, in a function for each."""
    parts = [f"@five = {storage} i64 5"]
    for k in 1, 2, 3:
        sums = [f"%x{j + 1} = add i64 %x{j}, {k}" for j in range(TERMS)]
        parts += [f"define i64 @add{k}(i64 %x0) {{", *sums, f"ret i64 %x{TERMS}", "}"]
    calls = [f"%x{k} = call i64 @add{k}(i64 %x{k - 1})" for k in (1, 2, 3)]
    body = ["%x0 = load i64, ptr @five", *calls, "store i64 %x3, ptr %out", "ret void"]
    return "\n".join([*parts, "define void @total(ptr %out) {", *body, "}"])


@pytest.mark.parametrize(
    ("storage", "cores", "files"),
    [("private constant", 1, 1), ("private constant", 64, 3), ("global", 64, 1)],
)
def test_shares_call_each_other_and_a_variable_keeps_a_module_whole(
    monkeypatch, storage, cores, files
):
    monkeypatch.setattr(threads, "available_threads", lambda: cores)
    assert len(threads.shares(module(storage))) == files
    result = ctypes.c_int64()
    machine.load(module(storage), machine.host(), "total", ctypes.c_void_p)(ctypes.byref(result))
    assert result.value == 5 + 6 * TERMS
