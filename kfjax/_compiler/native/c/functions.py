"""Turns the writer's functions into C, line by line.

No pointer is left. Each access names an array of the filter's struct, and the working memory is a
union of arrays, so that a place may change its type without breaking C's rules on aliasing.
"""

import collections
import re
import struct
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kfjax._compiler.native.c import rows
from kfjax._compiler.native.c.rows import Operand, type_name
from kfjax._compiler.native.code.machine import c_name
from kfjax._compiler.native.code.operations import UnsupportedError

_TYPES = {"i1": "?", "i8": "u1", "i16": "u2", "i32": "u4", "i64": "u8"}
_TYPES |= {"float": "f4", "double": "f8"}
_OPERAND = re.compile(r"(?:\b(i\d+|float|double|ptr) |, )([%@][\w.]+|-?\d\w*)")
_VARIABLE = re.compile(r"\b(?:v\d+|l\d+c\d+)(?:next)?\b")
_FRAME = "%p1"

# The lines with which `Code.repeat` and `Code.when` open and close. All other jumps fall through.
_CONTROL = {
    r"l\d+:": "do {{",
    r"br i1 (\S+), label %l.*": "}} while ({});",
    r"br i1 (\S+), label %w.*": "if ({}) {{",
    r"w\d+z:": "}}",
}


class Array(NamedTuple):
    """An array of C, by an expression for it."""

    text: str
    dtype: np.dtype


class Storage:
    """What the functions of a filter have used.

    Attributes:
        constants: For the bytes of each constant, its symbol.
        tables: The constants that were read, by their names in C.
        work: The types in which the working memory was read or written.
    """

    def __init__(self) -> None:
        self.constants: dict[bytes, str] = {}
        self.tables: dict[str, np.ndarray] = {}
        self.work: set[np.dtype] = set()

    def array(self, symbol: str, dtype: np.dtype) -> Array:
        if symbol == _FRAME:
            self.work.add(dtype)
            return Array(f"s->work.{dtype.name}", dtype)
        data = next(data for data, name in self.constants.items() if name == symbol[1:])
        self.tables[name := symbol[1:] + dtype.name] = np.frombuffer(data, dtype)
        return Array(name, dtype)


class _Address(NamedTuple):
    """In bytes from a symbol: offset + Σ factor · variable."""

    symbol: str
    offset: int = 0
    terms: tuple[tuple[str, int], ...] = ()


class _Line(NamedTuple):
    """A statement, which is needed only if any `variable` that it sets is."""

    text: str
    variable: str = ""


