"""Turns the writer's functions into C, one instruction at a time.

No pointer is left. Each access names an array of the filter's struct, and the working memory is a
union of arrays, so that a place may change its type without breaking C's rules on aliasing.
"""

import collections
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kfjax._compiler.ir import instructions
from kfjax._compiler.ir.instructions import Branch, Instruction, Phi, Repeat, Statement
from kfjax._compiler.ir.llvm import C_PREFIX
from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.targets.c import rows
from kfjax._compiler.targets.c.rows import Operand, type_name

_VARIABLE = re.compile(r"\b(?:v\d+|l\d+c\d+)(?:next)?\b")
_FRAME = "%p1"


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
        self.storage, self.operands, self.narrow = storage, operands, narrow
        self.variables: dict[str, np.dtype] = {}
        self.addresses: dict[str, _Address] = {}
        self.products: dict[str, tuple[str, int]] = {}

    def body(self, statements: Sequence[Statement]) -> list[str]:
        """The declarations and statements. The filter's struct is at `s`."""
        lines = _needed(list(self._block(statements)))
        declared = collections.defaultdict(list)
        for name in dict.fromkeys(line.variable for line in lines if line.variable):
            declared[type_name(self.variables[name])].append(name)
        head = [
            line
            for kind, names in declared.items()
            for line in textwrap.wrap(f"{kind} {', '.join(names)};", 96, subsequent_indent="    ")
        ]
        return [*head, "(void)s;", *_indented([line.text for line in lines])]

    def _block(self, statements: Sequence[Statement]) -> Iterator[_Line]:
        for x in statements:
            if isinstance(x, Instruction):
                yield from self._instruction(x)
            elif isinstance(x, Repeat):
                yield from (self._hand_over(phi, phi.first) for phi in x.carry)
                yield _Line("do {")
                yield from map(self._take_over, x.carry)
                yield from self._block(x.body)
                yield from (self._hand_over(phi, phi.later) for phi in x.carry)
                yield _Line(f"}} while ({self._operand(x.again)});")
            elif isinstance(x, Branch):
                phis = [x.result] if x.result else []
                yield from (self._hand_over(phi, phi.first) for phi in phis)
                yield _Line(f"if ({self._operand(x.condition)}) {{")
                yield from self._block(x.body)
                yield from (self._hand_over(phi, phi.later) for phi in phis)
                yield _Line("}")
                yield from map(self._take_over, phis)
            else:
                yield from self._block(x)

    def _hand_over(self, phi: Phi, value: instructions.Operand) -> _Line:
        """Leave a phi's next value in a second variable, so that all phis change at once."""
        variable = self._operand(phi.variable)
        return self._set(f"{variable}next", variable.dtype, str(self._operand(value)))

    def _take_over(self, phi: Phi) -> _Line:
        variable = self._operand(phi.variable)
        return self._set(str(variable), variable.dtype, f"{variable}next")

    def _instruction(self, x: Instruction) -> list[_Line]:
        if x.opcode == "store":
            value = self._operand(x.operands[0])
            place = self._element(x.operands[1], value.dtype)
            cast = f"({type_name(place.dtype)})" * (place.dtype != value.dtype)
            return [_Line(f"{place.text} = {cast}{value};")]
        if x.result is None:
            return [_Line(f"{function_name(x.detail)}(s);")]
        if x.opcode == "getelementptr":
            self.addresses[x.result.text] = self._moved(*x.operands)
            return []
        result = self._operand(x.result)
        if x.opcode == "load":
            expression = self._element(x.operands[0], result.dtype).text
        else:
            expression = self._expression(x, result)
        return [self._set(str(result), result.dtype, expression)]

    def _expression(self, x: Instruction, result: Operand) -> str:
        args = list(map(self._operand, x.operands))
        if x.opcode == "mul" and not args[1].is_variable:
            self.products[str(result)] = str(args[0]), x.operands[1].number
        name = x.detail if x.opcode == "call" else x.opcode
        if name.startswith(C_PREFIX):
            return rows.call(name.removeprefix(C_PREFIX), *args)
        if name in rows.CONVERSIONS:
            return rows.CONVERSIONS[name](*args, result.dtype)
        if name not in rows.ROWS:
            raise UnsupportedError(f"it uses the instruction {name}")
        return rows.ROWS[name](*args)

    def _set(self, name: str, dtype: np.dtype, expression: str) -> _Line:
        self.variables[name] = dtype
        if dtype.kind == "u" and dtype.itemsize < 4:  # C computes these as int.
            expression = f"({type_name(dtype)})({expression})"
        return _Line(f"{name} = {expression};", name)

    def _operand(self, x: instructions.Operand) -> Operand:
        dtype = x.dtype
        if dtype.kind in "iu":
            dtype = np.dtype(f"u{min(dtype.itemsize, 4) if self.narrow else dtype.itemsize}")
        if x.number is None:
            return Operand(dtype, x.text.removeprefix("%"))
        number = x.number if dtype.kind == "f" else x.number % 256**dtype.itemsize
        return Operand(dtype, dtype.type(number))

    def _address(self, pointer: instructions.Operand) -> _Address:
        return self.addresses.get(pointer.text, _Address(pointer.text))

    def _moved(self, pointer: instructions.Operand, distance: instructions.Operand) -> _Address:
        symbol, offset, terms = self._address(pointer)
        if distance.number is not None:
            return _Address(symbol, offset + distance.number, terms)
        name = str(self._operand(distance))
        return _Address(symbol, offset, (*terms, self.products.get(name, (name, 1))))

    def _element(self, pointer: instructions.Operand, dtype: np.dtype) -> Array:
        symbol, offset, terms = self._address(pointer)
        array, size = self.operands.get(symbol) or self.storage.array(symbol, dtype), dtype.itemsize
        assert not any(x % size for x in (offset, *(factor for _, factor in terms)))
        index = str(offset // size)
        for variable, factor in terms:
            scale = f"{abs(factor) // size}u * " * (abs(factor) != size)
            index += f" {'-' if factor < 0 else '+'} {scale}{variable}"
        return array._replace(text=f"{array.text}[{index.removeprefix('0 + ')}]")


def function_name(name: str) -> str:
    """Return a function's name in C. It has no underscore, which each public name has."""
    return name.replace(".", "part")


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
