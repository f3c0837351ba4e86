"""Keeping a batch where it is, in each of JAX's three ways to shard.

With automatic sharding, the compiler leaves the batch axes alone and XLA partitions them. With
explicit sharding, each device runs the program on its shard. Inside `shard_map`, the results
vary over the same mesh axes as the operands.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import AxisType, NamedSharding, PartitionSpec


def is_partitioned(axis_context: Any) -> bool:
    """Whether XLA will spread the code that is being lowered over several devices."""
    if hasattr(axis_context, "manual_axes"):
        return set(axis_context.mesh.axis_names) != set(axis_context.manual_axes)
    return bool(getattr(axis_context, "num_devices", 1) > 1)


def is_typed(args: Sequence[Array]) -> bool:
    """Whether any array's type says how it is laid out over devices."""
    meshes = (jax.typeof(x).sharding.mesh for x in args)
    return any(kind != AxisType.Auto for mesh in meshes for kind in mesh.axis_types)


def without_mesh() -> Any:
    """A context for tracing one member, whose code may end up inside or outside a `shard_map`."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def _varying_axes(types: Sequence[Any]) -> frozenset[str]:
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def per_shard(apply: Callable[..., Sequence[Array]], args: Sequence[Array], rank: int) -> Any:
    """`apply(*args)`, arranged so that it never sees an explicitly sharded batch axis."""
    types = [jax.typeof(x) for x in args]
    varying = _varying_axes(types)
    lacking = [tuple(varying - _varying_axes([each])) for each in types]
    args = [lax.pcast(x, axes, to="varying") if axes else x for x, axes in zip(args, lacking)]
    sharded = [each for each in types if any(each.sharding.spec)]
    if not sharded:
        return apply(*args)

    mesh = sharded[0].sharding.mesh
    names = _batch_names([each.sharding.spec for each in sharded], rank)
    specs = tuple(_spec(names, x.shape) for x in args)
    return jax.shard_map(
        lambda *shards: per_shard(apply, shards, rank),
        mesh=mesh,
        in_specs=specs,
        out_specs=PartitionSpec(*names),
    )(*(jax.reshard(x, NamedSharding(mesh, spec)) for x, spec in zip(args, specs)))


def result_type(operands: Sequence[Any], shape: tuple[int, ...], dtype: Any) -> Any:
    """The type of a result that lives on the operands' devices."""
    plain = jax.core.ShapedArray(shape, dtype)
    for operand in operands:
        if not operand.sharding.mesh.empty:
            replicated = NamedSharding(operand.sharding.mesh, PartitionSpec())
            return plain.update(sharding=replicated, manual_axis_type=operand.manual_axis_type)
    return plain


def without_varying_axes(context: Any) -> Any:
    """A lowering context in which loops may start from values that no shard varies."""
    if not _varying_axes(context.avals_in):
        return context

    def plain(types: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray(t.shape, t.dtype, sharding=t.sharding) for t in types]

    return context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))


def on_each_device(run: Callable[..., list[Array]], rank: int, totals: Sequence[bool]) -> Any:
    """`run`, which XLA can't see into, arranged so that each device runs it on its own members."""

    def partition(mesh: Any, operands: Any, _: Any) -> Any:
        names = _batch_names([x.sharding.spec for x in operands], rank)
        used = [axis for name in filter(None, names) for axis in _as_tuple(name)]

        def local(*args: Array) -> list[Array]:
            results = run(*args)
            return [lax.psum(x, used) if summed else x for x, summed in zip(results, totals)]

        results = [
            NamedSharding(mesh, PartitionSpec(*() if summed else names)) for summed in totals
        ]
        specs = tuple(NamedSharding(mesh, _spec(names, x.shape)) for x in operands)
        return mesh, local, results, specs

    def rule(mesh: Any, operands: Any, results: Any) -> str:
        batch = np.broadcast_shapes(*(tuple(x.shape[:rank]) for x in operands))
        own = (f"own{k}" for k in itertools.count())

        def factors(x: Any) -> str:
            whole = [size == total > 1 for size, total in zip(x.shape, batch)]
            return " ".join(
                f"batch{k}" if any(whole[k : k + 1]) else next(own) for k in range(x.rank)
            )

        return " -> ".join(", ".join(map(factors, side)) for side in (operands, results))

    partitioned = custom_partitioning(lambda *args: run(*args))
    partitioned.def_partition(partition, lambda *args: partition(*args)[2], sharding_rule=rule)
    return partitioned


def _as_tuple(name: Any) -> tuple[Any, ...]:
    return name if isinstance(name, tuple) else (name,)


def _batch_names(specs: Sequence[Any], rank: int) -> list[Any]:
    """For each batch axis, the mesh axes that split it. None splits two."""
    names: list[Any] = []
    for axis in range(rank):
        used = {each for name in names for each in _as_tuple(name)}
        given = (spec[axis] for spec in specs if axis < len(spec))
        names.append(next((x for x in given if x and used.isdisjoint(_as_tuple(x))), None))
    return names


def _spec(names: Sequence[Any], shape: Sequence[int]) -> PartitionSpec:
    return PartitionSpec(*(name if size > 1 else None for name, size in zip(names, shape)))
