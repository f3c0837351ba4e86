"""A cache of compiled code for calls with users' functions, keyed by what their trace computes.

Large constants are arguments of the code, as are arrays outside any batch element's program, such
as data. Other small constants are written into the code, where zeros and ones save arithmetic. If a
later call brings other values, the code is compiled again with the changed constants as arguments
too. The cache holds executables, which keep no jaxpr and so no function alive.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.backend import register_backend_cache
from jax.extend.core import ClosedJaxpr
from jax.interpreters import partial_eval

from kfjax._calls.lifting import lift, unliftable
from kfjax._compiler.collector import collector_paused
from kfjax._compiler.fingerprint import (
    Constant,
    Fingerprints,
    UnknownParameterError,
    is_small_constant,
)
from kfjax._compiler.primitive import members_p
from kfjax._compiler.promotion import standard_promotion

_STRUCTURES = 128
_VARIANTS = 4  # the most executables that are kept for one jaxpr structure
_REPORTING = {"jax_log_compiles", "jax_explain_cache_misses", "jax_logging_level"}

_lock = threading.Lock()


class _Variant(NamedTuple):
    """An executable for one jaxpr, with the values of some of its small constants compiled in.

    A constant is small if `is_small_constant` holds. Larger ones are always arguments.

    Attributes:
        written: The bytes of the small constants at the time of compilation, concatenated.
        kept: A mask of the bytes of `written` that are compiled into the executable.
        lifted: The indices, among all the jaxpr's constants, of the small ones that the executable
            takes as arguments.
    """

    executable: Any
    written: np.ndarray
    kept: np.ndarray
    lifted: list[int]

    def serves(self, data: np.ndarray) -> bool:
        """Return whether the executable is valid for the current values of the jaxpr's constants.

        `data` has the concatenated bytes of the small constants. It must equal `self.written`,
        their bytes at compilation, wherever the mask `self.kept` marks a byte as compiled in.
        """
        return not ((data != self.written) & self.kept).any()


def call_compiled(function: Callable[..., Any], *args: Any) -> Any:
    """Return `jax.jit(function)(*args)`, compiling only if the trace is new.

    The function is traced at every call. Use it only outside JAX transformations.
    """
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    with collector_paused():
        # The structure may hold users' functions, which must not become keys of JAX's caches.
        traced, shapes = jax.make_jaxpr(
            lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
        )(*leaves)
        live, _ = partial_eval.dce_jaxpr(traced.jaxpr, True, instantiate=True)
        run = _prepare(ClosedJaxpr(live, traced.consts), leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), run())


@standard_promotion
def _prepare(closed: ClosedJaxpr, args: list[Any]) -> Callable[[], list[Array]]:
    """Return a function without arguments that evaluates the jaxpr `closed` on `args`.

    It runs a cached executable, which is compiled now if none fits. A jaxpr that can't be cached
    gets a fresh `jit` instead.
    """
    prints = Fingerprints()
    try:
        structure, constants = prints.of(closed)
    except UnknownParameterError:
        return _uncached(closed, args)
    if not all(map(_is_array, constants)):
        return _uncached(closed, args)

    small = {i: _copy(each) for i, each in enumerate(constants) if is_small_constant(each.value)}
    large = {i: _operand(each.value, args) for i, each in enumerate(constants) if i not in small}
    pinned = unliftable(constants)
    if pinned & large.keys():
        return _uncached(closed, args)
    fixed = b"".join(small.pop(i).tobytes() for i in sorted(pinned))
    placements = tuple(map(_placement, [*args, *large.values()]))
    variants = _variants((structure, fixed, tuple(large), placements, _settings()))

    data = np.frombuffer(b"".join(x.tobytes() for x in small.values()), np.uint8)
    known = tuple(variants)
    variant = next((each for each in known if each.serves(data)), None)
    if variant is None:
        if known:
            masks = _kept_entries(small, known[-1])
        else:
            masks = {i: np.full(x.shape, _stays(constants[i])) for i, x in small.items()}
        lifted = [i for i, mask in masks.items() if not mask.all()]
        chosen = dict.fromkeys(large, np.zeros((), bool)) | {i: masks[i] for i in lifted}
        code = lift(prints, closed, [chosen.get(i) for i in range(len(constants))])

        def call(args: list[Array], given: dict[int, Array]) -> list[Array]:
            return jax.core.eval_jaxpr(code.jaxpr, code.consts, *jax.tree.leaves(given), *args)

        executable = jax.jit(call).lower(args, large | {i: small[i] for i in lifted}).compile()
        kept = b"".join(masks[i].repeat(x.itemsize).tobytes() for i, x in small.items())
        variant = _Variant(executable, data, np.frombuffer(kept, bool), lifted)
        with _lock:
            variants[_VARIANTS - 1 :] = [variant]
    return functools.partial(
        variant.executable, args, large | {i: small[i] for i in variant.lifted}
    )


def _uncached(closed: ClosedJaxpr, args: list[Any]) -> Callable[[], list[Array]]:
    call = jax.jit(lambda args: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *args))
    return standard_promotion(lambda: call(args))


@functools.lru_cache(_STRUCTURES)
def _variants(_: Hashable) -> list[_Variant]:
    """Return the cache's mutable list of executables for a key, which is empty for a new key.

    The caller fills it, and puts those with the most constant values compiled in first.
    """
    return []


register_backend_cache(_variants, "kfjax's compiled calls")


def _stays(constant: Constant) -> bool:
    """Return whether a jaxpr's first compilation should have this small constant's value built in.

    Otherwise the constant is passed as an argument. It is built in if it is a scalar, or lies
    inside a `members_p` equation, which maps a program over a batch. That program can't exploit the
    values of arrays that reach it as operands.
    """
    return not constant.aval.shape or any(eqn.primitive is members_p for eqn in constant.inside)


def _kept_entries(small: dict[int, np.ndarray], last: _Variant) -> dict[int, np.ndarray]:
    """Return, for each constant in `small`, a mask of the entries to compile in as fixed values.

    `small` maps the indices of a jaxpr's small constants to their current values. A constant keeps
    its mask from `last`, the previous compilation, unless a masked entry changed. When an array
    first changes, only its unchanged entries of 0 and ±1 are kept. If any of those changes later,
    no entry is kept. So each constant causes at most two more compilations.
    """
    masks, start = {}, 0
    for i, x in small.items():
        own, shape = slice(start, start + x.nbytes), (*x.shape, x.itemsize)
        kept = last.kept[own].reshape(shape).all(-1)
        same = (np.frombuffer(x.tobytes(), np.uint8) == last.written[own]).reshape(shape).all(-1)
        if (kept & ~same).any():
            kept = kept.all() & same & ((x == 0) | (abs(x) == 1))
        masks[i], start = np.asarray(kept), own.stop
    return masks


def _is_array(constant: Constant) -> bool:
    """Return whether a constant is an array, and not a mutable reference or a leaked tracer."""
    leaked = isinstance(constant.value, jax.core.Tracer)
    return isinstance(constant.aval, jax.core.ShapedArray) and not leaked


def _copy(constant: Constant) -> np.ndarray:
    return np.array(constant.value, constant.aval.dtype)


def _operand(value: Any, args: Sequence[Any]) -> Any:
    """Return `value`, an array that a jaxpr closes over, ready to be passed along with `args`.

    `args` are the compiled code's other arguments. A NumPy array is copied. A committed JAX array
    is fetched to the host if its devices differ from those of the first committed array in `args`,
    or, without one, from those of the current mesh. Any other is returned unchanged.
    """
    if not isinstance(value, Array):
        return np.array(value)  # Its owner may change it while the code still runs.
    if value.committed and value.is_fully_addressable:
        mesh = jax.sharding.get_mesh()
        others = [x.devices() for x in args if getattr(x, "committed", False)]
        others += [] if mesh.empty else [set(mesh.devices.flat)]
        if others and others[0] != value.devices():
            return jax.device_get(value)  # Unlike an argument, a constant may live anywhere.
    return value


def _placement(x: Any) -> Hashable:
    return (x.committed, getattr(x, "format", x.sharding)) if isinstance(x, Array) else None


def _settings() -> Hashable:
    """Return the JAX options and the mesh that compiled code may depend on, as a cache key."""
    options = tuple(item for item in jax.config.values.items() if item[0] not in _REPORTING)
    return options, jax.sharding.get_mesh()
