"""Keeping the digits of float64 data that float32 would round away.

JAX rounds an array as it enters, so the digits can be saved only on the host, from an array that is
still NumPy's. Under `jit` the filter's own checks refuse data that has been rounded too far.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._calls.convert import as_numbers
from kfjax._calls.tracing import is_plain, is_traced
from kfjax._calls.types import Diagonal

ROUNDED_STAMPS = (
    "inputs holds numbers such as time stamps, whose changes from step to step have been rounded "
    "away. Give their differences, or subtract the first, while they are still float64"
)

_TOLERATED = 1e-3  # rounding error, as a fraction of a standard deviation or an input's step
_ROUNDING = 2.0**-24  # the largest relative error of rounding to float32


def remainder(name: str, value: Any, cov: Any) -> np.ndarray | None:
    """Return value − float32(value) in float32, or None if that rounding error is negligible.

    The result is None too for a JAX array, and if JAX has 64-bit types turned on. Entries that
    aren't finite give 0.

    Args:
        name: What a `ValueError` calls `value` if it can't be converted to real numbers.
        cov: A covariance. Errors up to `_TOLERATED` times its smallest standard deviation are
            negligible. If its values aren't known, as for a tracer, any error counts.
    """
    if isinstance(value, Array) or jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return None
    exact = value if type(value) is np.ndarray else as_numbers(name, value)
    if isinstance(exact, Array) or exact.dtype == np.float32 or exact.dtype.kind not in "fiu":
        return None
    tolerated = _TOLERATED * _least_deviation(cov)
    if np.fmax.reduce(abs(exact), None, initial=0) * _ROUNDING <= tolerated:
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        lost = np.nan_to_num(
            exact - exact.astype(np.float32).astype(np.float64), posinf=0, neginf=0
        )
    return lost.astype(np.float32) if abs(lost).max() > tolerated else None


def _least_deviation(cov: Any) -> float:
    """Return √(smallest variance) of a covariance matrix or `Diagonal`, over all batch elements.

    Return 0 if that variance is negative, or if `cov` is None, a function, a tracer or not numeric.
    """
    stored = cov.variances if isinstance(cov, Diagonal) else cov
    if stored is None or callable(stored) or is_traced(stored):
        return 0.0
    with contextlib.suppress(TypeError, ValueError):  # The call itself will say what is wrong.
        variances = np.asarray(stored, float)
        if not isinstance(cov, Diagonal) and variances.ndim > 1:
            variances = variances.diagonal(0, -2, -1)
        return max(float(variances.min()), 0.0) ** 0.5
    return 0.0


def needs_float64(inputs: Any, axis: int) -> bool:
    """Return whether the pytree `inputs` holds time stamps that rounding to float32 would blur.

    `axis` is the time axis of each leaf, where a negative one means 0. A series counts if at least
    95% of its nonzero steps have one sign, and its largest rounding error exceeds 0.1% of their
    mean size. Only 64-bit NumPy arrays are examined, and no integers that fit int32. The answer is
    False under a JAX transformation, or with 64-bit types on.
    """
    if not is_plain() or jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return False
    axis = max(axis, 0)
    for x in jax.tree.leaves(inputs):
        if isinstance(x, Array) or x.dtype.itemsize < 8 or x.ndim <= axis or x.size == 0:
            continue
        if x.dtype.kind in "iu" and (x.astype(np.int32) == x).all():  # They stay integers.
            continue
        x = np.moveaxis(x, axis, 0).astype(float)
        with np.errstate(invalid="ignore", over="ignore"):
            steps, lost = (np.nan_to_num(a) for a in (np.diff(x, axis=0), abs(x - np.float32(x))))
        # The jitter of a constant runs both ways, and its loss does no harm.
        signs = np.sign(steps)
        moving = abs(signs).sum(0)
        one_way = abs(signs.sum(0)) >= 0.9 * moving
        if (one_way & (moving * lost.max(0) > _TOLERATED * abs(steps).sum(0))).any():
            return True
    return False


def has_rounded_stamps(x: Array) -> Array:
    """Return whether a series (T, ...) looks like time stamps whose steps were rounded away.

    Such a series never falls, sometimes repeats a value, and sometimes rises by a single spacing of
    floats at a size where the spacing exceeds 1. In float32 that size is 2²⁴.
    """
    info, steps = jnp.finfo(x.dtype), x[1:] - x[:-1]
    large = abs(x[1:]) >= 2 / info.eps
    single = large & (steps > 0) & (steps <= info.eps * abs(x[1:]))
    return (single.any(0) & ~(steps < 0).any(0) & (steps == 0).any(0)).any()
