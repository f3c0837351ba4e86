"""Versions of XLA's foreign function interface, as edits of the header that jaxlib ships."""

import ctypes
import re
import shutil
import subprocess

import pytest

from kfjax._compiler.ir import machine
from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.targets.cpu import handler, interface

STAGE = "  XLA_FFI_ExecutionStage stage;"


@pytest.fixture
def header(tmp_path):
    def edited(major, minor, old="", new=""):
        text = interface.HEADER.read_text()
        assert old in text
        text = re.sub(r"(API_MAJOR) \d+", rf"\1 {major}", text.replace(old, new))
        (tmp_path / "c_api.h").write_text(re.sub(r"(API_MINOR) \d+", rf"\1 {minor}", text))
        return tmp_path / "c_api.h"

    return edited


@pytest.mark.parametrize(
    "edit",
    [
        ("", ""),
        ("XLA_FFI_Future* future;  // out", "XLA_FFI_Future* future;\n  int64_t added;"),
        (STAGE, "  XLA_FFI_ExecutionStage renamed;"),
    ],
)
def test_a_later_minor_version_is_accepted(header, edit):
    assert interface.version(header(0, 17, *edit)) == (0, 17)


@pytest.mark.parametrize(
    ("edit", "why"),
    [
        ((1, 5), "version 1.5"),
        ((0, 2), "version 0.2"),
        ((0, 6, "struct XLA_FFI_CallFrame {", "struct XLA_FFI_CallFrame\n{"), "wasn't found"),
        ((0, 6, STAGE, f"  void* inserted;\n{STAGE}"), "0.6, in which CallFrame.* has moved"),
    ],
)
def test_another_layout_is_refused(header, edit, why):
    with pytest.raises(UnsupportedError, match=why):
        interface.version(header(*edit))


def test_the_handler_declares_the_version_found():
    host, metadata = machine.host(), (ctypes.c_int32 * 12)()
    text = machine.module(handler.functions(host, (0, 17)), host)
    extension = (ctypes.c_uint64 * 4)(32, 1, 0, ctypes.addressof(metadata))
    frame = (ctypes.c_uint64 * 2)(16, ctypes.addressof(extension))
    machine.load(text, host, handler.HANDLER, ctypes.c_void_p)(frame)
    assert metadata[6:8] == [0, 17]


def test_the_offsets_are_those_of_the_header_that_jaxlib_ships(tmp_path):
    parsed = interface.layout(re.sub("//.*", "", interface.HEADER.read_text()))
    assert interface.OFFSETS.items() <= parsed.items()
    if not (compiler := shutil.which("c++")):
        pytest.skip("needs a C++ compiler")
    lines = [f'#include "{interface.HEADER}"']
    for name, offset in interface.OFFSETS.items():
        struct, _, member = name.partition(".")
        lines.append(f"static_assert(offsetof(XLA_FFI_{struct}, {member}) == {offset});")
    (tmp_path / "offsets.cc").write_text("\n".join(lines))
    subprocess.run([compiler, "-std=c++17", "-fsyntax-only", tmp_path / "offsets.cc"], check=True)
