"""Running a function of one member over a whole batch."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import partial_eval

from kfjax._compiler import keys, primitive, sharding, sizes
from kfjax._compiler.broadcasting import broadcasting_vmap
from kfjax._compiler.collector import collector_paused
from kfjax._compiler.doubles import in_double_precision
from kfjax._compiler.fallback import located, report_fallback
from kfjax._compiler.fingerprint import is_small_constant
from kfjax._compiler.front.inspection import (
    count_equations,
    equations,
    is_better_left_to_xla,
    measure,
)
from kfjax._compiler.plain import calls_back, with_stretches
from kfjax._compiler.program import Mask, Options, Program, Spec, Whole, invert, keep, merge, spec

MEASURED = 0  # in place of a size, which is then found from the trace

# Whether the code being traced is part of a program whose size is measured.
in_whole_program = ContextVar("in_whole_program", default=False)


@contextlib.contextmanager
def whole_program() -> Iterator[None]:
    """A context in which to trace such a program. It changes no result."""
    token = in_whole_program.set(True)
    try:
        yield
    finally:
        in_whole_program.reset(token)


def map_members(
    function: Callable[..., Any], args: Sequence[Any], ranks: Sequence[int], size: int | None
) -> Any:
    """Apply a function of kfjax's to each member of a batch, as nested `vmap`s would, but faster.

    Such a function checks its input, so its arithmetic may take shortcuts with zeros.

    Args:
        function: Takes and returns pytrees of one member's arrays. It is traced anew, and may
            close over tracers.
        args: Its arguments, with batch axes that broadcast against each other.
        ranks: The number of batch axes of each leaf of `args`.
        size: The rows of the largest matrix that `function` works on, or `MEASURED`. None leaves
            it to XLA: for a member that needs XLA's special functions, or that holds long arrays
            and calls this again for the work on their rows.
    """
    specs = list(map(spec, jax.tree.leaves(args), ranks))
    traced, structure = _trace(function, args, specs, size == MEASURED)
    whole = _measured(traced, "ignore") if size == MEASURED else None
    options = Options(whole.size if whole else size or sizes.LONG, False, whole)
    return jax.tree.unflatten(structure, _apply(traced, jax.tree.leaves(args), ranks, options))


def call_as_program(function: Callable[..., Any], args: Sequence[Any], fallback: str) -> Any:
    """Return `function(*args)` for a user's function, computed by one program."""
    leaves = jax.tree.leaves(args)
    if any(any(jax.typeof(x).sharding.spec) for x in leaves):  # Only XLA can split one member.
        return function(*args)
    specs = [Spec(x.shape, x.dtype, weak_type=jax.typeof(x).weak_type) for x in leaves]
    traced, structure = _trace(function, args, specs, True)
    if why := _obstacle(traced):
        report_fallback(fallback, why)
        return jax.tree.unflatten(structure, jaxpr_as_fun(traced)(*leaves))
    whole = _measured(traced, fallback, users=True)
    results = _apply(traced, leaves, [0] * len(leaves), Options(whole.size, True, whole))
    return jax.tree.unflatten(structure, list(map(_as_weak_as, results, traced.out_avals)))


@collector_paused()
def _trace(
    function: Callable[..., Any], args: Sequence[Any], specs: Sequence[Spec], whole: bool
) -> tuple[ClosedJaxpr, Any]:
    """Return the jaxpr from the leaves of the arguments, and the structure of its results."""
    structure = jax.tree.structure(tuple(args))
    # The structure may hold users' functions, which must not become keys of JAX's caches.
    with sharding.without_mesh(), whole_program() if whole else contextlib.nullcontext():
        traced, shapes = jax.make_jaxpr(
            lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
        )(*specs)
    return traced, jax.tree.structure(shapes)


def _measured(traced: ClosedJaxpr, fallback: str, users: bool = False) -> Whole:
    # The sizes of `jax.export` are symbols, which can't be compared.
    with contextlib.suppress(jax.errors.InconclusiveDimensionOperation):
        if not (users and is_better_left_to_xla(traced.jaxpr)):
            return Whole(*measure(traced.jaxpr), fallback)
    return Whole(sizes.LONG, sizes.LONG, fallback)


def _obstacle(traced: ClosedJaxpr) -> str:
    """Return why a user's function can't be one program, as a clause, or "" if it can."""
    if (count := count_equations(traced.jaxpr)) >= sizes.MOST_EQUATIONS:
        return f"it is too large: it has {count:,} operations. Write its Python loops as lax.scan"
    if not traced.effects and not calls_back(traced.jaxpr):
        return ""
    direct = (x for x in equations(traced.jaxpr) if not any(jaxprs_in_params(x.params)))
    culprit = next(x for x in direct if x.effects or x.primitive.name == "pure_callback")
    return located(traced.jaxpr, culprit)


