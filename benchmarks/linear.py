"""Races on linear models: dense, with a correlated R, in float32."""

from functools import partial

import jax
import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import kfjax
from benchmarks.dense import gradient_of, ours, problem
from benchmarks.dense_peers import LIKELIHOODS, SMOOTHERS, with_dynamax, with_kalman_py
from benchmarks.timing import Race


def our_likelihood(model, z, form="auto"):
    return ours(kfjax.log_likelihood, model, z, method=kfjax.Kalman(form=form))


def our_own_scan(model, z):
    kalman, linear = kfjax.Kalman(), kfjax.LinearModel(*model[:4])

    def step(carry, z):
        state, innovation = kalman.update(kalman.predict(carry[0], linear), linear, z)
        return (state, carry[1] + innovation.log_likelihood), None

    return jax.lax.scan(step, (kalman.init(kfjax.Gaussian(*model[4:])), 0.0), z)[0][1]


def likelihood(
    tracks, steps, n=4, m=2, *, shared=False, gradient=False, own_scan=False, form="auto"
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
        result = with_dynamax("lgssm_filter", model, z)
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
    contenders = {"kfjax": lambda *a: ours(kfjax.run_smoother, *a).smoothed}
    contenders |= {name: jax.vmap(peer) for name, peer in SMOOTHERS.items()}
    return Race(tracks * steps, problem((tracks,), steps, n, m), contenders)
