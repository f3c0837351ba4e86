"""From IR to machine code in this process, by llvmlite."""

import ctypes
import ctypes.util
import functools
import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from kfjax._compiler.native.code.ir import Value, vector

_PREFIX = "kfjax.c."  # llvmlite has one table of symbols, which other packages use too.
_engines: list[Any] = []  # They own the code, which any executable may still call.


class Processor(NamedTuple):
    """What to generate code for, in LLVM's names."""

    triple: str
    name: str
    features: str

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512vl" in features else 32 if "+avx" in features else 16

    @property
    def registers(self) -> int:
        """The number of vector registers."""
        return 16 if self.is_x86 and self.vector_bytes < 64 else 32


@functools.cache
def binding() -> Any:
    """llvmlite, imported on first use, so that a broken one costs only the native back end."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def host() -> Processor:
    llvm = binding()
    return Processor(
        llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    )


def library_call(name: str, *args: Value) -> Value:
    """A function of the C library, such as "sinf", on each lane of values of one type."""
    code = args[0].code
    first, *rest = code.alike(*args)
    return vector(
        [
            code.call(c_name(name), *(x.lane(k) for x in (first, *rest)), result=first.dtype)
            for k in range(first.width)
        ]
    )


def c_name(name: str) -> str:
    """What the IR calls a function of the C library."""
    return _PREFIX + name


def c_functions(text: str) -> set[str]:
    """Those that a module calls."""
    return set(re.findall(rf"@{re.escape(_PREFIX)}(\w+)", text))


@functools.cache
def _c_address(name: str) -> int:
    if sys.platform == "win32":
        libraries = [ctypes.CDLL("ucrtbase"), ctypes.CDLL("kernel32")]
        name = {"sched_yield": "SwitchToThread"}.get(name, name)
    else:
        libraries = [ctypes.CDLL(None)]
        if not hasattr(libraries[0], name):
            libraries.append(ctypes.CDLL(ctypes.util.find_library("m")))
    for library in libraries:
        if hasattr(library, name):
            return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0
    raise OSError(f"the C library has no {name}")


def module_text(functions: Iterable[str], processor: Processor) -> str:
    """The definitions, with declarations of all else that they call."""
    text = "\n".join(functions)
    defined = set(re.findall(r"^define .*? @([\w.]+)\(", text, re.MULTILINE))
    declarations = {
        name: f"declare {kind} @{name}({re.sub(r' [^ ,]+(?=,|$)', '', args)})"
        for kind, name, args in re.findall(r"call ([^@\n]+) @(kfjax\.[\w.]+)\((.*)\)", text)
        if name not in defined
    }
    bits = 8 * processor.vector_bytes
    widths = f'"prefer-vector-width"="{bits}" "min-legal-vector-width"="{bits}"'
    return "\n".join([text, *declarations.values(), f"attributes #0 = {{ nounwind {widths} }}"])


def parse(text: str, processor: Processor, context: Any = None) -> tuple[Any, Any]:
    """LLVM's module and target machine. Only modules of one `context` can be linked."""
    llvm = binding()
    machine = llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=2, jit=True
    )
    module = llvm.parse_assembly(text, context or llvm.create_context())
    module.triple, module.data_layout = processor.triple, str(machine.target_data)
    module.verify()  # Generating code for a faulty module would abort the process.
    return module, machine


def assembly(text: str, processor: Processor) -> str:
    """The module's machine code as text, for any processor."""
    module, machine = parse(text, processor)
    return str(machine.emit_assembly(module))


def load(
    text: str, processor: Processor, names: Iterable[str], symbols: Mapping[str, int] = {}
) -> list[int]:  # noqa: B006
    """Compile a module for good, and return the addresses of the named functions.

    `symbols` has the addresses of the functions that it calls in other modules.
    """
    llvm = binding()
    for name in c_functions(text):
        llvm.add_symbol(_PREFIX + name, _c_address(name))
    for name, address in symbols.items():
        llvm.add_symbol(name, address)
    module, machine = parse(text, processor)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    addresses = [engine.get_function_address(name) for name in names]
    engine.remove_module(module)  # The IR takes far more memory than its code.
    _engines.append(engine)
    return addresses