class Translator:
    """For one function.

    Args:
        operands: The array for each symbol that is no constant.
        narrow: All 64-bit integers are indices, for which 32 bits do.
    """

    def __init__(self, storage: Storage, operands: Mapping[str, Array], narrow: bool) -> None:
        self.storage, self.operands = storage, operands
        self.types = {name: np.dtype(x) for name, x in _TYPES.items()}
        self.types["i64"] = self.types["i32" if narrow else "i64"]
        self.variables: dict[str, np.dtype] = {}
        self.addresses: dict[str, _Address] = {}
        self.products: dict[str, tuple[str, int]] = {}
        self.arriving: dict[str, list[_Line]] = collections.defaultdict(list)

    def body(self, function: str) -> list[str]:
        """The declarations and statements. The filter's struct is at `s`."""
        instructions = function.splitlines()[1:-2]
        for each in instructions:
            self._note_phi(each)
        lines = _needed([line for each in instructions for line in self._lines(each)])
        declared = collections.defaultdict(list)
        for name in dict.fromkeys(line.variable for line in lines if line.variable):
            declared[type_name(self.variables[name])].append(name)
        head = [
            line
            for kind, names in declared.items()
            for line in textwrap.wrap(f"{kind} {', '.join(names)};", 96, subsequent_indent="    ")
        ]
        return [*head, "(void)s;", *_indented([line.text for line in lines])]

    def _note_phi(self, instruction: str) -> None:
        """Each way to a phi leaves its value in a variable, so that all phis change at once."""
        if found := re.match(r"%(\w+) = phi (\w+) ", instruction):
            name, kind = f"{found[1]}next", found[2]
            for value, label in re.findall(r"\[(\S+), %(\w+)\]", instruction):
                line = self._set(name, self.types[kind], str(self._operand(kind, value)))
                self.arriving[f"{label}:"].append(line)

    def _lines(self, instruction: str) -> list[_Line]:
        if instruction.startswith("%"):
            return self._assignment(*instruction[1:].split(" = "))
        if found := re.match(r"store (\w+) (\S+), ptr (\S+),", instruction):
            value = self._operand(found[1], found[2])
            place = self._element(found[3], value.dtype)
            cast = f"({type_name(place.dtype)})" * (place.dtype != value.dtype)
            return [_Line(f"{place.text} = {cast}{value};")]
        if instruction.startswith("call void"):
            return [_Line(f"{function_name(instruction)}(s);")]
        for pattern, text in _CONTROL.items():
            if found := re.fullmatch(pattern, instruction):
                return [_Line(text.format(*(self._operand("i1", x) for x in found.groups())))]
        return self.arriving.get(instruction, [])

    def _assignment(self, name: str, text: str) -> list[_Line]:
        op, second = text.replace(",", "").split()[:2]
        if op == "phi":
            return [self._set(name, self.types[second], f"{name}next")]
        pairs = _OPERAND.findall(text.rpartition("(")[2])
        if op == "getelementptr":
            self.addresses[f"%{name}"] = self._moved(pairs[0][1], pairs[1][1])
            return []
        if op == "load":
            dtype = self.types[second]
            return [self._set(name, dtype, self._element(pairs[0][1], dtype).text)]
        args = [self._operand(kind or pairs[0][0], value) for kind, value in pairs]
        if op == "mul" and not args[1].is_variable:
            self.products[f"%{name}"] = str(args[0]), int(pairs[1][1])
        if op == "call":
            op = text[text.index("@") + 1 : text.index("(")]
        if op.startswith(c_name("")):
            return [self._set(name, args[0].dtype, rows.call(op.removeprefix(c_name("")), *args))]
        if op in ("fcmp", "icmp"):
            return [self._set(name, np.dtype(bool), rows.ROWS[f"{op} {second}"](*args))]
        if op not in rows.ROWS:
            raise UnsupportedError(f"it uses the instruction {op}")
        new = [self.types[kind] for kind in text.split(" to ")[1:]]
        return [self._set(name, [args[-1].dtype, *new][-1], rows.ROWS[op](*args, *new))]

    def _set(self, name: str, dtype: np.dtype, expression: str) -> _Line:
        self.variables[name] = dtype
        if dtype.kind == "u" and dtype.itemsize < 4:  # C computes these as int.
            expression = f"({type_name(dtype)})({expression})"
        return _Line(f"{name} = {expression};", name)

    def _operand(self, kind: str, text: str) -> Operand:
        dtype = self.types[kind]
        if text.startswith("%"):
            return Operand(dtype, text[1:])
        if dtype.kind == "f":
            return Operand(dtype, dtype.type(*struct.unpack(">d", bytes.fromhex(text[2:]))))
        return Operand(dtype, dtype.type(int(text) % 256**dtype.itemsize))

    def _address(self, pointer: str) -> _Address:
        return self.addresses.get(pointer, _Address(pointer))

    def _moved(self, pointer: str, distance: str) -> _Address:
        symbol, offset, terms = self._address(pointer)
        if not distance.startswith("%"):
            return _Address(symbol, offset + int(distance), terms)
        return _Address(symbol, offset, (*terms, self.products.get(distance, (distance[1:], 1))))

    def _element(self, pointer: str, dtype: np.dtype) -> Array:
        symbol, offset, terms = self._address(pointer)
        array, size = self.operands.get(symbol) or self.storage.array(symbol, dtype), dtype.itemsize
        assert not any(x % size for x in (offset, *(factor for _, factor in terms)))
        index = str(offset // size)
        for variable, factor in terms:
            scale = f"{abs(factor) // size}u * " * (abs(factor) != size)
            index += f" {'-' if factor < 0 else '+'} {scale}{variable}"
        return array._replace(text=f"{array.text}[{index.removeprefix('0 + ')}]")


def function_name(text: str) -> str:
    """That of a definition or a call. It has no underscore, which each public name has."""
    return text[text.index("@") + 1 : text.index("(")].replace(".", "part")


def _needed(lines: Sequence[_Line]) -> list[_Line]:
    """Compilers warn of variables that nothing reads."""
    reads: dict[str, list[str]] = collections.defaultdict(list)
    for line in lines:
        reads[line.variable] += _VARIABLE.findall(line.text)
    live, pending = {""}, [""]
    while pending:
        fresh = set(reads[pending.pop()]) - live
        live |= fresh
        pending += fresh
    return [line for line in lines if line.variable in live]


def _indented(lines: Sequence[str]) -> Iterator[str]:
    depth = 0
    for line in lines:
        depth -= line.startswith("}")
        yield "    " * depth + line
        depth += line.endswith("{")
