"""Setting up the covariances of a model: R, the initial estimate and the process noise."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax._linalg import (
    Factor,
    definite_ldl,
    diagonal,
    gram,
    identity,
    matmul,
    semidefinite,
    with_diagonal,
)
from kfjax.discretization import Discretized


def diagonal_covariance(sigmas: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch n n"]:
    """Return the covariance (..., n, n) of independent errors with standard deviations (..., n).

    Example:
        >>> diagonal_covariance([2.0, 3.0]).tolist()
        [[4.0, 0.0], [0.0, 9.0]]
    """
    sigmas = checks.vector("sigmas", sigmas)
    return evaluate(_diagonal, sigmas.shape[-1], {"sigmas": (sigmas, 1)})


def _diagonal(faults: Faults, sigmas: Array) -> Array:
    variances = faults.finite("sigmas squared", faults.nonnegative("sigmas", sigmas) ** 2)
    return identity(sigmas) * variances


def block_covariance(*blocks: Float[ArrayLike, "*batch k k"]) -> Float[Array, "*batch n n"]:
    """Return the block diagonal covariance of independent groups of states, each (..., k, k).

    Example:
        >>> block_covariance(4.0, [[2.0, 1.0], [1.0, 2.0]]).tolist()
        [[4.0, 0.0, 0.0], [0.0, 2.0, 1.0], [0.0, 1.0, 2.0]]
    """
    if not blocks:
        raise ValueError("blocks is empty: give at least one covariance.")
    arrays = [checks.covariance(f"blocks[{i}]", block) for i, block in enumerate(blocks)]
    return evaluate(_blocks, sum(block.shape[-1] for block in arrays), {"blocks": (arrays, 2)})


def _blocks(faults: Faults, blocks: list[Array]) -> Array:
    return _assemble([faults.covariance(f"blocks[{i}]", P) for i, P in enumerate(blocks)], {})


def _assemble(blocks: Sequence[Array], cross: Mapping[tuple[int, int], Array]) -> Array:
    """Return the symmetric matrix with `blocks` on its diagonal and `cross[i, j]` at block (i, j).

    Blocks that aren't given are zero.
    """
    known = {(i, i): P for i, P in enumerate(blocks)} | dict(cross)
    known |= {(j, i): C.T for (i, j), C in cross.items()}
    return jnp.block(
        [
            [known.get((i, j), jnp.zeros((len(a), len(b)), a.dtype)) for j, b in enumerate(blocks)]
            for i, a in enumerate(blocks)
        ]
    )


def initial_estimate(
    z: Float[ArrayLike, "*batch m"],
    R: Float[ArrayLike, "*batch m m"],
    rest_cov: Float[ArrayLike, "*batch k k"] | None = None,
    *,
    measured: Sequence[int] | None = None,
) -> Gaussian:
    """Return an initial Gaussian estimate of the state, built from a track's first measurement.

    Give the filter only the later measurements.

    Args:
        z: Shape (..., m): the mean of the measured states. The others start at zero.
        R: Shape (..., m, m): the covariance of `z`.
        rest_cov: Shape (..., k, k): the covariance of the other states, if there are any.
        measured: The state index of each entry of `z`. By default they are the first m.

    Example:
        >>> mean, cov = initial_estimate([7.0], 1.0, 25.0, measured=[1])
        >>> mean.tolist(), cov.tolist()
        ([0.0, 7.0], [[25.0, 0.0], [0.0, 1.0]])
    """
    R = checks.covariance("R", R)
    m = R.shape[-1]
    z = checks.vector("z", z, m, checks.sized("R", R))
    rest_cov = None if rest_cov is None else checks.covariance("rest_cov", rest_cov)
    n = m if rest_cov is None else m + rest_cov.shape[-1]
    first = checks.indices("measured", range(m) if measured is None else measured, m, n)
    order = first + tuple(index for index in range(n) if index not in first)
    return evaluate(_initial, n, {"z": (z, 1), "R": (R, 2), "rest_cov": (rest_cov, 2)}, order=order)


def _initial(faults: Faults, z: Array, R: Array, rest: Any, order: tuple[int, ...]) -> Gaussian:
    blocks = [
        faults.covariance(name, P)
        for name, P in {"R": R, "rest_cov": rest}.items()
        if P is not None
    ]
    mean = jnp.pad(faults.finite("z", z), (0, len(order) - len(z)))
    place = np.argsort(order)
    return Gaussian(mean[place], _assemble(blocks, {})[np.ix_(place, place)])


def process_noise(
    *sources: tuple[ArrayLike, ArrayLike], cross: Mapping[tuple[int, int], ArrayLike] | None = None
) -> Float[Array, "*batch n n"]:
    """Return the covariance Q (..., n, n) that several noise sources add to the state.

    Args:
        sources: For each noise a, the pair of its gain F_a (..., n, k) and its covariance Q_a
            (..., k, k). It adds F_a Q_a F_aᵀ.
        cross: {(i, j): E[a bᵀ]} for correlated sources a and b at positions i and j of `sources`.
            It adds F_a E[a bᵀ] F_bᵀ and its transpose. Other sources are independent.

    Example:
        >>> process_noise(([[1.0], [2.0]], 4.0), (np.eye(2), np.eye(2))).tolist()
        [[5.0, 8.0], [8.0, 17.0]]
    """
    if not sources or not all(isinstance(s, tuple | list) and len(s) == 2 for s in sources):
        raise ValueError("sources must be one or more pairs, as in process_noise((F_a, Q_a)).")
    gains: list[Array] = []
    covs = []
    for i, (gain, cov) in enumerate(sources):
        n, match = (gains[0].shape[-2], "the first source") if gains else (None, "")
        gains.append(checks.matrix(f"F of sources[{i}]", gain, n, None, match))
        match = checks.sized("its F", gains[i])
        covs.append(checks.covariance(f"Q of sources[{i}]", cov, gains[i].shape[-1], match))
    pairs = {}
    for key, value in (cross or {}).items():
        i, j = checks.indices("Each key of cross", key, 2, len(sources), "the number of sources")
        if (j, i) in pairs:
            raise ValueError(f"cross has both {(j, i)} and {(i, j)}. Give each pair once.")
        shape = covs[i].shape[-1], covs[j].shape[-1]
        pairs[i, j] = checks.matrix(f"cross[{i}, {j}]", value, *shape, "its sources")
    size = max(gains[0].shape[-2], sum(cov.shape[-1] for cov in covs))
    return evaluate(_process_noise, size, {"F": (gains, 2), "Q": (covs, 2), "cross": (pairs, 2)})


def _process_noise(faults: Faults, gains: list[Array], covs: list[Array], cross: Any) -> Array:
    F = faults.finite("F of each source", jnp.hstack(gains))
    covs = [faults.covariance(f"Q of sources[{i}]", cov) for i, cov in enumerate(covs)]
    joint = _assemble(covs, cross)
    if cross:
        faults.covariance("The joint covariance of the sources with cross", joint)
    # Through a factor, Q is semidefinite even where the sources cancel.
    L, d = semidefinite.factor(joint)
    return gram(Factor(matmul(F, L), d))


def kinematic(
    dt: Float[ArrayLike, "*batch"],
    *,
    order: int = 1,
    dim: int = 1,
    sigma: Float[ArrayLike, "*batch dim"] | None = None,
    density: Float[ArrayLike, "*batch dim"] | None = None,
    interleaved: bool = False,
) -> Discretized:
    """Discretize a model of a position and its derivatives, where noise drives the next derivative.

    Args:
        dt: Shape (...): the duration of the step.
        order: The number of derivatives in the state: 1 for constant velocity, 2 for constant
            acceleration.
        dim: The number of axes. The state has n = (order + 1) · dim entries.
        sigma: The standard deviation of noise that is constant over the step. Its shape is (),
            (..., 1) or (..., dim).
        density: In place of `sigma`, the spectral density of white noise.
        interleaved: Order the positions r and velocities v as r₁ v₁ r₂ v₂, and not r₁ r₂ v₁ v₂.

    Returns:
        A `Discretized` with the transition matrix `.F`, the noise gain `.Fq` (..., n, dim) unless
        `density` is given, and the process noise covariance `.Q` if `sigma` or `density` is.

    Example:
        >>> step = kinematic(2.0, sigma=3.0)
        >>> step.F.tolist(), step.Q.tolist()
        ([[1.0, 2.0], [0.0, 1.0]], [[36.0, 36.0], [36.0, 36.0]])
    """
    order, dim = checks.count("order", order, least=0), checks.count("dim", dim)
    if sigma is not None and density is not None:
        raise ValueError("Give sigma, for noise held over the step, or density, but not both.")
    operands: dict[str, Any] = {"dt": (as_array("dt", dt), 0)}
    for name, value in {"sigma": sigma, "density": density}.items():
        level = None if value is None else checks.vector(name, value)
        if level is not None and level.shape[-1] not in (1, dim):
            raise ValueError(
                f"{name} must have shape (), (..., 1) or (..., {dim}) to match dim, but has shape "
                f"{level.shape}. For one value a track, use {name}[..., None]."
            )
        operands[name] = level, 1
    size = (order + 1) * dim
    return evaluate(_kinematic, size, operands, order=order, dim=dim, interleaved=bool(interleaved))


def _kinematic(
    faults: Faults, dt: Array, sigma: Any, density: Any, order: int, dim: int, interleaved: bool
) -> Discretized:
    faults.finite("dt", dt)
    steps = [jnp.ones_like(dt)] + [dt**k / float(math.factorial(k)) for k in range(1, order + 2)]
    levels, axes = range(order + 1), jnp.eye(dim, dtype=dt.dtype)

    def on_all_axes(rows: list[list[Any]], scales: Array = axes) -> Array:
        block = jnp.array(rows, dt.dtype)
        return jnp.kron(scales, block) if interleaved else jnp.kron(block, scales)

    F = on_all_axes([[steps[j - i] if j >= i else 0 for j in levels] for i in levels])
    if density is not None:
        faults.nonnegative("dt", dt)
        white = [
            [steps[order - i] * steps[order - j] * dt / (2 * order + 1 - i - j) for j in levels]
            for i in levels
        ]
        Q = on_all_axes(white, axes * faults.nonnegative("density", density))
        return Discretized(F, None, None, Q)
    Fq = on_all_axes([[steps[order + 1 - i]] for i in levels])
    if sigma is None:
        return Discretized(F, None, Fq, None)
    return Discretized(F, None, Fq, gram(Factor(Fq, faults.nonnegative("sigma", sigma) ** 2)))


def cov_from_params(params: Float[ArrayLike, "*batch k"]) -> Float[Array, "*batch n n"]:
    """Return a positive definite covariance (..., n, n) from n(n + 1)/2 unconstrained numbers.

    The numbers, which are meant for an optimizer, fill the lower triangle of a Cholesky factor C
    row by row. On the diagonal they are log C[i, i], and elsewhere the unitless C[i, j] / C[i, i].

    Example:
        >>> cov_from_params([0.0, 0.5, 0.0]).tolist()
        [[1.0, 0.5], [0.5, 1.25]]
    """
    params = checks.vector("params", params)
    n = math.isqrt(2 * params.shape[-1])
    if n * (n + 1) // 2 != params.shape[-1]:
        raise ValueError(
            f"params must have n(n + 1)/2 entries (1, 3, 6, 10, ...), but has shape {params.shape}."
        )
    return evaluate(_cov_from_params, n, {"params": (params, 1)}, n=n)


def _cov_from_params(faults: Faults, params: Array, n: int) -> Array:
    triangle = (
        jnp.zeros((n, n), params.dtype).at[np.tril_indices(n)].set(faults.finite("params", params))
    )
    C = jnp.exp(diagonal(triangle))[:, None] * with_diagonal(triangle, 1)
    return faults.finite("The covariance of params", gram(Factor(C, jnp.ones(n, C.dtype))))


def params_from_cov(cov: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch k"]:
    """Invert `cov_from_params`: return (..., n(n + 1)/2) numbers for a definite covariance.

    They are the lower triangle of its Cholesky factor C, row by row, as log C[i, i] on the
    diagonal and C[i, j] / C[i, i] elsewhere.

    Example:
        >>> params_from_cov([[1.0, 0.5], [0.5, 1.25]]).tolist()
        [0.0, 0.5, 0.0]
    """
    cov = checks.covariance("cov", cov)
    return evaluate(_params_from_cov, cov.shape[-1], {"cov": (cov, 2)})


def _params_from_cov(faults: Faults, cov: Array) -> Array:
    L, d = definite_ldl(faults.covariance("cov", cov, definite=True))
    sigmas = jnp.sqrt(d)
    return with_diagonal(L * sigmas / sigmas[:, None], jnp.log(sigmas))[np.tril_indices(len(cov))]