def _as_weak_as(x: jax.Array, like: Any) -> jax.Array:
    """Give a result the weak type of a Python number, if it has that in plain JAX."""
    if not like.weak_type:
        return x
    return lax.convert_element_type_p.bind(x, new_dtype=x.dtype, weak_type=True, sharding=None)


@collector_paused()
def _apply(
    traced: ClosedJaxpr, leaves: list[Any], ranks: Sequence[int], options: Options
) -> list[jax.Array]:
    """Run a trace for each member. What it closes over becomes operands, and keys become words."""
    captured = tuple(not is_small_constant(value) for value in traced.consts)
    closure, constants = keep(traced.consts, captured), keep(traced.consts, invert(captured))
    # Without its constants, since the program would leak the tracers among them.
    closed_over = traced.jaxpr.constvars
    jaxpr = traced.jaxpr.replace(constvars=[], invars=closed_over + traced.jaxpr.invars)
    count, rank = len(closure), max(ranks, default=0)
    ends = [var.aval for var in keep(closed_over, captured)] + traced.in_avals, traced.out_avals

    def flat(*words: jax.Array) -> list[jax.Array]:
        values = list(map(keys.restored, words, ends[0]))
        consts = merge(captured, values[:count], constants)
        return list(map(keys.as_words, jax.core.eval_jaxpr(jaxpr, [], *consts, *values[count:])))

    inputs, outputs = ([spec(keys.type_as_words(x)) for x in avals] for avals in ends)
    program = Program(flat, inputs, outputs, **options._asdict())
    has_keys = any(keys.is_key(x) for avals in ends for x in avals)
    if not has_keys and all(_is_unplaced(var.aval) for var in closed_over):
        program.jaxpr = _close(jaxpr, captured, constants)  # which saves tracing `flat`
    operands = [
        jnp.expand_dims(value, range(rank - own)) if own < rank else value
        for value, own in zip(map(keys.as_words, closure + leaves), [0] * count + list(ranks))
    ]
    if traced.effects:  # Prints, checks and collectives must stay where JAX can see them.
        results = opened(program, rank, (), lambda stretch: bool(stretch.effects))(*operands)
    else:
        results = primitive.bind(*operands, program=program, rank=rank)
    return list(map(keys.restored, results, traced.out_avals))


def subprogram(function: Callable[..., Any], args: Sequence[Any], size: int) -> Any:
    """`function(*args)` as a program of that size, within one whose arrays may be far larger."""
    args = jax.tree.map(jnp.asarray, args)
    return map_members(function, args, [0] * len(jax.tree.leaves(args)), size)


def opened(program: Program, rank: int, totals: Mask, is_open: Callable[[Any], bool]) -> Any:
    """Return a function that maps a program over a batch in plain JAX, which can look into it.

    Its stretches in float64 are programs of their own, but for equations that `is_open` holds for.
    """

    def apart(stretch: Any) -> ClosedJaxpr | None:
        def call(*args: Any) -> Any:
            return in_double_precision(jaxpr_as_fun(stretch.params["jaxpr"]), *args)

        if is_open(stretch):
            return None
        with sharding.without_mesh():
            return jax.make_jaxpr(lambda *args: subprogram(call, args, program.size))(
                *stretch.params["jaxpr"].in_avals
            )

    return broadcasting_vmap(jaxpr_as_fun(with_stretches(program.jaxpr, apart)), rank, totals)


def as_program(traced: ClosedJaxpr) -> Program:
    """Return the trace of a user's function as a program, for a caller that runs it itself."""
    inputs, outputs = (list(map(spec, avals)) for avals in (traced.in_avals, traced.out_avals))
    whole = _measured(traced, "ignore")
    return Program(jaxpr_as_fun(traced), inputs, outputs, whole.size, whole=whole)


def _is_unplaced(aval: Any) -> bool:
    return isinstance(aval, jax.core.ShapedArray) and aval.sharding.mesh.empty


def _close(jaxpr: Any, captured: Mask, constants: list[Any]) -> ClosedJaxpr:
    """The live part of a jaxpr whose first inputs are the constants and the captured values."""
    first, rest = jaxpr.invars[: len(captured)], jaxpr.invars[len(captured) :]
    jaxpr = jaxpr.replace(
        constvars=keep(first, invert(captured)), invars=keep(first, captured) + rest
    )
    return ClosedJaxpr(partial_eval.dce_jaxpr(jaxpr, True, instantiate=True)[0], constants)
