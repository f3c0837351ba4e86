"""A filter's header and source: its struct, and the functions that users call."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.program import Program
from kfjax._compiler.targets.c import avr, names
from kfjax._compiler.targets.c.functions import Array, Storage
from kfjax._compiler.targets.c.rows import literal, type_name
from kfjax._compiler.targets.c.steps import write_step

_HEADER = """\
/* The filter {name}, as kfjax wrote it. It is C99, and needs only libm. */
#ifndef KFJAX_{name}_H
#define KFJAX_{name}_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

/* All the memory of one filter. Every array is row-major. */
typedef struct {name}_state {{
{members}
}} {name}_state;

/* Sets the first state. Call it before any step. */
void {name}_init({name}_state *s);

/* What the result of a step means. */
const char *{name}_error(int code);

/* Each step reads its x and writes its y, and returns 0. For a bad value it returns another code,
   and leaves the state and y as they were. */

{steps}

#ifdef __cplusplus
}}
#endif

#endif
"""

_SOURCE = """\
/* The filter {name}, as kfjax wrote it. */
#include "{name}.h"

#include <math.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "This filter needs NaN and exact rounding. Compile it without -ffast-math."
#elif defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || defined(__NO_SIGNED_ZEROS__)
#error "This filter needs exact rounding. Compile it without -funsafe-math-optimizations."
#elif defined(__clang__) /* These compilers don't say whether that flag is set, so undo it. */
#pragma clang fp reassociate(off)
#elif defined(__GNUC__) && __GNUC__ < 12
#pragma GCC optimize("no-unsafe-math-optimizations")
#endif

{definitions}
"""

_NEEDS_64_BITS = [
    "#include <float.h>",
    "#if DBL_MANT_DIG < 53",
    '#error "This filter needs float64, but double has 32 bits. Use float32 and the form ud."',
    "#endif",
]


class Step(NamedTuple):
    """A program as `stepping` describes it, and the paths of its further inputs and outputs."""

    program: Program
    x: Sequence[str]
    y: Sequence[str]


class _Leaf(NamedTuple):
    """An array in the struct, and any parameter that points to its like."""

    name: str
    like: Any

    def member(self) -> str:
        size = max(self.like.size, 1)  # C has no empty arrays.
        return f"{type_name(self.like.dtype)} {self.name}[{size}]; {self.shape()}"

    def parameter(self) -> str:
        return f"{type_name(self.like.dtype)} *{self.name} {self.shape()}"

    def shape(self) -> str:
        return f"/* shape {self.like.shape} */"

    def within(self, struct: str) -> Array:
        return Array(f"s->{struct}.{self.name}", np.dtype(self.like.dtype))


class _Call(NamedTuple):
    """A step's public function, and its room in the struct."""

    name: str
    struct: str
    x: list[_Leaf]
    y: list[_Leaf]

    def signature(self, owner: str) -> str:
        pointers = [f"const {x.parameter()}" for x in self.x] + [y.parameter() for y in self.y]
        return f"int {owner}_{self.name}(" + ",\n    ".join([f"{owner}_state *s", *pointers]) + ")"

    def members(self) -> list[str]:
        return _block("struct", map(_Leaf.member, [*self.x, *self.y, _CODE]), f" {self.struct};")

    def operands(self, state: list[_Leaf]) -> list[Array]:
        own = f"call.{self.struct}"
        homes = ("now", state), (own, self.x), ("next", state), (own, [*self.y, _CODE])
        return [leaf.within(struct) for struct, leaves in homes for leaf in leaves]

    def body(self) -> list[str]:
        def copy(leaf: _Leaf, inwards: bool) -> str:
            own = leaf.within(f"call.{self.struct}").text
            ends = f"{own}, {leaf.name}" if inwards else f"{leaf.name}, {own}"
            return f"memcpy({ends}, sizeof {own});" if leaf.like.size else f"(void){leaf.name};"

        code = f"s->call.{self.struct}.code[0]"
        return [
            *(copy(x, True) for x in self.x),
            f"{self.struct}(s);",
            f"if ({code}) return (int){code};",
            "s->now = s->next;",
            *(copy(y, False) for y in self.y),
            "return 0;",
        ]


_CODE = _Leaf("code", np.int32(0))


