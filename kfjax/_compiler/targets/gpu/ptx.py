"""From a kernel to PTX, and the call that makes XLA launch it."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from kfjax._compiler.ir import machine
from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX, POINTER
from kfjax._compiler.ir.llvm import Definition, define
from kfjax._compiler.targets.gpu import libdevice
from kfjax._compiler.targets.gpu.kernel import THREAD, Kernel, Launch
from kfjax._compiler.targets.gpu.layout import PROCESSOR

# Internal to XLA. The kernel gets a pointer to each argument, and then to each result.
TARGET = "__gpu$xla.gpu.ptx"


def load(kernel: Kernel) -> Launch:
    quoted = assembly(kernel).translate({ord(x): f"\\{ord(x):02X}" for x in '\\"\n\t'})

    def launch(blocks: int, args: Sequence[Array], types: Sequence[Any]) -> Sequence[Array]:
        config = (
            f'{{name = "{_symbol(kernel)}", kernel_type = "ptx", kernel_data = "{quoted}", '
            f"grid_x = {blocks}, grid_y = 1, grid_z = 1, "
            f"block_x = {kernel.threads}, block_y = 1, block_z = 1, shared_mem_bytes = 0}}"
        )
        call = jax.ffi.ffi_call(
            TARGET, types, custom_call_api_version=2, legacy_backend_config=config
        )
        return call(*args)

    return launch


@functools.lru_cache(64)
def assembly(kernel: Kernel) -> str:
    source = machine.module([*kernel.functions, _entry(kernel)], PROCESSOR)
    context = machine.binding().create_context()
    module, target = machine.parse(source.text, PROCESSOR, context)
    if source.c_functions:
        libdevice.link(module, context, source.c_functions)
    optimize(module, target, _symbol(kernel))
    return str(target.emit_assembly(module))


def optimize(module: Any, target: Any, entry: str) -> None:
    """Make the module one function, so that scalars pass from part to part in registers."""
    llvm = machine.binding()
    for function in module.functions:
        if not function.is_declaration and function.name != entry:
            function.linkage = "internal"
            if not any(b"noinline" in each for each in function.attributes):
                function.add_function_attribute("alwaysinline")
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    builder = llvm.create_pass_builder(target, options)
    builder.getModulePassManager().run(module, builder)


def _symbol(kernel: Kernel) -> str:
    """One executable may hold several kernels, which XLA and profilers tell apart by name."""
    text = "".join(x.text for x in kernel.functions)
    return f"{kernel.name}_{hashlib.sha256(text.encode()).hexdigest()[:16]}"


def _entry(kernel: Kernel) -> Definition:
    code = Code(_symbol(kernel), *[(POINTER, 1)] * kernel.pointers)
    block, thread = (
        code.call(f"llvm.nvvm.read.ptx.sreg.{name}.x", result="u4").astype(INDEX)
        for name in ("ctaid", "tid")
    )
    code.call(THREAD, block, thread, *code.parameters)
    # XLA aligns every buffer so, which lets a thread read or write four floats at once.
    return define(code, attributes="noalias align 16", convention="ptx_kernel")
