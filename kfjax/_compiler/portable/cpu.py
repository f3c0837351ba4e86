"""Tricks for XLA's CPU back end. They lean on behaviour that XLA doesn't promise.

None is used on another platform or in an exported program, and tests hold them equal to the
plain code.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from kfjax._compiler.graph import entries
from kfjax._compiler.graph.aside import aside
from kfjax._compiler.graph.nodes import Node

# Whether XLA keeps barriers until after fusion, and compiles small loops as one kernel by itself.
NEW_RUNTIME = jax.__version_info__ >= (0, 11)

_LIBRARY_CALLS = set("acos acosh asin asinh atan atan2 atanh cbrt cos pow rem sin tan".split())  # noqa: SIM905
_SMALL = 1024  # elements
_LOOP_PARTS = {"scan", "while", "jit", "closed_call", "reduce_window", "dynamic_slice"}
_NOT_IN_ONE_KERNEL = {"gather", "scatter", "scatter-add", "dot_general", "cumsum"}


def is_library_call(node: Node) -> bool:
    """A call into the C library would keep LLVM from vectorizing the kernel around it."""
    return node.varies and node.detail[0].name in _LIBRARY_CALLS


def is_worth_fusing(group: list[Node], results: list[Node]) -> bool:
    """Left alone, XLA makes a kernel for each result that recomputes all that it depends on."""
    return len(group) > 2 * len(results) > 2 and _fusing_works()


def fuse(
    function: Callable[[Sequence[Array]], list[Array]], args: Sequence[Array], dtypes: Sequence[Any]
) -> list[Array]:
    """Compute all results of an elementwise function of arrays and scalars in one kernel.

    The CPU back end has one operation with many results and a body of the caller's choice: a
    variadic `reduce_window`. With windows of one element it calls that body once per element.
    Each of its places has one dtype, and holds an array, an initial scalar and a result.
    """
    shape = max((x.shape for x in args), key=len)
    if not shape:  # XLA would drop the body of a reduction without axes.
        return [x.reshape(()) for x in fuse(function, [lax.reshape(x, (1,)) for x in args], dtypes)]

    def seat(dtypes: Iterable[Any]) -> list[tuple[Any, int]]:
        counters: dict[Any, Any] = collections.defaultdict(itertools.count)
        return [(np.dtype(dtype), next(counters[np.dtype(dtype)])) for dtype in dtypes]

    arrays, scalars = [x for x in args if x.shape], [x for x in args if not x.shape]
    elements = dict(zip(seat(x.dtype for x in arrays), arrays))
    initial = dict(zip(seat(x.dtype for x in scalars), scalars))
    results = seat(dtypes)
    places = list(dict.fromkeys([*elements, *initial, *results]))
    spare = {dtype: lax.full(shape, 0, dtype) for dtype, _ in places} | {x.dtype: x for x in arrays}

    # JAX keeps the body in a cache, so it may close over places but not over arrays.
    taken = iter(initial), iter(elements)
    sources = [(x.ndim > 0, next(taken[x.ndim > 0])) for x in args]

    def body(*both: Sequence[Array]) -> tuple[Array, ...]:
        given = [dict(zip(places, values)) for values in both]
        computed = function([given[side][place] for side, place in sources])
        return tuple((given[0] | dict(zip(results, computed))).values())

    operands = tuple(elements.get(p, spare[p[0]]) for p in places)
    starts = tuple(initial.get(p, np.zeros((), p[0])) for p in places)
    window = (1,) * len(shape)
    outputs = dict(zip(places, lax.reduce_window(operands, starts, body, window, window, "VALID")))
    return [outputs[place] for place in results]


def store(x: Array) -> Array:
    """x, written to memory once, so that the kernels that read it don't recompute it."""
    if NEW_RUNTIME:
        return lax.optimization_barrier(x)
    plain = x.size > 0 and isinstance(x.dtype, np.dtype)
    return fuse(list, [x, x], [x.dtype])[0] if plain and _fusing_works() else x


@functools.cache
def _fusing_works() -> bool:
    """XLA may assume that the body is an associative reduction. Try it once, before trusting it."""

    def both(a: Array, b: Array) -> list[list[Array]]:
        return [
            fuse(lambda x: [x[0] * x[1], x[0] - x[1] + x[2]], args, [a.dtype] * 2)
            for args in ([a, b, b[1]], [a[0], b[0], b[1]])
        ]

    a, b = np.array([[2, 3, 4], [5, 7, 9]], np.float32)
    try:
        cpu = jax.local_devices(backend="cpu")[0]
        lanes, single = aside(lambda: jax.device_get(jax.jit(both)(*jax.device_put((a, b), cpu))))
        return np.array_equal(lanes, [a * b, a - b + 7]) and np.array_equal(single, [10, 4])
    except jax.errors.JaxRuntimeError:
        return False


def in_one_kernel(function: Callable[[Any], list[Array]], arg: Any) -> list[Array]:
    """Run a loop as one compiled kernel, so that no operation is dispatched in each step."""
    if NEW_RUNTIME:
        return function(arg)
    traced = jax.make_jaxpr(function)(arg)
    operands = traced.consts, jax.tree.leaves(arg)

    def run(consts: list[Array], args: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, consts, *args)

    if not _fits_one_kernel(traced.jaxpr):
        return run(*operands)

    # XLA aborts on a parameter that the kernel has lost its use for. So each is a result as well,
    # and none looks like a constant, which XLA would copy into the kernel.
    kernel = jax.jit(lambda *operands: (run(*operands), lax.optimization_barrier(operands)))
    zero = (lax.iota(np.int32, 2) >> 31).max()

    def disguise(x: Array) -> Array:
        if x.size > _SMALL:
            return x
        return x ^ zero.astype(bool) if x.dtype == np.bool_ else x - zero.astype(x.dtype)

    results = kernel(*jax.tree.map(disguise, operands))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]


def is_integer_cumsum(call: Node) -> bool:
    """Whether `cumsum` can stand in for this call, which takes one vector for all members."""
    eqn, x = call.detail, call.args[0] if call.args else call
    forward = eqn.primitive is lax.cumsum_p and not eqn.params["reverse"]
    return forward and not x.varies and x.dtype.kind in "iu" and x.shape[1:] == () < x.shape


def cumsum(x: Array) -> list[Array]:
    """One addition for each integer, where XLA makes sixteen."""

    def add(total: Any, term: Any) -> tuple[Any, Any]:
        return total + term, total + term

    return in_one_kernel(lambda x: [lax.scan(add, np.zeros((), x.dtype), x, unroll=4)[1]], x)


def _fits_one_kernel(jaxpr: Any) -> bool:
    """Such a kernel can't call a library, and XLA hands it large arrays and many primitives."""
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        if name not in _LOOP_PARTS:
            large = any(var.aval.size > _SMALL for var in (*eqn.invars, *eqn.outvars))
            if large or name in _NOT_IN_ONE_KERNEL or not entries.supports(eqn):
                return False
        if not all(map(_fits_one_kernel, jaxprs_in_params(eqn.params))):
            return False
    return True
