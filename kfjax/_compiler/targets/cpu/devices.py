"""Tells XLA how to shard a call that it can't see into: each device takes its own members."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.sharding import as_tuple, batch_names, batch_spec

Run = Callable[..., list[Array]]


def partition(context: Any, run: Run, rank: int, totals: Sequence[bool]) -> tuple[Any, Run]:
    """The lowering context and the code for a call in a program that XLA will shard.

    JAX decodes XLA's choice with a mesh of devices, which it hasn't given to this lowering. Only
    their positions count, so any serve, and axes of prime size can describe the most choices.
    """
    axes, devices = context.module_context.axis_context, jax.devices("cpu")
    if hasattr(axes, "manual_axes") or len(devices) < axes.num_devices:
        raise UnsupportedError("it is sharded partly by hand, or over devices that aren't here")
    sizes = axes.abstract_mesh.axis_sizes if axes.abstract_mesh else [axes.num_devices]
    primes = tuple(prime for size in sizes for prime in _factors(size))
    mesh = AbstractMesh(primes, tuple(f"axis{k}" for k in range(len(primes))))
    assignment = tuple(devices[: axes.num_devices])
    axes = dataclasses.replace(axes, device_assignment=assignment, abstract_mesh=mesh)
    module = context.module_context.replace(axis_context=axes)
    return context.replace(module_context=module), _on_each_device(run, rank, totals)


def _factors(number: int) -> list[int]:
    if number == 1:
        return []
    prime = next(k for k in range(2, number + 1) if number % k == 0)
    return [prime, *_factors(number // prime)]


def _on_each_device(run: Run, rank: int, totals: Sequence[bool]) -> Any:
    def split(mesh: Any, operands: Any, _: Any) -> Any:
        names = batch_names([x.sharding.spec for x in operands], rank)
        used = [axis for name in filter(None, names) for axis in as_tuple(name)]

        def local(*args: Array) -> list[Array]:
            results = run(*args)
            return [lax.psum(x, used) if summed else x for x, summed in zip(results, totals)]

        results = [
            NamedSharding(mesh, PartitionSpec(*() if summed else names)) for summed in totals
        ]
        specs = tuple(NamedSharding(mesh, batch_spec(names, x.shape)) for x in operands)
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
    partitioned.def_partition(split, lambda *args: split(*args)[2], sharding_rule=rule)
    return partitioned
