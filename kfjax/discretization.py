"""From continuous-time and nonlinear dynamics to the matrices of one step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.shortcut import shortcut
from kfjax._calls.types import ArrayLike
from kfjax._linalg import Factor, gram, identity, matmul, matvec, semidefinite, solve
from kfjax._linalg.jacobians import value_and_jacobians
from kfjax._linalg.rotations import sinc_and_cosine
from kfjax.exponential import flow


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Discretized:
    """The matrices of one step x ← F x + Fu u + Fq q, with a control input u and process noise q.

    `F` and `Q` are (..., n, n), `Fu` is (..., n, inputs) and `Fq` is (..., n, noises). Q is the
    covariance that the noise adds to x over the step. A field that doesn't apply is None, as `Fq`
    is for white noise.

    Example:
        >>> discretize(-1.0, 0.1).Q is None
        True
    """

    F: Float[Array, "*batch n n"]
    Fu: Float[Array, "*batch n inputs"] | None
    Fq: Float[Array, "*batch n noises"] | None
    Q: Float[Array, "*batch n n"] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Linearized:
    """The `value` (..., m) of f(x, u, q), and its Jacobians `F`, `Fu` and `Fq` (..., m, ·).

    They are with respect to the state x, the control input u and the noise q. `Fu` is None if no u
    was given, and `Fq` is None if no q was.

    Example:
        >>> linearize(jnp.sin, [0.0]).F.tolist()
        [[1.0]]
    """

    value: Float[Array, "*batch m"]
    F: Float[Array, "*batch m n"]
    Fu: Float[Array, "*batch m inputs"] | None
    Fq: Float[Array, "*batch m noises"] | None


@shortcut("method")
def discretize(
    Fc: Float[ArrayLike, "*batch n n"],
    dt: Float[ArrayLike, "*batch"],
    *,
    Fu: Float[ArrayLike, "*batch n inputs"] | None = None,
    Fq: Float[ArrayLike, "*batch n noises"] | None = None,
    density: Float[ArrayLike, "*batch noises noises"] | None = None,
    method: str = "expm",
) -> Discretized:
    """Discretize ẋ = Fc x + Fu u + Fq q over a step in which the input u and noise q are constant.

    Args:
        Fc: Shape (..., n, n): the dynamics matrix in continuous time. It may be singular.
        dt: Shape (...): the step's duration. It may be zero, and negative if there is no `density`.
        Fu: Shape (..., n, inputs): the gain of the control input u, if there is one.
        Fq: Shape (..., n, noises): the gain of the noise q, if there is any.
        density: Makes q white noise of this spectral density, (..., noises, noises), entering
            through `Fq` or directly. The result then has `.Q` in place of `.Fq`.
        method: "expm" is exact, with F = e^(Fc dt). "euler" has F = I + Fc dt, and "tustin" has
            F = (I + ½ Fc dt)(I − ½ Fc dt)⁻¹.

    Example:
        >>> step = discretize([[0.0, 1.0], [0.0, 0.0]], 3.0, Fq=[[0.0], [1.0]], density=1.0)
        >>> np.round(step.Q, 4).tolist()
        [[9.0, 4.5], [4.5, 3.0]]
    """
    Fc = checks.square("Fc", Fc)
    n, match = Fc.shape[-1], checks.sized("Fc", Fc)
    checks.option("method", method, ("expm", "euler", "tustin"))
    hint = "For a single input or noise, give a column: shape (n, 1)."
    Fu = None if Fu is None else checks.matrix("Fu", Fu, n, None, match, hint=hint)
    Fq = None if Fq is None else checks.matrix("Fq", Fq, n, None, match, hint=hint)
    if density is not None:
        noises, match = (n, match) if Fq is None else (Fq.shape[-1], checks.sized("Fq", Fq))
        density = checks.covariance("density", density, noises, match)
    matrices = {"Fc": (Fc, 2), "Fu": (Fu, 2), "Fq": (Fq, 2), "density": (density, 2)}
    return evaluate(_discretize, n, {"dt": (as_array("dt", dt), 0), **matrices}, method=method)


def _discretize(
    faults: Faults, dt: Array, Fc: Array, Fu: Any, Fq: Any, density: Any, method: str
) -> Discretized:
    faults.finite("dt", dt)
    for name, matrix in {"Fc": Fc, "Fu": Fu, "Fq": Fq}.items():
        if matrix is not None:
            faults.finite(name, matrix * dt)
    noise = None
    if density is not None:
        faults.nonnegative("dt", dt)
        L, d = semidefinite.factor(faults.covariance("density", density))
        noise, Fq = Factor(L if Fq is None else matmul(Fq, L), d * dt), None
    held = [matrix for matrix in (Fu, Fq) if matrix is not None]
    A, B = Fc * dt, jnp.hstack(held) * dt if held else None

    if method == "expm":
        F, _, G, Q, _ = flow(faults, A, B, noise and gram(noise))
        if Q is not None:  # Rounding in the series could make Q fail the test of semidefiniteness.
            Q = semidefinite.inflate(Q, 2 * semidefinite.needed_inflation(Q))
    else:
        M = identity(A) if method == "euler" else solve(identity(A) - A / 2, identity(A))
        faults.require(jnp.isfinite(M), "I - Fc dt / 2 is singular, so Tustin's method fails")
        F = identity(A) + matmul(M, A)
        G = None if B is None else matmul(M, B)
        Q = noise and gram(Factor(matmul(M, noise.columns), noise.weights))
    if G is not None:
        inputs = 0 if Fu is None else Fu.shape[1]
        Fu, Fq = None if Fu is None else G[:, :inputs], None if Fq is None else G[:, inputs:]
    return Discretized(F, Fu, Fq, Q)


def linearize(
    f: Callable[..., ArrayLike],
    x: Float[ArrayLike, "*batch n"],
    u: Float[ArrayLike, "*batch inputs"] | None = None,
    q: Float[ArrayLike, "*batch noises"] | None = None,
) -> Linearized:
    """Return the value and the Jacobians of `f` at x (..., n) and, if given, u and q.

    `f` takes one vector for each of x, u and q that is given, in this order, and returns a vector.

    Example:
        >>> linear = linearize(lambda x, u: x**2 + 5 * u, [3.0], u=[0.0])
        >>> linear.value.tolist(), linear.F.tolist(), linear.Fu.tolist()
        ([9.0], [[6.0]], [[5.0]])
    """
    points = {"x": checks.vector("x", x)}
    points |= {
        name: checks.vector(name, v) for name, v in {"u": u, "q": q}.items() if v is not None
    }
    operands = {name: (points.get(name), 1) for name in "xuq"}
    member = partial(_linearize, f=checks.function("f", f))
    return evaluate(member, max(v.shape[-1] for v in points.values()), operands, functions=True)


def _linearize(faults: Faults, *points: Array | None, f: Callable[..., ArrayLike]) -> Linearized:
    given = [faults.finite(name, v) for name, v in zip("xuq", points) if v is not None]
    value, jacobians = value_and_jacobians(checks.vector_valued("f", f), *given)
    rest = iter(jacobians)
    return Linearized(value, *(None if v is None else next(rest) for v in points))  # type: ignore[arg-type]


@shortcut()
def coordinated_turn(
    x: Float[ArrayLike, "*batch 5"], dt: Float[ArrayLike, "*batch"]
) -> Float[Array, "*batch 5"]:
    """Advance a target in the plane that keeps its speed and its rate of turn.

    The step is exact. Its value and derivatives are also right at ω = 0, where the target goes
    straight. As a model's `f`, give `lambda x: coordinated_turn(x, dt)`.

    Args:
        x: Shape (..., 5): the position r₁, r₂, the velocity v₁, v₂, and ω in radians per unit of
            time. A positive ω turns from the first axis toward the second.
        dt: Shape (...): the time to advance by. It may be zero or negative.

    Example:
        >>> np.round(np.float64(coordinated_turn([0.0, 0.0, 1.0, 0.0, 0.5], np.pi / 3)), 3).tolist()
        [1.0, 0.268, 0.866, 0.5, 0.5]
    """
    x = checks.vector("x", x, 5, "a turning target's (r₁, r₂, v₁, v₂, ω)")
    return evaluate(_turn, 5, {"x": (x, 1), "dt": (as_array("dt", dt), 0)})


def _turn(faults: Faults, x: Array, dt: Array) -> Array:
    """Return the state (r₁, r₂, v₁, v₂, ω) after a coordinated turn of duration dt.

    The position moves along the chord of the arc, which is parallel to the velocity at mid-turn.
    """
    position, velocity, rate = jnp.split(faults.finite("x", x), [2, 4])
    half_angle = rate[0] * faults.finite("dt", dt) / 2
    sinc, cosine = sinc_and_cosine(half_angle * half_angle)
    sine = half_angle * sinc
    half_turn = jnp.array([[cosine, -sine], [sine, cosine]])
    halfway = matvec(half_turn, velocity)
    return jnp.concatenate([position + dt * sinc * halfway, matvec(half_turn, halfway), rate])
