"""Races of the extended and unscented filters."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax import nonlinear_gaussian_ssm as dynamax
from kalman_py.backends import jax_backend as kalman_py
from kalman_py.backends.numpy_backend import sigma_weights

import kfjax
from benchmarks import linear
from benchmarks.timing import Race

ALPHA, BETA, KAPPA = 1.0, 2.0, 0.0


def range_and_bearing(x):
    return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def radar_problem(tracks, steps):
    """Each track has its own dense F, Q and R, and stays clear of the bearing's jump."""
    (F, Q, _, R, mean, cov), _ = linear.problem((tracks,), steps)
    F = np.kron([[1, 0.1], [0, 0.95]], np.eye(2)) + 1e-4 * F
    R = R * np.outer([1, 0.01], [1, 0.01])
    model = jax.tree.map(np.float32, (F, 0.1 * Q, R, mean + [200, 50, 0, 0], cov))

    def simulate(key, F, Q, R, mean, cov):
        radar = kfjax.NonlinearModel(lambda x: F @ x, Q, range_and_bearing, R)
        return kfjax.simulate(key, radar, kfjax.Gaussian(mean, cov), steps).z

    return model, jax.vmap(simulate)(jax.random.split(jax.random.key(0), tracks), *model)


def radar(tracks, steps, unscented):
    method = kfjax.Unscented(alpha=ALPHA, beta=BETA, kappa=KAPPA) if unscented else kfjax.Extended()

    def ours(model, z):
        F, Q, R, *initial = model
        radar = kfjax.NonlinearModel(lambda x: F @ x, Q, range_and_bearing, R)
        result = kfjax.run_filter(radar, kfjax.Gaussian(*initial), z, method=method)
        return *result.filtered, result.log_likelihood

    def with_dynamax(model, z):
        F, Q, R, mean, cov = model
        params = dynamax.ParamsNLGSSM(
            F @ mean, F @ cov @ F.T + Q, lambda x: F @ x, Q, range_and_bearing, R
        )
        if unscented:
            scales = dynamax.UKFHyperParams(ALPHA, BETA, KAPPA)
            result = dynamax.unscented_kalman_filter(params, z, scales)
        else:
            result = dynamax.extended_kalman_filter(params, z)
        return result.filtered_means, result.filtered_covariances, result.marginal_loglik.sum()

    def with_kalman_py(model, z):
        F, *rest = model
        given = *rest, z, jnp.ones(len(z))
        options = {
            "f": lambda x, _: F @ x,
            "h": range_and_bearing,
            "residual": None,
            "square_root": False,
        }
        if unscented:
            weights = sigma_weights(4, ALPHA, BETA, KAPPA, np.dtype("float32"))
            scales = weights.mean, weights.cov, weights.gamma
            result, _ = kalman_py._ukf_filter(
                *given, *scales, vectorized=False, center_sign=1.0, **options
            )
        else:
            result = kalman_py._ekf_filter(*given, jac_f=None, jac_h=None, **options)
        return result.means, result.covs, result.log_likelihood

    contenders = {"kfjax": ours, "dynamax": with_dynamax, "kalman-py": with_kalman_py}
    batched = {name: jax.vmap(function) for name, function in contenders.items()}
    return Race(tracks * steps, radar_problem(tracks, steps), batched)
