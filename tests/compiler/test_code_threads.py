"""A module that is compiled in shares does what the whole one does."""

import ctypes

import pytest

from kfjax._compiler.ir import llvm, machine, threads
from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX, POINTER
from kfjax._compiler.targets.cpu.runtime import symbol

TERMS = 700
CONSTANT = llvm.byte_array("five", (5).to_bytes(8, "little"))
VARIABLE = llvm.variable("five", "global i64 5")


def module(five):
    """`total` adds TERMS times each of 1 to 3 to a stored 5, in a function for each."""
    main, parts = Code("total", (POINTER, 1)), []
    total = main.load(symbol(main, "five"), INDEX)
    for k in 1, 2, 3:
        code = Code(f"add{k}", (INDEX, 1))
        parts.append(llvm.define(code, sum([k] * TERMS, code.parameters[0])))
        total = main.call(code.name, total, result=INDEX)
    main.store(main.parameters[0], total)
    return machine.module([five, *parts, llvm.define(main)], machine.host())


@pytest.mark.parametrize(
    ("five", "cores", "files"), [(CONSTANT, 1, 1), (CONSTANT, 64, 3), (VARIABLE, 64, 1)]
)
def test_shares_call_each_other_unless_something_must_stay_in_one_module(
    monkeypatch, five, cores, files
):
    monkeypatch.setattr(threads, "available_threads", lambda: cores)
    source, result = module(five), ctypes.c_int64()
    assert len(threads.shares(source, machine.host().vector_bytes)) == files
    machine.load(source, machine.host(), "total", ctypes.c_void_p)(ctypes.byref(result))
    assert result.value == 5 + 6 * TERMS
