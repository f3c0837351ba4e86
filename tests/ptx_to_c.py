"""Runs a kernel's real PTX on the CPU: as C, under the address and undefined-behaviour sanitizers.

That tests LLVM's NVPTX back end and libdevice too, which emulating the IR leaves out. Every
register is 64 raw bits, and each instruction reads and writes them as its type says. An
instruction without a rule is an error, and so is an access that a GPU would find misaligned.
"""

import contextlib
import functools
import os
import re
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from built_c import COMPILER, SANITIZED

from kfjax._compiler import backends
from kfjax._compiler.targets.gpu import emulation, ptx, trial

RUNTIME = Path(__file__).with_name("ptx_runtime.c")
TYPE = re.compile(r"pred|[bsuf](8|16|32|64)")
TOKEN = re.compile(
    r"""\s*(?: (?P<brace>[{}]) | (?P<label>[$\w]+): | \.(?:version|target|address_size)\ .*
    | (?P<head>(?:\.visible\ )?\.(?:entry|func)\b[^{;]*) | (?P<statement>[^;]*); )""",
    re.VERBOSE,
)
PARAMETER = re.compile(r"\.param[^,()]*?([\w$]+)(?:\[\d+\])?\s*(?=[,)])")
ORDERS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
ROUNDINGS = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}

# For each instruction, C for its result. a, b and c are the operands, and N the bits of the type.
# Integers are widened to 128 bits, so that nothing overflows before the result is cut to size.
INTEGER = {
    **{"add": "a + b", "sub": "a - b", "neg": "-a", "abs": "a < 0 ? -a : a", "mov": "a"},
    **{"and": "a & b", "or": "a | b", "xor": "a ^ b", "not": "~a"},
    **{"div": "b ? a / b : -1", "rem": "b ? a % b : a"},
    **{"min": "a < b ? a : b", "max": "a > b ? a : b"},
    **dict.fromkeys(["mul.lo", "mul.wide"], "(unsigned __int128)a * b"),
    **dict.fromkeys(["mad.lo", "mad.wide"], "(unsigned __int128)a * b + c"),
    "mul.hi": "(unsigned __int128)a * b >> N",
    "mad.hi": "((unsigned __int128)a * b >> N) + c",
    "shl": "b < N ? (unsigned __int128)a << b : 0",
    "shr": "a >> (b < N ? b : N)",
    "shf.l.wrap": "(b << 32 | a) << (c & 31) >> 32",
    "shf.r.wrap": "(b << 32 | a) >> (c & 31)",
    "bfe": "bit_field(a, b & 255, c & 255, SIGNED)",
    "bfi": "insert_bits(a, b, c & 255, d & 255)",
    "prmt": "permute(b << 32 | a, c)",
    "clz": "a ? __builtin_clzll(a) + N - 64 : N",
    "popc": "__builtin_popcountll(a)",
    "selp": "c ? a : b",
    "cvta": "a",
}
FLOAT = {
    **{"add": "a + b", "sub": "a - b", "mul": "a * b", "div": "a / b", "neg": "-a", "mov": "a"},
    **{"abs": "fabs(a)", "sqrt": "sqrt(a)", "rcp": "1 / a", "rsqrt": "1 / sqrt(a)"},
    **{"min": "fmin(a, b)", "max": "fmax(a, b)", "copysign": "copysign(b, a)"},
    **{"min.NaN": "a != a || a < b ? a : b", "max.NaN": "a != a || a > b ? a : b"},
    **{"ex2": "exp2(a)", "lg2": "log2(a)", "fma": "fma(a, b, c)", "selp": "c ? a : b"},
    **{f"fma.{mode}": f"DIRECTED({mode}, fma(a, b, c))" for mode in ("rz", "rm", "rp")},
    **{f"add.{mode}": f"DIRECTED({mode}, a + b)" for mode in ("rz", "rm", "rp")},
}
# These say where memory is, or how well to round. The translation rounds correctly.
IGNORED = {"global", "local", "nc", "to", "uni", "rn", "approx", "full"}
# The operands, by their positions, that are not of the instruction's own type.
OTHER_TYPES = {"selp": {2: "pred"}, "shl": {1: "u32"}, "shr": {1: "u32"}}
OTHER_TYPES |= {"bfe": {1: "u32", 2: "u32"}, "bfi": {2: "u32", 3: "u32"}}


