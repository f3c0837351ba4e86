"""Runs a kernel on the CPU, with a loop for its blocks and one for their threads. It is a check.

No thread waits for another, so that is one of the orders in which a GPU may run them.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from kfjax._compiler.ir import machine
from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX, POINTER
from kfjax._compiler.ir.llvm import Definition, Module, define
from kfjax._compiler.ir.values import Value
from kfjax._compiler.targets.cpu import runtime
from kfjax._compiler.targets.gpu import ptx
from kfjax._compiler.targets.gpu.kernel import THREAD, Kernel, Launch

_GUARD = 4096  # bytes on each side of a result
UNWRITTEN = 0xFF  # As a float, it is NaN.


@functools.lru_cache(64)
def load(kernel: Kernel) -> Launch:
    host = machine.host()
    source = machine.module([*kernel.functions, _entry(kernel)], host)
    module, target = machine.parse(source.text, host)
    ptx.optimize(module, target, kernel.name)
    pointers = [ctypes.c_void_p] * kernel.pointers
    optimized = Module(str(module), source.c_functions)
    function = machine.load(optimized, host, kernel.name, ctypes.c_int64, *pointers)

    def execute(blocks: int, args: list[np.ndarray], sizes: list[int]) -> list[np.ndarray]:
        rooms = [np.full(size + 2 * _GUARD, UNWRITTEN, np.uint8) for size in sizes]
        results = [room[_GUARD:-_GUARD] for room in rooms]
        function(blocks, *(x.ctypes.data for x in args + results))
        if any((np.r_[x[:_GUARD], x[-_GUARD:]] != UNWRITTEN).any() for x in rooms):
            raise RuntimeError(f"{kernel.name} wrote outside its results.")
        return results

    return on_the_host(execute)


def on_the_host(execute: Callable[[int, list[np.ndarray], list[int]], list[np.ndarray]]) -> Launch:
    """`execute` maps the blocks, the arguments and the results' sizes to the results' bytes."""

    def launch(blocks: int, args: Sequence[Array], types: Sequence[Any]) -> Sequence[Array]:
        packed = [jax.eval_shape(_in_halves, own) for own in types]

        def run(*args: Any) -> list[np.ndarray]:
            sizes = [x.size * x.dtype.itemsize for x in types]
            results = execute(blocks, [np.ascontiguousarray(x) for x in args], sizes)
            return [x.view(own.dtype).reshape(own.shape) for x, own in zip(results, packed)]

        results = jax.pure_callback(run, packed, *map(_in_halves, args))
        return [
            x if x.dtype == own.dtype else lax.bitcast_convert_type(x, own.dtype)
            for x, own in zip(results, types)
        ]

    return launch


def _in_halves(x: Array) -> Array:
    """The callback may run on a thread for which JAX would round 64 bits to 32."""
    return lax.bitcast_convert_type(x, np.uint32) if x.dtype.itemsize == 8 else x


def _entry(kernel: Kernel) -> Definition:
    code = Code(kernel.name, (INDEX, 1), *[(POINTER, 1)] * kernel.pointers)
    blocks, *pointers = code.parameters

    def block(number: Value) -> None:
        code.count(kernel.threads, lambda thread: code.call(THREAD, number, thread, *pointers))

    with runtime.denormals(machine.host(), code.allocate(8), flushed=False):
        code.count(blocks, block)
    return define(code, attributes="noalias")
