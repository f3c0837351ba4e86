"""The warnings for what rounding takes from measurements and from results."""

import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from kfjax._calls.convert import as_numbers
from kfjax._calls.tracing import is_traced
from kfjax._calls.types import Diagonal

INACCURATE = "Rounding may have cost this result its accuracy"

_TOLERATED = 0.01  # of a measurement's standard deviation, or of an input's step
_FEWEST_STEPS = 3  # that show an input to run one way
_ROUNDING = 2.0**-24  # the most that float32 loses of a number


def warn_if_rounded(z: Any, result: Any, noise: Callable[[], Any]) -> None:
    """In a plain call, compare what JAX's rounding did to z with √diag R, where R is `noise()`."""
    if is_traced(result) or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    exact = as_numbers("z", z)
    if isinstance(exact, jax.Array) or exact.dtype == np.float32 or exact.size == 0:
        return
    lost = np.nan_to_num(abs(exact - exact.astype(np.float32).astype(np.float64)))
    if not lost.any() or (R := noise()) is None:
        return
    variances = _variances(R)
    m = variances.shape[-1]
    if m != (exact.shape[-1] if exact.ndim > 1 or m > 1 else 1):  # R is that of a residual.
        return
    sigmas = np.sqrt(variances).reshape(-1, m)
    worst = (lost.reshape(-1, m).max(0) / np.where(sigmas > 0, sigmas, np.inf)).max(initial=0)
    if worst > _TOLERATED:
        warn(
            f"Rounding z to float32 moves it by up to {worst:.2g} standard deviations of R. "
            "Subtract a nearby origin from z and the initial mean, or use float64 with "
            "jax.config.update('jax_enable_x64', True)."
        )


def warn_if_stamps_rounded(inputs: Callable[[], Any], axis: int, result: Any) -> None:
    """In a plain call, compare what rounding did to inputs that run one way with their steps."""
    if is_traced(result) or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    for x in jax.tree.leaves(inputs()):
        if isinstance(x, jax.Array) or x.dtype.itemsize < 8 or x.shape[axis] <= _FEWEST_STEPS:
            continue
        if x.dtype.kind in "iu" and (x.astype(np.int32) == x).all():  # They stay integers.
            continue
        x = np.moveaxis(x, axis, 0).astype(float)
        with np.errstate(invalid="ignore", over="ignore"):
            steps, lost = (np.nan_to_num(a) for a in (np.diff(x, axis=0), abs(x - np.float32(x))))
        # The jitter of a constant runs both ways, and its loss does no harm.
        signs = np.sign(steps)
        count = abs(signs).sum(0)
        running = (count >= _FEWEST_STEPS) & (abs(signs.sum(0)) >= 0.9 * count)
        if not running.any():
            continue
        usual = np.ma.median(np.ma.masked_equal(abs(steps), 0), 0)
        if (running & (lost.max(0) > _TOLERATED * np.ma.filled(usual, np.inf))).any():
            return warn(
                f"Rounding inputs to float32 moves one by up to {lost.max():.2g}, which is not "
                "small against its change from step to step. For time stamps, give their "
                "differences or subtract the first, while they are still float64."
            )


def is_surely_exact(z: Any, R: Any) -> bool:
    """A test in few microseconds that clears nearly every single measurement of that warning."""
    if type(z) is not np.ndarray:
        return isinstance(z, jax.Array)
    if z.dtype == np.float32 or jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return True
    stored, axes = (R.variances, 1) if isinstance(R, Diagonal) else (R, 2)
    single = z.ndim == 1 and getattr(stored, "ndim", 0) == axes
    if not single or z.dtype != np.float64 or isinstance(stored, jax.core.Tracer):
        return False
    lost = max(map(abs, z.tolist())) * _ROUNDING / _TOLERATED
    return bool(lost * lost <= min(_variances(R).tolist()))


def _variances(R: Any) -> np.ndarray:
    if isinstance(R, Diagonal):
        return np.asarray(R.variances)
    return np.asarray(R).diagonal(0, -2, -1)


def warn(message: str) -> None:
    """Warn at the line of the user's call."""
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