def translate(text):
    """The C for a module. Its kernel is called through `run_thread`."""
    lines, position, text = [], 0, re.sub(r"//.*", "", text).rstrip()
    while position < len(text):
        token = TOKEN.match(text, position)
        position = token.end()
        if token["brace"]:
            lines.append(token["brace"])
        elif token["label"]:
            lines.append(f"{token['label']}:;")
        elif token["head"]:
            lines.append(_head(token["head"]))
        elif token["statement"] is not None:
            lines.append(_statement(token["statement"].strip()) + ";")
    (head,) = re.findall(r"\.entry [^{]*", text)
    pointers = ", ".join(f"(char *)&arrays[{k}]" for k in range(len(PARAMETER.findall(head))))
    call = f"void run_thread(void **arrays) {{ kernel({pointers}); }}"
    return "\n".join([f'#include "{RUNTIME}"', *lines, call])


def _head(text):
    """Each parameter, and the result too, is a pointer to its bytes."""
    name = "kernel" if ".entry" in text else re.search(r"\.func\s*(?:\(.*?\))?\s*(\w+)", text)[1]
    return f"static void {name}({', '.join(f'char *{x}' for x in PARAMETER.findall(text))})"


def _statement(text):
    if not text or text.startswith(".pragma"):
        return ""
    if text.startswith("."):
        return _declaration(text)
    if guarded := re.match(r"@(!?)(\S+)\s+(.*)", text, re.S):
        return f"if ({guarded[1]}{_read('pred', guarded[2])}) {{ {_statement(guarded[3])}; }}"
    opcode, *rest = text.split(maxsplit=1)
    operands = re.findall(r"\{[^}]*\}|[^,\s]+", "".join(rest))
    name, *words = opcode.split(".")
    types = [x for x in words if TYPE.fullmatch(x)]
    words = [x for x in words if x not in types and x not in IGNORED]
    if name == "ret":
        return "return"
    if name == "bra":
        return f"goto {operands[0]}"
    if name == "call":
        result, function, *args = re.findall(r"\w+", rest[0])
        return f"{function}({', '.join([result, *args])})"
    if name in ("ld", "st"):
        return "COUNT(); " + _access(name, types[0], *operands)
    if any(x.startswith("{") for x in operands):
        return _packing(types[0], *operands)
    return "COUNT(); " + _arithmetic(name, words, types, *operands)


def _declaration(text):
    if registers := re.fullmatch(r"\.reg\s+\.\w+\s+(.*)", text, re.S):
        names = []
        for name, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", registers[1]):
            names += [f"{name}{k}" for k in range(int(count))] if count else [name]
        return "uint64_t " + ", ".join(f"{_name(x)} = GARBAGE" for x in names)
    pattern = r"\.(\w+)\s+(?:\.align (\d+) )?\.[bu](\d+)\s+([\w$]+)(?:\[(\d+)\])?( = .*)?"
    space, alignment, bits, name, count, values = re.fullmatch(pattern, text, re.S).groups()
    size, kind = int(bits) // 8 * int(count or 1), "static" if space == "global" else ""
    assert bits == "8" or not values
    return f"{kind} _Alignas({alignment or 8}) char {name}[{size}]{values or ''}"


def _name(register):
    return register.replace("%", "$").replace(".", "_")


def _raw(operand):
    """The bits of a register or a constant, or the address of a variable."""
    if re.fullmatch(r"0[fdFD][0-9A-Fa-f]{8,16}", operand):
        return f"0x{operand[2:]}ull"
    is_number = re.fullmatch(r"-?(0x)?[0-9A-Fa-f]+", operand) and not operand[0].isalpha()
    return f"{operand}ull" if is_number else f"(uint64_t){_name(operand)}"


def _read(kind, operand):
    return f"as_{kind}({_raw(operand)})"


def _bits(kind):
    return 1 if kind == "pred" else int(kind[1:])


def _access(name, kind, first, second):
    place, values = (second, first) if name == "ld" else (first, second)
    base, _, offset = place.strip("[]").partition("+")
    values, size = re.findall(r"[^{},\s]+", values), _bits(kind) // 8
    lines = [f"char *p = {name}({_raw(base)} + {offset or 0}, {size * len(values)})"]
    for k, x in enumerate(values):
        element = f"((uint{8 * size}_t *)p)[{k}]"
        if name == "st":
            lines.append(f"{element} = {_raw(x)}")
        elif x != "_":
            lines.append(f"{_name(x)} = {f'as_{kind}' if kind[0] == 's' else ''}({element})")
    return f"{{ {'; '.join(lines)}; }}"


def _packing(kind, target, source):
    """A move between one register and several narrower ones."""
    parts = re.findall(r"[^{},\s]+", target if target.startswith("{") else source)
    bits = _bits(kind) // len(parts)
    if source.startswith("{"):
        shifted = (f"(uint64_t){_read(f'u{bits}', x)} << {k * bits}" for k, x in enumerate(parts))
        return f"{_name(target)} = {' | '.join(shifted)}"
    moves = (f"{_name(x)} = {_raw(source)} >> {k * bits}" for k, x in enumerate(parts) if x != "_")
    return "; ".join(moves)


