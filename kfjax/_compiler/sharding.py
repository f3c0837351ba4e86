"""Keeping a batch where it is, in each of JAX's three ways to shard.

With automatic sharding, the back ends leave the batch axes for XLA to partition. With explicit
sharding, each device runs the program on its shard. Inside `shard_map`, the results vary over
the same mesh axes as the operands.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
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
    names = batch_names([each.sharding.spec for each in sharded], rank)
    specs = tuple(batch_spec(names, x.shape) for x in args)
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


def as_tuple(name: Any) -> tuple[Any, ...]:
    return name if isinstance(name, tuple) else (name,)


def batch_names(specs: Sequence[Any], rank: int) -> list[Any]:
    """For each batch axis, the mesh axes that split it. None splits two."""
    names: list[Any] = []
    for axis in range(rank):
        used = {each for name in names for each in as_tuple(name)}
        given = (spec[axis] for spec in specs if axis < len(spec))
        names.append(next((x for x in given if x and used.isdisjoint(as_tuple(x))), None))
    return names


def batch_spec(names: Sequence[Any], shape: Sequence[int]) -> PartitionSpec:
    return PartitionSpec(*(name if size > 1 else None for name, size in zip(names, shape)))
