"""Renders functions and constants as the text of LLVM's IR, and joins them into a module."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import (
    POINTER,
    Branch,
    Instruction,
    Operand,
    Phi,
    Repeat,
    Statement,
    flattened,
    type_name,
)

C_PREFIX = "kfjax.c."  # llvmlite has one table of symbols, which other packages use too.
# LLVM then saves registers within the branch, and not on the way to it.
_RARELY = ', !prof !{!"branch_weights", i32 1, i32 100}'


class Definition(NamedTuple):
    """A function, a constant or a variable of a module.

    Attributes:
        lines: The number of a function's instructions, which is 0 for data.
        calls: The name and the declaration of each function that it calls.
        is_variable: It changes at run time, so that only one module may hold it.
    """

    name: str
    text: str
    lines: int = 0
    calls: tuple[tuple[str, str], ...] = ()
    is_variable: bool = False


class Module(NamedTuple):
    """A module's text, and what it was made of.

    Attributes:
        c_functions: Those of the C library that it calls.
    """

    text: str
    c_functions: list[str]
    definitions: Sequence[Definition] = ()


def module(definitions: Iterable[Definition], vector_bytes: int) -> Module:
    """Join the definitions, and declare all else that they call."""
    definitions = list(definitions)
    defined = {x.name for x in definitions}
    missing = {name: text for x in definitions for name, text in x.calls if name not in defined}
    bits = 8 * vector_bytes
    widths = f'"prefer-vector-width"="{bits}" "min-legal-vector-width"="{bits}"'
    attributes = f"attributes #0 = {{ nounwind {widths} }}"
    text = "\n".join([*(x.text for x in definitions), *missing.values(), attributes])
    from_c = sorted(name.removeprefix(C_PREFIX) for name in missing if name.startswith(C_PREFIX))
    return Module(text, from_c, definitions)


def byte_array(name: str, data: bytes) -> Definition:
    text = "\\" + data.hex("\\")
    return Definition(name, f'@{name} = private constant [{len(data)} x i8] c"{text}", align 64')


def variable(name: str, declaration: str) -> Definition:
    """Return a global variable, with its linkage, type and first value in LLVM's words."""
    return Definition(name, f"@{name} = {declaration}", is_variable=True)


def define(
    code: Code, result: Operand | None = None, attributes: str = "", convention: str = ""
) -> Definition:
    """Render a finished function. `attributes` are those of each pointer parameter."""
    listed = ", ".join(
        f"ptr {attributes} {x.text}" if x.dtype == POINTER else str(x) for x in code.parameters
    )
    lines = [" ".join(filter(None, ["define", convention, _type(result)]))]
    lines[0] += f" @{code.name}({listed}) #0 {{"
    _render(code.body, lines)
    lines += [f"ret {result or 'void'}", "}"]
    calls = {
        x.detail: f"declare {_type(x.result)} @{x.detail}({', '.join(map(_type, x.operands))})"
        for x in flattened(code.body)
        if x.opcode == "call" and isinstance(x.detail, str) and not x.detail.startswith("llvm.")
    }
    return Definition(code.name, "\n".join(lines), len(lines), tuple(calls.items()))


def _type(x: Operand | None) -> str:
    return "void" if x is None else type_name(x.dtype, x.width)


def _render(body: Sequence[Statement], lines: list[str]) -> None:
    """Append the lines. Each loop and branch has a block before it and one at its body's end."""
    for x in body:
        if isinstance(x, Instruction):
            text = _FORMATS.get(x.opcode, _binary)(x, *x.operands)
            lines.append(text if x.result is None else f"{x.result.text} = {text}")
        elif isinstance(x, Repeat):
            lines += [*_enter(f"{x.label}a"), *_enter(x.label)]
            lines += (_phi(each, x.label) for each in x.carry)
            _render(x.body, lines)
            lines += [*_enter(f"{x.label}b"), _choose(x.again, x.label), f"{x.label}z:"]
        elif isinstance(x, Branch):
            test = _choose(x.condition, x.label) + _RARELY * x.rare
            lines += [*_enter(f"{x.label}a"), test, f"{x.label}:"]
            _render(x.body, lines)
            lines += [*_enter(f"{x.label}b"), *_enter(f"{x.label}z")]
            if x.result is not None:
                lines.append(_phi(x.result, x.label))
        else:
            _render(x, lines)


def _enter(label: str) -> list[str]:
    return [f"br label %{label}", f"{label}:"]


def _choose(condition: Operand, label: str) -> str:
    return f"br {condition}, label %{label}, label %{label}z"


def _phi(phi: Phi, label: str) -> str:
    sources = f"[{phi.first.text}, %{label}a], [{phi.later.text}, %{label}b]"
    return f"{phi.variable.text} = phi {_type(phi.variable)} {sources}"


def _binary(x: Instruction, a: Operand, b: Operand) -> str:
    return f"{x.opcode} {a}, {b.text}"


def _listed(x: Instruction, *operands: Operand) -> str:
    return f"{x.opcode} {', '.join(map(str, operands))}"


def _call(x: Instruction, *args: Operand) -> str:
    callee = f"@{x.detail}" if isinstance(x.detail, str) else x.detail.text
    return f"call {_type(x.result)} {callee}({', '.join(map(str, args))})"


def _load(x: Any, pointer: Operand) -> str:
    kind, ordering = ("load atomic", f" {x.detail}") if x.detail else ("load", "")
    return f"{kind} {_type(x.result)}, {pointer}{ordering}, align {x.result.dtype.itemsize}"


def _store(x: Instruction, value: Operand, pointer: Operand) -> str:
    kind, ordering = ("store atomic", f" {x.detail}") if x.detail else ("store", "")
    return f"{kind} {value}, {pointer}{ordering}, align {value.dtype.itemsize}"


def _shuffle(x: Instruction, a: Operand, b: Operand) -> str:
    lanes = ", ".join(f"i32 {lane}" for lane in x.detail)
    return f"shufflevector {a}, {b}, <{len(x.detail)} x i32> <{lanes}>"


_CASTS = "bitcast fpext fptosi fptoui fptrunc ptrtoint sext sitofp trunc uitofp zext"

# An opcode that isn't here has two operands of one type.
_FORMATS: dict[str, Callable[..., str]] = {
    **dict.fromkeys(["extractelement", "fneg", "insertelement", "select"], _listed),
    **dict.fromkeys(_CASTS.split(), lambda x, a: f"{x.opcode} {a} to {_type(x.result)}"),
    **dict.fromkeys(
        ["fadd", "fdiv", "fmul", "frem", "fsub"],
        lambda x, a, b: f"{x.opcode} contract {a}, {b.text}",
    ),
    "alloca": lambda x: f"alloca [{x.detail} x i8], align 8",
    "any": lambda x, bits: f"icmp ne i{x.detail} {bits.text}, 0",
    "atomicrmw add": lambda x, pointer, amount: f"{x.opcode} {pointer}, {amount} {x.detail}",
    "call": _call,
    "getelementptr": lambda x, pointer, offset: f"getelementptr i8, {pointer}, {offset}",
    "load": _load,
    "movemask": lambda x, mask: f"bitcast {mask} to i{mask.width}",
    "shufflevector": _shuffle,
    "store": _store,
}