def write_files(
    name: str,
    paths: Sequence[str],
    notes: Sequence[str],
    start: Sequence[np.ndarray],
    steps: Mapping[str, Step],
    messages: Sequence[str],
) -> dict[str, str]:
    """Return the header and the source, for a state whose leaves have those `paths` and `notes`.

    The `messages` are for the codes from 1 on.
    """
    state, storage = _leaves("state", paths, start), Storage()
    calls, functions, work = list[_Call](), [], 1
    for title, (program, x, y) in steps.items():
        inputs = _leaves("x", x, program.inputs[len(state) :])
        outputs = _leaves("y", y, program.outputs[len(state) :])
        calls.append(call := _Call(title, f"step{len(calls)}", inputs, outputs))
        try:
            written = write_step(call.struct, program, call.operands(state), storage)
        except UnsupportedError as error:
            raise ValueError(f"The step {title} can't be written in C, since {error}.") from None
        work = max(work, written.work)
        for part, body in written.bodies.items():
            functions.append(_block(f"static void {part}({name}_state *s)", body))
        functions.append(_block(call.signature(name), call.body()))

    members = textwrap.indent("\n".join(_members(state, notes, calls, storage.work, work)), "    ")
    prototypes = "\n\n".join(f"{call.signature(name)};" for call in calls)
    tables = [_table(symbol, x) for symbol, x in storage.tables.items()]
    definitions = [*tables, *functions, _init(name, state)]
    code = "\n".join([members, *map("\n".join, definitions)])
    needs = _NEEDS_64_BITS if re.search(r"\bdouble\b", code) else []
    blocks = filter(None, [needs, avr.definitions(code), *definitions, _error(name, messages)])
    return {
        f"{name}.h": _HEADER.format(name=name, members=members, steps=prototypes),
        f"{name}.c": _SOURCE.format(name=name, definitions="\n\n".join(map("\n".join, blocks))),
    }


def _leaves(root: str, paths: Sequence[str], likes: Sequence[Any]) -> list[_Leaf]:
    return list(map(_Leaf, names.of_paths(root, paths), likes))


def _members(
    state: list[_Leaf], notes: Sequence[str], calls: list[_Call], types: set[np.dtype], work: int
) -> list[str]:
    noted = zip(state, notes, strict=True)
    leaves = [x.member() + (f" /* {note} */" if note else "") for x, note in noted]
    views = [
        f"{type_name(x)} {x.name}[{-(-work // x.itemsize)}];"
        for x in sorted({np.dtype(np.uint8), *types}, key=str)
    ]
    return [
        "/* Between steps you may read and set `now`. All that follows it is working memory. */",
        *_block("struct", leaves or ["char nothing;"], " now, next;"),
        *_block("union", (line for call in calls for line in call.members()), " call;"),
        *_block("union", views, " work;"),
    ]


def _init(name: str, state: list[_Leaf]) -> list[str]:
    """A skipped branch leaves memory as it is, so all of that gets a value too."""
    lines = ["memset(s, 0, sizeof *s);"]
    for leaf in (x for x in state if any(x.like.tobytes())):
        period = _period(leaf.like)
        loop = f"for (i = 0; i < {leaf.like.size}; i += {period.size})"
        copy = f"memcpy({leaf.within('now').text} + i, first, sizeof first);"
        lines += _block("", [*_table("first", period), "size_t i;", f"{loop} {copy}"])
    return _block(f"void {name}_init({name}_state *s)", lines)


def _period(x: np.ndarray) -> np.ndarray:
    """What an array repeats, as a batch or a `Rewind` does at first. That saves flash."""
    while x.ndim and x[0].tobytes() * len(x) == x.tobytes():
        x = x[0]
    return x


def _error(name: str, messages: Sequence[str]) -> list[str]:
    texts = enumerate(map(names.string, ["No error.", *messages]))
    cases = [f"case {code}: return {text};" for code, text in texts]
    switch = _block("switch (code)", [*cases, 'default: return "No step returns this code.";'])
    return _block(f"const char *{name}_error(int code)", switch)


def _table(name: str, x: np.ndarray) -> list[str]:
    values = textwrap.wrap(", ".join(map(literal, x.flat)), 88, break_on_hyphens=False)
    return _block(f"static const {type_name(x.dtype)} {name}[{x.size}] =", values, ";")


def _block(head: str, lines: Iterable[str], tail: str = "") -> list[str]:
    return [f"{head} {{".lstrip(), *(f"    {line}" for line in lines), f"}}{tail}"]
