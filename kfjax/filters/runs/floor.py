"""What a run's model says of the floor, below which the form "auto" lets variances lose digits."""

import jax
import jax.numpy as jnp
from jax import Array, export, lax

from kfjax._compiler import branch_pays, fast_path
from kfjax._linalg import Matrix, diagonal, ldl, matmul, ratio, sandwich, semidefinite
from kfjax._linalg.sparse import Sparse
from kfjax.filters.kalman.forms import Adaptive
from kfjax.filters.kalman.forms.full import relative_error
from kfjax.filters.kalman.update import is_collapsed
from kfjax.filters.methods.gaussian import GaussianState
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.runs.gradient import Linear
from kfjax.filters.runs.loop import Track
from kfjax.filters.runs.schedule import Varying

_LONGEST_MEMORY = 1024  # the most steps over which a rounding error is followed
_NEGLIGIBLE = 1e-3  # a share of the innovation variance


def raised(track: Track) -> GaussianState:
    """Return the initial state, with the floor that a run for the log-likelihood alone can afford.

    Variances below it are too small to show in any innovation covariance, each of which is at least
    H Q Hᵀ + R. Only a time-invariant model gets it.
    """
    covariance = track.start.belief.covariance
    if not (isinstance(covariance, Adaptive) and track.converges):
        return track.start
    (F, Q, _), (H, R, _), P = lax.stop_gradient((*Linear.first(track)[:2], covariance.matrix()))
    least = [sandwich(H, Q) + R]
    if len(H) > 1 and not track.predict_first:  # A single entry never meets an updated P.
        least.append(sandwich(H, P) + R)
    return track.start._with_covariance(covariance.for_likelihood(F, Q, H, least))


def denied_if_harmful(track: Track) -> Track:
    """Return the track, with its covariance held on factors if its model can't bear a floor."""
    (steps, m), start = track.z.shape, track.start
    if type(track.method) is not Kalman or steps == 0:
        return track
    if not isinstance(covariance := start.belief.covariance, Adaptive):
        return track
    # Looking at a function of the user's would mean tracing it once more.
    if m == 1 and isinstance(track.schedule.function, Varying | None):
        denied = _errors_add_up(Linear.first(track), steps)
    elif track.converges and not is_collapsed(m, len(start.mean)):
        denied = _lacks_noise(Linear.first(track))
    else:
        return track
    denied &= branch_pays(len(start.mean))  # Otherwise no step is a quick one.
    return track._replace(start=start._with_covariance(covariance.on_factors_if(denied)))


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
