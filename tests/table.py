"""Every public function, as a function of arrays that each take batch axes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import kfjax

KEY = jax.random.key(0)
P, A, X = [[2, 1], [1, 3]], [[-1, 2], [0, -2]], [1, 2]
SCALAR, SERIES = [[1]], [[1], [3], [2]]


class Case(NamedTuple):
    """`function(*args)` for one member. The arguments are integers, to try every type of input.

    Attributes:
        random: A member draws other numbers alone than in a batch.
        smooth: It has derivatives.
    """

    function: Callable
    args: tuple
    random: bool = False
    smooth: bool = True


def filtering(function, **options):
    def run(F, Q, z):
        return function(kfjax.LinearModel(F, Q, 1, 2), kfjax.Gaussian(0, 1), z, **options)

    return Case(run, (SCALAR, SCALAR, SERIES))


def stepping(method, model, **notes):
    def run(mean, Q, z):
        state = method.init(kfjax.Gaussian(mean, 1), key=KEY)
        state, innovation = method.update(method.predict(state, model(Q)), model(Q), z)
        return method.estimate(state), innovation

    return Case(run, ([1], SCALAR, [2]), **notes)


def linear(Q):
    return kfjax.LinearModel(2, Q, 1, 1)


def nonlinear(Q):
    return kfjax.NonlinearModel(jnp.sin, Q, jnp.exp, 1)


def switching(Q):
    return kfjax.SwitchingModel([linear(Q), linear(3)], [[0.75, 0.25], [0, 1]])


def tracking(mean, z):
    method, model = kfjax.Kalman(outliers=kfjax.StudentT()), linear(1)
    state = method.reset(method.init(kfjax.Gaussian(mean, 1)), kfjax.Gaussian(mean, 2), True)
    state = method.update_mixture(state, model, z, [0.125, 0.25, 0.5])
    return method.predict_measurement(state, model)


def components(variance, phi, z):
    parts = (
        kfjax.series.trend(variance),
        kfjax.series.arma(jax.tree.map(lambda x: x / 4, phi), variance=1),
    )
    return kfjax.log_likelihood(*kfjax.series.combine(*parts), z)


def predicting(params, variance, x, z):
    series = kfjax.series
    ar = series.ar_from_params(series.params_from_ar(series.ar_from_params(params)))
    parts = series.arima(ar, variance=1), series.regression(1, variance)
    model, _ = series.combine(*parts)
    ahead = kfjax.forecast(model, (z, np.eye(2, dtype=int)), 3, x)
    return series.contributions(parts, ahead.x, x), ahead.z


def counting(Q, z):
    result = kfjax.laplace(linear(Q), (0, 1), z, log_density=lambda z, s: z * s - jnp.exp(s))
    return result.smoothed, result.log_likelihood


def learning(Q):
    z = np.array(SERIES, np.float32)
    return kfjax.fit_em(linear(Q), (0, 1), z, learn=["Q"], max_steps=1).params.Q


def assimilation(samples, z):
    method = kfjax.Ensemble(3, inflation=1.5)
    state, innovation = method.update(method.init(samples, key=KEY), linear(1), z)
    return state.particles, innovation


def independent(x, variances):
    cov = kfjax.Diagonal(variances)
    return kfjax.gaussian_logpdf(x, cov), kfjax.initial_estimate(x, cov)


def rotations(v):
    module, q = kfjax.quaternion, kfjax.quaternion.from_rotvec(v)
    other = module.from_matrix(module.to_matrix(module.multiply(q, q)))
    return module.to_rotvec(module.inverse(other)), module.rotate(q, [1, 0, 0])


def moves(delta):
    space, x = kfjax.spaces.Product(kfjax.spaces.Rotation(), kfjax.spaces.Angle()), [0, 0, 0, 1, 3]
    return space.residual(x, space.add(x, delta))


def bounded(top):
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(np.float32, *jax.tree.leaves(top))
    return kfjax.random_covariance(KEY, 2, max_eig=top, dtype=dtype)


def late(x):
    x = kfjax.diagonal_covariance(x)
    rewind = kfjax.Rewind(lambda P, x: (P * x, P), 2)
    memory, _ = rewind.advance(rewind.init(x, x), x)
    return rewind.amend(rewind.advance(memory, x)[0], 1, jnp.sin)[1]


def whiteness(errors):
    return kfjax.ljung_box(kfjax.Innovation(errors, 1, np.ones(1, bool), 0), 1)


def resampled(log_weights, x):
    drawn = kfjax.resample_particles(KEY, x, log_weights, threshold=1)
    return jax.lax.add(drawn.particles.astype(drawn.log_weights.dtype), drawn.log_weights)


def curvature(scale):
    return kfjax.standard_errors(lambda p: -jnp.cosh(p * jnp.asarray(scale)), 0.0)


def maximum(center):
    return kfjax.fit(lambda p: -((p - jnp.asarray(center)) ** 2), 0.0).params


TABLE = {
    "cov_sqrt": Case(lambda P: [kfjax.cov_sqrt(P, method=m) for m in ("cholesky", "svd")], (P,)),
    "udu": Case(kfjax.udu, (P,)),
    "is_positive_definite": Case(kfjax.is_positive_definite, (P,), smooth=False),
    "is_positive_semidefinite": Case(kfjax.is_positive_semidefinite, (P,), smooth=False),
    "repair_covariance": Case(kfjax.repair_covariance, ([[1, 3], [3, 2]],)),
    "expm": Case(kfjax.expm, (A,)),
    "draw_gaussian": Case(lambda P, x: kfjax.draw_gaussian(KEY, P, mean=x), (P, X), random=True),
    "random_covariance": Case(bounded, (2,), random=True),
    "ellipse": Case(lambda P, x, s: kfjax.ellipse(P, x, sigma=s, num=4), (P, X, 2)),
    "ellipsoid": Case(lambda P: kfjax.ellipsoid(P, num=3), ([[2, 1, 0], [1, 3, 1], [0, 1, 2]],)),
    "ellipse_axes": Case(lambda P: kfjax.ellipse_axes(P, probability=0.9), (P,)),
    "discretize": Case(lambda A, dt, W: kfjax.discretize(A, dt, density=W), (A, 2, P)),
    "linearize": Case(lambda x, u: kfjax.linearize(lambda x, u: jnp.sin(x * u), x, u), (X, [3])),
    "rk4_step": Case(lambda x, dt: kfjax.rk4_step(jnp.cos, x, dt, substeps=2), (X, 1)),
    "discretize_nonlinear": Case(
        lambda x, dt, W: kfjax.discretize_nonlinear(jnp.cos, x, dt, density=W, max_step=0.7),
        ([1], 1, SCALAR),
    ),
    "coordinated_turn": Case(kfjax.coordinated_turn, ([1, 2, 3, -1, 1], 2)),
    "diagonal_covariance": Case(kfjax.diagonal_covariance, (X,)),
    "block_covariance": Case(kfjax.block_covariance, (P, SCALAR)),
    "initial_estimate": Case(kfjax.initial_estimate, (X, P, SCALAR)),
    "process_noise": Case(lambda A, P: kfjax.process_noise((A, P)), (A, P)),
    "kinematic": Case(lambda dt, sigma: kfjax.kinematic(dt, sigma=sigma), (2, [3])),
    "cov_from_params": Case(kfjax.cov_from_params, ([1, 2, -1],)),
    "params_from_cov": Case(kfjax.params_from_cov, (P,)),
    "gaussian_logpdf": Case(kfjax.gaussian_logpdf, (X, P)),
    "gaussian_pdf": Case(kfjax.gaussian_pdf, (X, P)),
    "mahalanobis_squared": Case(kfjax.mahalanobis_squared, (X, P)),
    "student_t_logpdf": Case(kfjax.student_t_logpdf, (X, P, 4)),
    "poisson_logpmf": Case(kfjax.poisson_logpmf, (3, 2)),
    "Diagonal": Case(independent, (X, [3, 2])),
    "truncate": Case(lambda x, P, low: kfjax.truncate((x, P), low), (X, P, [2, 0])),
    "resample_particles": Case(
        resampled,
        ([1, 2, 4], [1, 2, 4]),
        random=True,
        smooth=False,
    ),
    "compiled": Case(lambda x: kfjax.compiled(kfjax.gaussian_logpdf)(x, P), (X,)),
    "resample": Case(lambda w: kfjax.resample(KEY, w), ([1, 2, 4],), random=True, smooth=False),
    "effective_sample_size": Case(kfjax.effective_sample_size, (X,)),
    "assign": Case(lambda A, x: kfjax.assign(A, unassigned_cost=x), (A, X), smooth=False),
    "association_probabilities": Case(kfjax.association_probabilities, (A,)),
    "quaternion": Case(rotations, ([1, -1, 2],)),
    "spaces": Case(moves, ([1, -1, 2, 1],)),
    "kalman_predict": Case(lambda x, F, Q: kfjax.kalman_predict((x, P), F, Q), (X, A, P)),
    "kalman_update": Case(lambda z, H, R: kfjax.kalman_update((X, P), z, H, R), (X, A, P)),
    "rts_step": Case(lambda x, F, Q: kfjax.rts_step((X, P), (x, Q), F, Q), (X, A, P)),
    "Kalman": stepping(kfjax.Kalman(), linear),
    "Extended": stepping(kfjax.Extended(form="sqrt"), nonlinear),
    "Unscented": stepping(kfjax.Unscented(form="ud"), nonlinear),
    "Particle": stepping(kfjax.Particle(4, threshold=0), linear, random=True),
    "Ensemble": Case(assimilation, (SERIES, [2]), random=True),
    "IMM": stepping(kfjax.IMM(kfjax.Kalman(outliers=kfjax.Gate())), switching),
    "StudentT": Case(tracking, ([1], SERIES)),
    "merge_gaussians": Case(lambda w, x: kfjax.merge_gaussians(w, (x, [P, P])), (X, A)),
    "run_filter": filtering(kfjax.run_filter),
    "log_likelihood": filtering(kfjax.log_likelihood),
    "run_smoother": filtering(kfjax.run_smoother),
    "simulate": Case(lambda Q: kfjax.simulate(KEY, linear(Q), (0, 1), 2), (SCALAR,), random=True),
    "stationary": Case(
        lambda Q, b: kfjax.stationary(kfjax.LinearModel(0.5, Q, state_offset=b)), (SCALAR, [2])
    ),
    "steady_state": Case(lambda Q: kfjax.steady_state(linear(Q)), (SCALAR,)),
    "diffuse": Case(lambda z: kfjax.run_filter(linear(1), kfjax.diffuse(1), z).filtered, (SERIES,)),
    "series": Case(components, (2, [1], SERIES)),
    "forecast": Case(predicting, ([1], 2, SERIES, X)),
    "interval": Case(lambda x, P: kfjax.interval((x, P)), (X, P)),
    "draw_smoothed": Case(
        lambda z: kfjax.draw_smoothed(KEY, linear(1), (0, 1), z), (SERIES,), random=True
    ),
    "laplace": Case(counting, (SCALAR, SERIES)),
    "fit_em": Case(learning, (SCALAR,), smooth=False),
    "nees": Case(lambda x, P: kfjax.nees(x, ([0, 0], P)), (X, P)),
    "nis": Case(lambda x, P: kfjax.nis(kfjax.Innovation(x, P, np.ones(2, bool), 0)), (X, P)),
    "standardized": Case(
        lambda x, P: kfjax.standardized(kfjax.Innovation(x, P, np.ones(2, bool), 0)), (X, P)
    ),
    "ljung_box": Case(whiteness, ([[1], [4], [2], [2]],)),
    "chi2_interval": Case(kfjax.chi2_interval, (3,)),
    "stack_tracks": Case(lambda z: kfjax.stack_tracks([z, z[:1]]).z, (SERIES,)),
    "Rewind": Case(late, (2,)),
    "fit": Case(maximum, (2,), smooth=False),
    "standard_errors": Case(curvature, (2,)),
}

# These take a batch only through vmap.
UNBATCHED = {"stack_tracks", "fit", "fit_em", "standard_errors", "Rewind"}

# Not functions of arrays: the data types, which the cases build or return, and two that have tests
# of their own.
OTHERS = {
    *("LjungBox", "Propagated", "Resampled"),
    *("Discretized", "EllipseAxes", "FilterResult", "FitResult", "Gaussian", "Innovation", "UDU"),
    *("LinearModel", "Linearized", "NonlinearModel", "Simulation", "SmootherResult", "Tracks"),
    *(
        "Forecast",
        "Gate",
        "KalmanUpdate",
        "LaplaceResult",
        "SmootherStep",
        "SteadyState",
        "SwitchingModel",
    ),
    *("checked", "deploy", "plot"),
}


def member(case, dtype=float):
    return [np.array(x, dtype) for x in case.args]


def batch(case, dtype=float):
    """Three members that differ."""
    return [np.multiply.outer([1, 1.25, 1.5], x).astype(dtype) for x in member(case)]


def floats(tree):
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating)]
