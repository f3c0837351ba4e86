"""The peers on one track of a `dense` problem. Each is imported only when it is called."""

import importlib.util

import jax.numpy as jnp


def installed(peers):
    return {k: f for k, f in peers.items() if importlib.util.find_spec(k.replace("-", "_"))}


def with_dynamax(function_name, model, z):
    from dynamax.linear_gaussian_ssm import inference

    F, Q, H, R, mean, cov = model  # dynamax starts from the first prediction.
    params = inference.make_lgssm_params(F @ mean, F @ cov @ F.T + Q, F, Q, H, R)
    return getattr(inference, function_name)(params, z)


def with_kalman_py(model, z):
    from kalman_py.backends import jax_backend

    F, Q, H, R, mean, cov = model
    return jax_backend._kalman_filter(F, H, Q, R, mean, cov, z, square_root=False)


def cuthbert_likelihood(model, z):
    import cuthbert
    from cuthbert.gaussian import kalman

    F, Q, H, R, mean, cov = model
    root_Q, root_R = jnp.linalg.cholesky(Q), jnp.linalg.cholesky(R)
    method = kalman.build_filter(
        mean,
        jnp.linalg.cholesky(cov),
        lambda _: (F, jnp.zeros(len(F)), root_Q),
        lambda z: (H, jnp.zeros(len(H)), root_R, z),
    )
    return cuthbert.filter(method, z, method.init_prepare()).log_normalizing_constant[-1]


def dynamax_smoother(model, z):
    result = with_dynamax("lgssm_smoother", model, z)
    return result.smoothed_means, result.smoothed_covariances


def kalman_py_smoother(model, z):
    from kalman_py.backends import jax_backend

    result = jax_backend.rts_smoother(model[0], with_kalman_py(model, z))
    return result.means, result.covs


LIKELIHOODS = {
    "dynamax": lambda *a: with_dynamax("lgssm_filter", *a).marginal_loglik,
    "kalman-py": lambda *a: with_kalman_py(*a).log_likelihood,
    "cuthbert": cuthbert_likelihood,
}
SMOOTHERS = {"dynamax": dynamax_smoother, "kalman-py": kalman_py_smoother}
