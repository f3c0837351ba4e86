"""Nonlinear dynamics in continuous time, integrated by classical Runge-Kutta steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike
from kfjax._compiler import ieee_arithmetic, repeat
from kfjax._linalg import identity, matmul, sandwich, semidefinite
from kfjax._linalg.jacobians import value_and_jacobians

MOST_STEPS = 2**20
# Gauss-Legendre quadrature on [0, 1]. Three nodes give the exact Q of a constant acceleration.
_NODES = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1])
_WEIGHTS = np.array([5, 8, 5]) / 18

Slope = Callable[[Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Propagated:
    """The result of `discretize_nonlinear`.

    Attributes:
        value: Shape (..., n): the state after the time dt.
        F: Shape (..., n, n): the transition matrix, which is the Jacobian of `value` by x.
        Q: Shape (..., n, n): the covariance of the process noise, or None without a `density`.

    Example:
        >>> discretize_nonlinear(jnp.sin, [0.0], 1.0).Q is None
        True
    """

    value: Float[Array, "*batch n"]
    F: Float[Array, "*batch n n"]
    Q: Float[Array, "*batch n n"] | None


def rk4_step(
    f: Callable[[Array], ArrayLike],
    x: Float[ArrayLike, "*batch n"],
    dt: Float[ArrayLike, "*batch"],
    *,
    substeps: int = 1,
) -> Float[Array, "*batch n"]:
    """Advance x (..., n) by dt (...) along ẋ = f(x), in `substeps` classical Runge-Kutta steps.

    Example:
        >>> round(float(rk4_step(lambda x: x, [1.0], 1.0, substeps=10)[0]), 4)
        2.7183
    """
    x = checks.vector("x", x)
    slope = checks.vector_valued("f", checks.function("f", f), x.shape[-1], "x")
    member = partial(_rk4, f=slope, substeps=checks.count("substeps", substeps))
    return evaluate(
        member, x.shape[-1], {"x": (x, 1), "dt": (as_array("dt", dt), 0)}, functions=True
    )


def _rk4(faults: Faults, x: Array, dt: Array, f: Slope, substeps: int) -> Array:
    x, h = faults.finite("x", x), faults.finite("dt", dt) / substeps
    if substeps == 1:
        return _advance(f, x, h)
    return lax.fori_loop(0, substeps, lambda _, x: _advance(f, x, h), x)


@ieee_arithmetic()  # The slopes aren't validated, so any NaN must be carried through.
def _advance(f: Slope, x: Array, h: Array) -> Array:
    """Return the state x after one classical Runge-Kutta step of length h along ẋ = f(x)."""
    k1 = f(x)
    k2 = f(x + h / 2 * k1)
    k3 = f(x + h / 2 * k2)
    k4 = f(x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def discretize_nonlinear(
    f: Callable[[Array], ArrayLike],
    x: Float[ArrayLike, "*batch n"],
    dt: Float[ArrayLike, "*batch"],
    *,
    Fq: Float[ArrayLike, "*batch n noises"] | None = None,
    density: Float[ArrayLike, "*batch noises noises"] | None = None,
    substeps: int = 1,
    max_step: Float[ArrayLike, "*batch"] | None = None,
) -> Propagated:
    """Integrate ẋ = f(x) + Fq q over dt, together with the transition matrix and the process noise.

    With Φ(t, s) the Jacobian of the state at the time t by the state at the time s,

        F = Φ(dt, 0),   Q = ∫ Φ(dt, s) Fq density Fqᵀ Φ(dt, s)ᵀ ds   over s from 0 to dt.

    These are what an extended filter predicts with, however long the gap between measurements.
    The error falls as the fourth power of the length of a step. Q is semidefinite for any length.

    Args:
        f: Takes one state vector, and returns its rate of change.
        x: Shape (..., n): the state at the time 0.
        dt: Shape (...): the duration. It may be zero, and negative if there is no `density`.
        Fq: Shape (..., n, noises): the gain of the noise q, by default the identity.
        density: Shape (..., noises, noises): the spectral density of the white noise q.
        substeps: The number of equal Runge-Kutta steps, or with `max_step` the least number.
        max_step: Shape (...): the longest step. Each dt gets as many steps as it needs. Needing
            over 1,048,576 raises, or gives NaN under `jit`. `dt` and `max_step` may be traced, and
            forward and reverse derivatives work.

    Example:
        >>> decay = discretize_nonlinear(lambda x: -x, [1.0], 2.0, density=2.0, max_step=0.1)
        >>> round(float(decay.F[0, 0]), 4), round(float(decay.Q[0, 0]), 4)
        (0.1353, 0.9817)
    """
    x = checks.vector("x", x)
    n = noises = x.shape[-1]
    match = checks.sized("x", x)
    if Fq is not None:
        if density is None:
            raise ValueError("Fq was given without a density. Give the noise's spectral density.")
        hint = "For a single noise, give a column: shape (n, 1)."
        Fq = checks.matrix("Fq", Fq, n, None, match, hint=hint)
        noises, match = Fq.shape[-1], checks.sized("Fq", Fq)
    if density is not None:
        density = checks.covariance("density", density, noises, match)
    operands = {
        "x": (x, 1),
        "dt": (as_array("dt", dt), 0),
        "Fq": (Fq, 2),
        "density": (density, 2),
        "max_step": (None if max_step is None else as_array("max_step", max_step), 0),
    }
    slope = checks.vector_valued("f", checks.function("f", f), n, "x")
    substeps = checks.count("substeps", substeps, most=MOST_STEPS)
    return evaluate(partial(_propagate, f=slope, substeps=substeps), n, operands, functions=True)


def _propagate(
    faults: Faults,
    x: Array,
    dt: Array,
    Fq: Array | None,
    density: Array | None,
    max_step: Array | None,
    f: Slope,
    substeps: int,
) -> Propagated:
    faults.finite("dt", dt)
    start = Propagated(faults.finite("x", x), identity(x), None)
    if density is not None:
        faults.nonnegative("dt", dt)
        density = faults.covariance("density", density)
        Fq = identity(x) if Fq is None else faults.finite("Fq", Fq)
        start = Propagated(x, start.F, jnp.zeros_like(start.F))

    if max_step is not None:
        count = _count_steps(faults, *lax.stop_gradient((dt, max_step)), substeps)
        step = partial(_step, f, dt / count.astype(dt.dtype), Fq, density)
        end = repeat(step, count, start, checkpoints=MOST_STEPS.bit_length())
    else:
        step = partial(_step, f, dt / substeps, Fq, density)
        end = (
            step(start)
            if substeps == 1
            else lax.fori_loop(0, substeps, lambda _, x: step(x), start)
        )

    finite = jnp.isfinite(end.value).all() & jnp.isfinite(end.F).all()
    faults.require(
        finite | (faults.bits != 0),
        "The integration gives NaN or infinity: f or its Jacobian isn't finite on the way, or the "
        "steps are too long",
    )
    if end.Q is None:
        return end
    # Rounding could make a singular Q fail the test of semidefiniteness.
    Q = semidefinite.inflate(end.Q, 2 * semidefinite.needed_inflation(end.Q))
    return Propagated(end.value, end.F, Q)


def _count_steps(faults: Faults, dt: Array, max_step: Array, least: int) -> Array:
    """Return the number of integration steps: ⌈|dt| / max_step⌉, but at least `least`.

    A failed check is recorded in `faults` unless `max_step` is positive and the count is at most
    `MOST_STEPS`. If `faults` holds any failed check, the result is `least`.
    """
    faults.require(max_step > 0, "max_step must be positive")
    needed = jnp.ceil(abs(dt) / max_step)
    faults.require(
        (needed <= MOST_STEPS) | (faults.bits != 0), f"dt must be at most {MOST_STEPS:,} max_step"
    )
    return jnp.maximum(jnp.where(faults.bits == 0, needed, 0), least).astype(jnp.int32)


def _step(
    f: Slope, h: Array, Fq: Array | None, density: Array | None, before: Propagated
) -> Propagated:
    """Advance `before` by one Runge-Kutta step of length h along ẋ = f(x) + Fq q.

    With Φ the step's Jacobian, F becomes Φ F. Q becomes Φ Q Φᵀ plus the covariance that the white
    noise q, of spectral `density`, adds over the step. Without noise, Q is None.
    """
    value, F = _advance_with(f, before.value, h, identity(before.F))
    if Fq is None or density is None or before.Q is None:
        return Propagated(value, matmul(F, before.F), None)

    def effect(node: Array) -> Array:
        """Return Fq at the time node · h, times the transition matrix from then to the time h."""
        return _advance_with(f, _advance(f, before.value, node * h), (1 - node) * h, Fq)[1]

    effects = lax.map(effect, _NODES.astype(h.dtype))
    noise = sum(float(weight) * sandwich(G, density) for weight, G in zip(_WEIGHTS, effects))
    return Propagated(value, matmul(F, before.F), sandwich(F, before.Q) + h * noise)


def _advance_with(f: Slope, x: Array, h: Array, columns: Array) -> tuple[Array, Array]:
    """Return x after a Runge-Kutta step of length h along ẋ = f(x), and Φ times `columns` (n, k).

    Φ is the Jacobian of the new state by x.
    """
    value, (slopes,) = value_and_jacobians(
        lambda amounts: _advance(f, x + matmul(columns, amounts), h), jnp.zeros_like(columns[0])
    )
    return value, slopes
