"""The path that every public function takes, from a batch of arguments to a checked result."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kfjax._calls import checks, padding
from kfjax._calls.cache import call_compiled
from kfjax._calls.deferral import collector
from kfjax._calls.faults import Faults
from kfjax._calls.notes import note, noting
from kfjax._calls.tracing import is_plain, is_traced
from kfjax._compiler import map_members, standard_promotion


class Operand(NamedTuple):
    """An argument of a call: a pytree of arrays whose leading axes are batch axes.

    Attributes:
        axes: The number of trailing axes that belong to one batch element, given once for all
            leaves or once for each leaf.
        cast: Whether the argument's floats help to choose the call's dtype, and are cast to that
            dtype.
    """

    value: Any
    axes: int | Sequence[int]
    cast: bool = True

    def counts(self) -> list[int]:
        """Return the number of non-batch axes of each leaf."""
        if isinstance(self.axes, int):
            return [self.axes] * len(jax.tree.leaves(self.value))
        return list(self.axes)

    def ranks(self) -> list[int]:
        """Return the number of batch axes of each leaf."""
        return [leaf.ndim - own for leaf, own in zip(jax.tree.leaves(self.value), self.counts())]

    def batch(self, name: str) -> tuple[int, ...]:
        """Return the broadcast batch shape of the leaves. An error calls the argument `name`."""
        leaves = jax.tree_util.tree_leaves_with_path(self.value)
        return checks.broadcast(
            {name + jax.tree_util.keystr(p): x.shape[:r] for (p, x), r in zip(leaves, self.ranks())}
        )


@standard_promotion
def evaluate(
    member: Callable[..., Any],
    size: int | None,
    operands: Mapping[str, tuple[Any, ...]],
    *,
    functions: bool = False,
    long: bool = False,
    **options: Any,
) -> Any:
    """Run `member(faults, *values, **options)` on each batch element, and return the results.

    `member` records its value checks in `faults`. A failed check raises in an eager call, and makes
    that element's result NaN in a traced one.

    Args:
        member: The algorithm, for arrays without batch axes.
        size: The number of rows of the algorithm's largest matrix, or None to leave compilation to
            XLA.
        operands: For each argument's name, a tuple (value, number of non-batch axes), optionally
            followed by `cast` as in `Operand`.
        functions: Whether the arguments hold users' functions, which are traced anew at every call.
        long: Whether a call with `functions` runs long enough to be worth its own `jit` under a
            transformation, where the compiled code isn't cached.
        options: Static arguments.
    """
    named = [Operand(*fields) for fields in operands.values()]
    layouts = tuple(
        (name, axes if isinstance(axes, int) else tuple(axes), cast)
        for name, (_, axes, cast) in zip(operands, named)
    )
    static = member, size, layouts, tuple(options.items())
    values, plain = [operand.value for operand in named], is_plain()
    if not functions:
        result, faults = _run_eagerly(static, named) if plain else _run_cached(static, values)
    elif plain:
        result, faults = call_compiled(partial(_run, static), values)
    else:
        result, faults = (_run_anew if long else _run)(static, values)
    if (deferred := collector()) is not None:
        deferred.append(faults)
    elif not plain and noting.value:
        return note(faults, result)
    elif plain or not is_traced((values, result, faults)):
        faults.report()
    return result


def precision_of(operands: Iterable[Operand]) -> Any:
    """Return a call's working dtype: the promoted float type of the operands with `cast` set."""
    leaves = jax.tree.leaves([operand.value for operand in operands if operand.cast])
    return jnp.result_type(float, *filter(_is_float, leaves))


def _is_float(x: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(x), jnp.floating))


def _run(static: Any, values: list[Any]) -> tuple[Any, Faults]:
    """Return `member(faults, *values, **options)` mapped over the batch, and its batched `faults`.

    `faults` records failed value checks, and a batch element that has any gets a result of NaN.

    Args:
        static: The tuple (member, size, layouts, options). `size` is the number of rows of the
            largest matrix, or None to leave compilation to XLA. `options` has pairs (name, value).
            `layouts` has for each value its name, its number of non-batch axes, and whether its
            floats are cast to the common dtype of all such values.
        values: The arguments, as pytrees whose leading batch axes broadcast together.
    """
    member, size, layouts, options = static
    named = {name: Operand(value, *layout) for value, (name, *layout) in zip(values, layouts)}
    checks.broadcast({name: operand.batch(name) for name, operand in named.items()})
    ranks = [rank for operand in named.values() for rank in operand.ranks()]
    casts = [operand.cast for operand in named.values()]
    dtype = precision_of(named.values())
    values = [
        jax.tree.map(lambda x: x.astype(dtype) if _is_float(x) else x, value) if cast else value
        for value, cast in zip(values, casts)
    ]

    def guarded(*values: Any) -> tuple[Any, Faults]:
        faults = Faults()
        result = member(faults, *values, **dict(options))
        return faults.spoil(result, values), faults

    return map_members(guarded, values, ranks, size)


_run_cached = jax.jit(_run, static_argnums=0)
_sizes = padding.Sizes()


def _run_eagerly(static: Any, operands: list[Operand]) -> tuple[Any, Faults]:
    """Map an algorithm over the batched `operands` under a cached `jit`, outside any trace.

    Return its result and its record of failed value checks, without raising for those. Once a call
    has met several batch shapes, a small batch of a new shape is padded and the result is cut back,
    which saves compiling for each shape.

    Args:
        static: A tuple of the algorithm `member(faults, *values, **options)`, the number of rows of
            its largest matrix, each operand's (name, axes, cast), and the options as pairs.
    """
    leaves, structure = jax.tree.flatten(values := [operand.value for operand in operands])
    ranks = [rank for operand in operands for rank in operand.ranks()]
    batches = tuple(x.shape[:rank] for x, rank in zip(leaves, ranks))
    kind = static, tuple((rank, x.shape[rank:], x.dtype) for x, rank in zip(leaves, ranks))
    if not _sizes.pads(kind, batches, leaves):
        return _run_cached(static, values)
    batch = checks.broadcast({name: x.batch(name) for (name, *_), x in zip(static[2], operands)})
    dtype = precision_of(operands)
    casts = [operand.cast for operand in operands for _ in operand.counts()]
    leaves = [padding.padded(x, rank) for x, rank in zip(leaves, ranks)]
    # NumPy's arrays are never weakly typed, so the cast must come first.
    leaves = [
        x.astype(dtype) if cast and isinstance(x, np.ndarray) and _is_float(x) else x
        for x, cast in zip(leaves, casts)
    ]
    return padding.cut_back(_run_cached(static, jax.tree.unflatten(structure, leaves)), batch)


def _run_anew(static: Any, values: list[Any]) -> tuple[Any, Faults]:
    # Functions stay out of jit's arguments, since some of JAX's caches key on their structure.
    leaves, structure = jax.tree.flatten(values)
    return jax.jit(lambda leaves: _run(static, jax.tree.unflatten(structure, leaves)))(leaves)
