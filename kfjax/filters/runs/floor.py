"""The floor below which the form "auto" lets a run's variances lose their digits.

After an exact sensor, a variance need only be right relative to the process noise that reaches its
state. The same holds for any sensor where only the log-likelihood is wanted, as far as that noise
shows in the innovations. Such steps can then be quick ones. That takes dynamics that stay the same
and forget their rounding errors, so any other model gets no floor.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, export, lax

from kfjax._compiler import can_skip, fast_path, sizes
from kfjax._linalg import Matrix, diagonal, ldl, matmul, ratio, sandwich, semidefinite
from kfjax._linalg.sparse import Sparse
from kfjax.filters.kalman.forms import Adaptive
from kfjax.filters.kalman.forms.full import relative_error
from kfjax.filters.kalman.update import is_collapsed
from kfjax.filters.runs.gradient import Linear
from kfjax.filters.runs.loop import Track

# A log-likelihood's floor lies this far below what the next innovation can bear, since later
# steps may magnify an error. Without it, precise sensors after a wide prior missed 1% at times.
_MARGIN = 16
_LONGEST_MEMORY = 1024  # the most steps over which a rounding error is followed
_NEGLIGIBLE = 1e-3  # a share of the innovation variance


def for_estimates(track: Track) -> Track:
    """Return the track with the floor that exact sensors allow. Few states would gain nothing."""
    is_large = track.keeps_dynamics and len(track.start.mean) > sizes.SCALAR
    return _with_floor(track, False) if is_large else track


def for_likelihood(track: Track, differentiated: bool) -> Track:
    """Return the track with the floor that a run for the log-likelihood alone can afford.

    With few states only its gradient gains by that, which can then take the adjoint recursions.
    """
    is_large = len(track.start.mean) > sizes.SCALAR
    return _with_floor(track, track.converges) if differentiated or is_large else track


def _with_floor(track: Track, only_innovations: bool) -> Track:
    """Return the track with a floor, if it has a linear model whose dynamics stay the same.

    With `only_innovations`, nothing but those needs to be accurate.
    """
    (steps, m), start = track.z.shape, track.start
    if not track.keeps_dynamics or steps == 0:
        return track
    if not isinstance(covariance := start.belief.covariance, Adaptive):
        return track
    model = Linear.first(track)
    (F, Q, _), (H, R, _) = lax.stop_gradient(model[:2])
    reaching = _noise_reaching(F, Q)
    share = (diagonal(R) == 0).any().astype(Q.dtype)
    if only_innovations:
        least = [sandwich(H, Q) + R]  # No innovation covariance is below all of these.
        if m > 1 and not track.predict_first:  # A single entry never meets an updated P.
            least.append(sandwich(H, lax.stop_gradient(covariance.matrix())) + R)
        share = jnp.maximum(share, can_skip() * _hidden_share(matmul(H * H, reaching), least))
    if m == 1:
        share *= ~_errors_add_up(model, steps)
    elif not is_collapsed(m, len(Q)):
        share *= ~_lacks_noise(model)
    floor = share * reaching
    return track._replace(start=start._with_covariance(replace(covariance, floor=floor)))


def _hidden_share(seen: Array, least: Sequence[Array]) -> Array:
    """Return the share of the process noise whose rounding shows in no innovation covariance.

    `seen` is that noise's rough variance in each entry of z, and `least` are the covariances.
    """
    shares = [jnp.where(seen > 0, ratio(ldl(S).weights, seen), 1) for S in least]
    return jnp.clip(jnp.stack(shares).min() / len(seen), 0, 1) / _MARGIN


def _noise_reaching(F: Matrix, Q: Array) -> Array:
    """Return a rough variance that process noise gives each state, directly or through F.

    A state that gets none within one transition takes the first that arrives in later ones.
    """
    squares, own = F**2, diagonal(Q)

    def spread(reached: Array, _: None) -> tuple[Array, None]:
        return jnp.where(reached > 0, reached, matmul(squares, reached)), None

    return lax.scan(spread, jnp.maximum(own, matmul(squares, own)), length=len(Q))[0]


def _lacks_noise(model: Linear) -> Array:
    """Return whether exact sensors outnumber the noises that they see.

    An innovation may then have no variance at all, and P's rounding errors would pass for one.
    """
    (_, Q, _), (H, R, _) = lax.stop_gradient(model[:2])
    S = sandwich(H, Q) + R
    return (ldl(S).weights <= semidefinite.rounding(S) * diagonal(S)).any()


def _errors_add_up(model: Linear, steps: int) -> Array:
    """Return whether the filter of a scalar series would remember P's rounding errors too long.

    A series with one noise and no other, such as an ARIMA, has the steady gain k = Q h / hᵀ Q h.
    Each update of P leaves errors of the size ε k² hᵀ Q h in its variances, which the closed loop
    F (I − k hᵀ) carries on. A moving average with roots near 1 hardly forgets them. They are too
    large if they can move the log-likelihood of T steps by 1% of its scatter √T.
    """
    steps = 3 * _LONGEST_MEMORY if export.is_symbolic_dim(steps) else steps
    (F, Q, _), ((h,), R, _) = lax.stop_gradient(model[:2])
    Qh = matmul(Q, h)
    s = matmul(h, Qh)
    k = ratio(Qh, s)
    has_one_noise = (diagonal(Q) <= (1 + _NEGLIGIBLE) * k * Qh).all() & (R[0, 0] < _NEGLIGIBLE * s)

    def too_large() -> Array:
        dynamics = F if model.pattern is None else Sparse(F, model.pattern)
        # Errors that are made late, or while the gain is still larger, count for less.
        magnified = _magnification(dynamics, h, k, min(steps // 3, _LONGEST_MEMORY))
        return steps / 2 * relative_error(Q) * magnified > 0.01 * steps**0.5

    return fast_path(~has_one_noise, jnp.bool_(False), too_large)


def _magnification(F: Matrix, h: Array, k: Array, steps: int) -> Array:
    """Return the innovation variance that comes of adding k² to P's diagonal in so many steps."""
    # Linearizing takes F's diagonals out of the matrix here, and not in every step.
    seen, times_transpose = jax.linearize(lambda x: matmul(F.T, x), h)

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        seen, total = carry
        return (times_transpose(seen - matmul(k, seen) * h), total + ((seen * k) ** 2).sum()), None

    total = lax.scan(step, (seen, jnp.zeros_like(h[0])), length=steps)[0][1]
    return jnp.where(jnp.isnan(total), jnp.inf, total)
