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
from jax import Array, lax

from kfjax._compiler import can_skip, counted, fast_path, sizes
from kfjax._linalg import Matrix, diagonal, ldl, matmul, ratio, sandwich, semidefinite
from kfjax._linalg.sparse import Sparse
from kfjax.filters.kalman.forms import Adaptive
from kfjax.filters.kalman.forms.full import relative_error
from kfjax.filters.kalman.noise import noise_reaching
from kfjax.filters.kalman.update import is_collapsed
from kfjax.filters.runs.gradient import Linear
from kfjax.filters.runs.loop import Track

# A log-likelihood's floor lies this far below what the next innovation can bear, since later
# steps may magnify an error. Without it, precise sensors after a wide prior missed 1% at times.
_MARGIN = 16
_LONGEST_MEMORY = 1024  # the most steps over which a rounding error is followed
_NEGLIGIBLE = 1e-3  # a share of the innovation variance


def for_estimates(track: Track) -> Track:
    """Return the track with a variance floor on its initial covariance, for a run of estimates.

    Below its floor, a state's variance needs no relative accuracy, which allows faster steps. The
    floor is the process noise that reaches the state if R has a zero variance and P's rounding
    errors stay harmless, and otherwise 0. A floor is set only with `form="auto"`, more than 6
    states, and fixed linear dynamics.
    """
    is_large = track.keeps_dynamics and len(track.start.mean) > sizes.SCALAR
    return _with_floor(track, False) if is_large else track


def for_likelihood(track: Track, differentiated: bool) -> Track:
    """Return the track with a variance floor that keeps the log-likelihood accurate.

    Below its floor, a state's variance needs no relative accuracy, which allows faster steps. A
    track with up to 6 states gains by that only in its gradient, so unless the run is
    `differentiated` it is returned as it is.
    """
    is_large = len(track.start.mean) > sizes.SCALAR
    return _with_floor(track, track.converges) if differentiated or is_large else track


def _with_floor(track: Track, only_innovations: bool) -> Track:
    """Return the track with its initial covariance's `floor` set to a share of the process noise.

    Below its floor, a state's variance needs no relative accuracy. The share is 1 if R has a zero
    variance and otherwise 0. If `only_innovations` need be accurate, and not P, it is raised as far
    as they allow. It is 0 if rounding errors in P would add up, or could pass for an innovation
    variance. Nothing is set unless there are steps, `form="auto"`, and fixed linear dynamics.
    """
    (steps, m), start = track.z.shape, track.start
    if not track.keeps_dynamics or steps == 0:
        return track
    if not isinstance(covariance := start.belief.covariance, Adaptive):
        return track
    model = Linear.first(track)
    (F, Q, _), (H, R, _) = lax.stop_gradient(model[:2])
    reaching = noise_reaching(F, Q)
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
    """Return the fraction of the process noise at whose scale P may be rounded unnoticed by z.

    `seen` (m,) is that noise's rough variance in each entry of z, and `least` holds lower bounds on
    the innovation covariances. With d the LDLᵀ pivots of those bounds, the result is the smallest
    dᵢ / (m seenᵢ), clipped to [0, 1] and divided by a safety margin. Where seenᵢ is 0, dᵢ / seenᵢ
    counts as 1.
    """
    shares = [jnp.where(seen > 0, ratio(ldl(S).weights, seen), 1) for S in least]
    return jnp.clip(jnp.stack(shares).min() / len(seen), 0, 1) / _MARGIN


def _lacks_noise(model: Linear) -> Array:
    """Return whether H Q Hᵀ + R is singular to within rounding.

    An innovation may then have no variance at all, and P's rounding errors would pass for one.
    """
    (_, Q, _), (H, R, _) = lax.stop_gradient(model[:2])
    S = sandwich(H, Q) + R
    return (ldl(S).weights <= semidefinite.rounding(S) * diagonal(S)).any()


def _errors_add_up(model: Linear, steps: int) -> Array:
    """Return whether rounding errors in P would spoil the log-likelihood of a scalar series.

    That is so if over T = `steps` steps they can move it by 0.01 √T. The result is False unless R
    is negligible and Q has rank one, as in an ARIMA. The steady gain is then k = Q h / hᵀ Q h, for
    the row h of H. Each update leaves errors of size ε k² hᵀ Q h in P's diagonal, which the closed
    loop F (I − k hᵀ) hardly damps if a moving average has roots near 1.
    """
    (F, Q, _), ((h,), R, _) = lax.stop_gradient(model[:2])
    Qh = matmul(Q, h)
    s = matmul(h, Qh)
    k = ratio(Qh, s)
    has_one_noise = (diagonal(Q) <= (1 + _NEGLIGIBLE) * k * Qh).all() & (R[0, 0] < _NEGLIGIBLE * s)

    def too_large() -> Array:
        dynamics = F if model.pattern is None else Sparse(F, model.pattern)
        # Errors that are made late, or while the gain is still larger, count for less.
        T = counted(steps)
        magnified = _magnification(dynamics, h, k, jnp.minimum(T // 3, _LONGEST_MEMORY))
        return relative_error(Q) * magnified * jnp.sqrt(T.astype(Q.dtype)) / 2 > 0.01

    return fast_path(~has_one_noise, jnp.bool_(False), too_large)


def _magnification(F: Matrix, h: Array, k: Array, steps: Array) -> Array:
    """Return how much the innovation variance grows if each of `steps` updates adds diag(k²) to P.

    For the measurement row h, the gain k and the closed loop A = F (I − k hᵀ), that is the sum over
    j < steps of ‖hᵀ Aʲ F diag(k)‖². A NaN is returned as inf.
    """
    # Linearizing takes F's diagonals out of the matrix here, and not in every step.
    seen, times_transpose = jax.linearize(lambda x: matmul(F.T, x), h)

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        seen, total = carry
        return times_transpose(seen - matmul(k, seen) * h), total + ((seen * k) ** 2).sum()

    _, total = lax.fori_loop(jnp.zeros_like(steps), steps, step, (seen, jnp.zeros_like(h[0])))
    return jnp.where(jnp.isnan(total), jnp.inf, total)