def _arithmetic(name, words, types, target, *sources):
    result, kind = types[0], types[-1]
    flushes, carries, saturates = (x in words for x in ("ftz", "cc", "sat"))
    words = [x for x in words if x not in ("ftz", "cc", "sat")]
    kinds = [OTHER_TYPES.get(name, {}).get(k, kind) for k in range(len(sources))]
    if name == "setp":
        result, value = "pred", _comparison(kind, *words)
    elif name == "cvt":
        value = _conversion(result, kind, *words)
    elif name in ("addc", "subc", "madc") or carries:
        value = _with_carry(name, words, carries)
    else:
        value = (FLOAT if kind[0] == "f" else INTEGER)[".".join([name, *words])]
    if "wide" in words:
        result = f"{kind[0]}{2 * _bits(kind)}"
        kinds[2:] = [result] * len(kinds[2:])

    def flushed(kind, value):
        return f"FLUSHED({value})" if flushes and kind[0] == "f" else value

    lines = [f"enum {{ N = {_bits(kind)}, SIGNED = {int(kind[0] == 's')} }}"]
    for letter, own, source in zip("abcd", kinds, sources):
        c_type = {"f32": "float", "f64": "double"}.get(own, "__int128")
        lines.append(f"{c_type} {letter} = {flushed(own, _read(own, source))}")
    value = f"fmin(fmax({value}, 0), 1)" if saturates else value
    lines.append(f"{_name(target)} = of_{result}({flushed(result, value)})")
    return f"{{ {'; '.join(lines)}; }}"


def _comparison(kind, test):
    if test in ("num", "nan"):
        return f"{'!' if test == 'num' else ''}isunordered(a, b)"
    if kind[0] != "f":
        return f"a {ORDERS[test]} b"
    ordered = f"!isunordered(a, b) && a {ORDERS[test[:2]]} b"
    return f"isunordered(a, b) || ({ordered})" if test[2:] == "u" else ordered


def _conversion(new, old, rounding=None):
    value = f"{ROUNDINGS[rounding]}(a)" if rounding else "a"
    if old[0] != "f" or new[0] == "f":
        return value
    return f"saturated({value}, {_bits(new)}, {int(new[0] == 's')})"


def _with_carry(name, words, sets):
    """A step of arithmetic on several words."""
    first, second = "a", "b"
    if name.startswith("mad"):
        first, second = f"(unsigned __int128)a * b {'>> N' if words == ['hi'] else ''}", "c"
    reads, negative = name.endswith("c"), name.startswith("sub")
    return f"with_carry({first}, {second}, N, {int(negative)}, {int(reads)}, {int(sets)})"


def execute(program, threads, blocks, args, sizes):
    """The bytes of each result, and the instructions that all threads ran."""
    header = np.int64([blocks, threads, len(args), len(sizes), *(x.nbytes for x in args), *sizes])
    given = b"".join(x.tobytes() for x in [header, *args])
    done = subprocess.run([program], input=given, capture_output=True, timeout=300)
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()[:3000]
    *results, count = np.split(np.frombuffer(done.stdout, np.uint8), np.cumsum(sizes))
    return [x.copy() for x in results], int(count.copy().view(np.int64)[0])


class Device:
    """Stands in for a GPU while it is entered: kernels that kfjax would emulate run here.

    Attributes:
        launches: For each one so far, the kernel's name, its blocks, and the instructions run.
    """

    def __init__(self, flags=("-O0", *SANITIZED)):
        self.flags, self.launches = flags, []
        self.load = functools.cache(self._load)

    def _load(self, kernel):
        folder = tempfile.TemporaryDirectory()
        source, program = Path(folder.name, "kernel.c"), Path(folder.name, "kernel")
        source.write_text(translate(ptx.assembly(kernel)))
        options = "-w", "-ffp-contract=off", "-frounding-math", "-fno-strict-aliasing", *self.flags
        subprocess.run([COMPILER, *options, source, "-o", program, "-lm"], check=True)

        def run(*given, _alive=folder):
            results, count = execute(program, kernel.threads, *given)
            self.launches.append((kernel.name, given[0], count))
            return results

        return emulation.on_the_host(run)

    @contextlib.contextmanager
    def entered(self):
        own = backends._KERNELS["emulate"]._replace(load=self.load)
        with (
            mock.patch.dict(backends._KERNELS, emulate=own),
            mock.patch.object(trial, "passes", return_value=True),  # A test of its own runs that.
            mock.patch.dict(os.environ, KFJAX_GPU_KERNELS="emulate"),
        ):
            yield self
