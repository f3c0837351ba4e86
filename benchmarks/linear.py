"""Races on linear models: dense, with a correlated R, in float32."""

from functools import partial

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian import kalman as cuthbert_kalman
from dynamax.linear_gaussian_ssm import inference as dynamax
from kalman_py.backends import jax_backend as kalman_py
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import kfjax
from benchmarks.timing import Race


def problem(tracks, steps, n=4, m=2, shared=False):
    """(F, Q, H, R, mean, cov) and z. `tracks` is a batch shape."""
    rng = np.random.default_rng(0)
    batch = () if shared else tracks

    def covariance(size):
        root = rng.normal(size=(*batch, size, size))
        return root @ root.mT / size + 0.1 * np.eye(size)

    F = 0.95 * np.linalg.qr(rng.normal(size=(*batch, n, n)))[0]
    H, mean = rng.normal(size=(*batch, m, n)), rng.normal(size=(*batch, n))
    model = F, covariance(n), H, covariance(m), mean, covariance(n)
    return jax.tree.map(np.float32, (model, rng.normal(size=(*tracks, steps, m))))


def ours(function, model, z, **options):
    return function(kfjax.LinearModel(*model[:4]), kfjax.Gaussian(*model[4:]), z, **options)


def our_likelihood(model, z, form="covariance"):
    return ours(kfjax.log_likelihood, model, z, method=kfjax.Kalman(form=form))


def our_own_scan(model, z):
    kalman, linear = kfjax.Kalman(), kfjax.LinearModel(*model[:4])

    def step(carry, z):
        state, innovation = kalman.update(kalman.predict(carry[0], linear), linear, z)
        return (state, carry[1] + innovation.log_likelihood), None

    return jax.lax.scan(step, (kalman.init(kfjax.Gaussian(*model[4:])), 0.0), z)[0][1]


def with_dynamax(function, model, z):
    F, Q, H, R, mean, cov = model  # dynamax starts from the first prediction.
    return function(dynamax.make_lgssm_params(F @ mean, F @ cov @ F.T + Q, F, Q, H, R), z)


def with_kalman_py(model, z):
    F, Q, H, R, mean, cov = model
    return kalman_py._kalman_filter(F, H, Q, R, mean, cov, z, square_root=False)


def cuthbert_likelihood(model, z):
    F, Q, H, R, mean, cov = model
    root_Q, root_R = jnp.linalg.cholesky(Q), jnp.linalg.cholesky(R)
    method = cuthbert_kalman.build_filter(
        mean,
        jnp.linalg.cholesky(cov),
        lambda _: (F, jnp.zeros(len(F)), root_Q),
        lambda z: (H, jnp.zeros(len(H)), root_R, z),
    )
    return cuthbert.filter(method, z, method.init_prepare()).log_normalizing_constant[-1]


LIKELIHOODS = {
    "dynamax": lambda *a: with_dynamax(dynamax.lgssm_filter, *a).marginal_loglik,
    "kalman-py": lambda *a: with_kalman_py(*a).log_likelihood,
    "cuthbert": cuthbert_likelihood,
}


def gradient_of(likelihood):
    def gradient(model, z):
        F, Q, H, R, *_ = jax.grad(lambda model: likelihood(model, z).sum())(model)
        return F, Q + Q.mT, H, R + R.mT  # Libraries split a symmetric entry's share differently.

    return gradient


def likelihood(
    tracks, steps, n=4, m=2, *, shared=False, gradient=False, own_scan=False, form="covariance"
):
    def batched(function):
        return jax.vmap(function, (None if shared else 0, 0)) if tracks else function

    contenders = {
        "kfjax": batched(our_own_scan) if own_scan else partial(our_likelihood, form=form)
    }
    contenders |= {name: batched(peer) for name, peer in LIKELIHOODS.items()}
    if n > 4:  # There it deadlocks in the batched LAPACK calls of jax 0.10.
        del contenders["cuthbert"]
    if gradient:
        contenders = {name: gradient_of(function) for name, function in contenders.items()}
    return Race(
        np.prod(tracks, dtype=int) * steps, problem(tracks, steps, n, m, shared), contenders
    )


def seasonal(steps):
    """One track of level, slope and 11 monthly dummies. Its zeros arrive as arguments."""
    F = np.zeros((13, 13))
    F[:2, :2], F[2, 2:], F[3:, 2:-1] = [[1, 1], [0, 1]], -1, np.eye(10)
    Q, H = np.diag([0.1, 0.001, 0.05] + [0] * 10), np.eye(1, 13) + np.eye(1, 13, 2)
    model = F, Q, H, np.eye(1), np.zeros(13), np.eye(13)
    z = np.random.default_rng(0).normal(size=(steps, 1))

    # With a tolerance, statsmodels would stop filtering the covariance once that has settled.
    peer = KalmanFilter(
        1,
        13,
        design=H,
        transition=F,
        selection=np.eye(13),
        state_cov=Q,
        obs_cov=model[3],
        tolerance=0,
    )
    peer.bind(z)
    peer.initialize_known(np.zeros(13), F @ F.T + Q)
    contenders = {"kfjax": our_likelihood, **LIKELIHOODS}
    del contenders["cuthbert"]  # It needs a Cholesky factor of Q, which is singular.
    plain = {"statsmodels": lambda *_: peer.loglike()}
    return Race(steps, jax.tree.map(np.float32, (model, z)), contenders, plain=plain)


def all_outputs(tracks, steps):
    """Every contender returns all that it has. The filtered estimates come first, to compare."""

    def our_filter(model, z):
        result = ours(kfjax.run_filter, model, z)
        return *result.filtered, result.predicted, result.innovation, result.log_likelihood

    def dynamax_filter(model, z):
        result = with_dynamax(dynamax.lgssm_filter, model, z)
        return result.filtered_means, result.filtered_covariances, result.marginal_loglik

    contenders = {
        "kfjax": our_filter,
        "dynamax": jax.vmap(dynamax_filter),
        "kalman-py": jax.vmap(lambda *a: jax.tree.leaves(with_kalman_py(*a))),
    }
    race = Race(tracks * steps, problem((tracks,), steps), contenders)
    race.agree = lambda ours, theirs, close=race.agree: close(ours[:2], theirs[:2])
    return race


def smoother(tracks, steps, n=4, m=2):
    def dynamax_smoother(model, z):
        result = with_dynamax(dynamax.lgssm_smoother, model, z)
        return result.smoothed_means, result.smoothed_covariances

    def kalman_py_smoother(model, z):
        result = kalman_py.rts_smoother(model[0], with_kalman_py(model, z))
        return result.means, result.covs

    contenders = {
        "kfjax": lambda *a: ours(kfjax.run_smoother, *a).smoothed,
        "dynamax": jax.vmap(dynamax_smoother),
        "kalman-py": jax.vmap(kalman_py_smoother),
    }
    return Race(tracks * steps, problem((tracks,), steps, n, m), contenders)
