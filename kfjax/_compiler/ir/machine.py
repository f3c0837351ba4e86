"""From IR to machine code in this process, by llvmlite."""

import ctypes
import ctypes.util
import functools
import hashlib
import sys
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from kfjax._compiler.ir import llvm, threads
from kfjax._compiler.ir.llvm import C_PREFIX, Definition, Module
from kfjax._compiler.ir.values import Value, vector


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
    import llvmlite.binding as library

    library.initialize_all_targets()
    library.initialize_all_asmprinters()
    return library


def versions() -> tuple[Any, ...]:
    """Those of llvmlite and of its LLVM."""
    return binding().llvm_version_info, sys.modules["llvmlite"].__version__


@functools.cache
def host() -> Processor:
    library = binding()
    return Processor(
        library.get_process_triple(),
        library.get_host_cpu_name(),
        library.get_host_cpu_features().flatten(),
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
    return C_PREFIX + name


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


def module(definitions: Iterable[Definition], processor: Processor) -> Module:
    return llvm.module(definitions, processor.vector_bytes)


def parse(text: str, processor: Processor, context: Any = None) -> tuple[Any, Any]:
    """LLVM's module and target machine. Only modules of one `context` can be linked."""
    library = binding()
    machine = library.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=2, jit=True
    )
    module = library.parse_assembly(text, context or library.create_context())
    module.triple, module.data_layout = processor.triple, str(machine.target_data)
    module.verify()  # Generating code for a faulty module would abort the process.
    return module, machine


def assembly(source: Module, processor: Processor) -> str:
    """The module's machine code as text, for any processor."""
    module, machine = parse(source.text, processor)
    return str(machine.emit_assembly(module))


def name_of(source: Module, processor: Processor) -> str:
    """128 bits that tell a module's machine code from any other."""
    return hashlib.sha256(f"{processor}{source.text}".encode()).hexdigest()[:32]


class ObjectCode(NamedTuple):
    """A compiled module, which any process can link.

    Attributes:
        calls: The functions of the C library that it needs.
    """

    files: list[bytes]
    calls: list[str]


def compile_module(source: Module, processor: Processor) -> ObjectCode:
    def emit(share: str) -> bytes:
        return threads.emit_object(binding(), *parse(share, processor))

    own, *others = threads.shares(source, processor.vector_bytes)
    with ThreadPoolExecutor(len(others) + 1) as pool:
        later = pool.map(emit, others)
        return ObjectCode([emit(own), *later], source.c_functions)


class Linked:
    """Machine code that can be called for as long as this object lives.

    Args:
        symbols: The addresses of the functions that it calls in other modules.
    """

    def __init__(
        self, code: ObjectCode, processor: Processor, symbols: Mapping[str, int] = {}
    ) -> None:
        library = binding()
        for name in code.calls:
            library.add_symbol(C_PREFIX + name, _c_address(name))
        for name, address in symbols.items():
            library.add_symbol(name, address)
        # The IR, and a target machine that has compiled it, take far more memory than the code.
        module, machine = parse("", processor)
        self._engine = library.create_mcjit_compiler(module, machine)
        self._engine.remove_module(module)
        for file in code.files:
            self._engine.add_object_file(library.ObjectFileRef.from_data(file))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_global_value_address(name))


def load(source: Module, processor: Processor, name: str, *parameters: Any) -> Any:
    """A module's function without a result, for Python to call. It keeps its code alive."""
    linked = Linked(compile_module(source, processor), processor)
    function: Any = ctypes.CFUNCTYPE(None, *parameters)(linked.address(name))
    function.linked = linked
    return function
