"""The peers on one linear problem, each with all the ways to filter that it has."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import LinearGaussianSSM
from dynamax.linear_gaussian_ssm import inference as dynamax
from kalman_py.backends import jax_backend as kalman_py
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

CONVENTIONAL, UNIVARIATE = kalman_filter.FILTER_CONVENTIONAL, kalman_filter.FILTER_UNIVARIATE
COLLAPSED = kalman_filter.FILTER_COLLAPSED
MOMENTS = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV


class Model(NamedTuple):
    """A diagonal R is given as its variances. With `scales`, step t moves by scales[t] · F."""

    F: Any
    Q: Any
    H: Any
    R: Any
    mean: Any
    cov: Any
    scales: Any = None

    @property
    def is_diagonal(self):
        return self.R.ndim < self.H.ndim

    def dense(self):
        return self._replace(R=jnp.diag(self.R)) if self.is_diagonal else self

    def transition(self, t):
        return self.F if self.scales is None else self.scales[t] * self.F

    def first_prediction(self):
        """Where dynamax and statsmodels start."""
        F = self.transition(0)
        return F @ self.mean, F @ self.cov @ F.T + self.Q


def dynamax_params(model):
    F = model.F if model.scales is None else model.transition
    return dynamax.make_lgssm_params(*model.first_prediction(), F, model.Q, model.H, model.R)


def dynamax_likelihood(model, z):
    return dynamax.lgssm_filter(dynamax_params(model), z).marginal_loglik


def dynamax_smoother(model, z):
    result = dynamax.lgssm_smoother(dynamax_params(model), z)
    return result.smoothed_means, result.smoothed_covariances


def dynamax_em(iterations, model, z):
    """The loop of its `fit_em`, but for the initial estimate, which that would learn too."""
    F, Q, H, R, mean, cov, _ = model
    ssm = LinearGaussianSSM(len(F), len(H), has_dynamics_bias=False, has_emissions_bias=False)
    start, properties = ssm.initialize(
        initial_mean=mean,
        initial_covariance=cov,
        dynamics_weights=F,
        dynamics_covariance=Q,
        emission_weights=H,
        emission_covariance=R,
    )

    def step(params, _):
        statistics, _ = jax.vmap(lambda z: ssm.e_step(params, z))(z)
        params, _ = ssm.m_step(params, properties, statistics, None)
        return params._replace(initial=start.initial), None

    _, dynamics, emissions = jax.lax.scan(step, start, length=iterations)[0]
    return dynamics.weights, dynamics.cov, emissions.weights, emissions.cov


def kalman_py_filter(model, z):
    """Only its extended filter takes an F that changes, so that gets the exact Jacobians."""
    F, Q, H, R, mean, cov, scales = model.dense()
    if scales is None:
        return kalman_py._kalman_filter(F, H, Q, R, mean, cov, z, square_root=False)
    return kalman_py._ekf_filter(
        *(Q, R, mean, cov, z, scales),
        f=lambda x, scale: scale * kalman_py._mm(F, x),
        h=lambda x: kalman_py._mm(H, x),
        jac_f=lambda _, scale: scale * F,
        jac_h=lambda _: H,
        residual=None,
        square_root=False,
    )


def kalman_py_likelihood(model, z):
    return kalman_py_filter(model, z).log_likelihood


def kalman_py_smoother(model, z):
    F = model.F if model.scales is None else model.scales[:, None, None] * model.F
    result = kalman_py.rts_smoother(F, kalman_py_filter(model, z))
    return result.means, result.covs


def in_jax(model, z, smoother):
    """Functions of one track's model and z."""
    if np.isnan(z).any():  # Neither takes gaps.
        return {}
    with_dynamax = dynamax_smoother if smoother else dynamax_likelihood
    peers = {
        "dynamax": lambda model, z: with_dynamax(model.dense(), z),
        "kalman-py": kalman_py_smoother if smoother else kalman_py_likelihood,
    }
    return peers | ({"dynamax diagonal": with_dynamax} if model.is_diagonal else {})


def state_space(model, z, method):
    """One track in float64. Its default tolerance lets the covariance settle."""
    model = jax.tree.map(np.float64, model)
    F, Q, H, R, *_, scales = model
    peer = kalman_smoother.KalmanSmoother(*H.shape, filter_method=method, smoother_output=MOMENTS)
    peer.bind(np.float64(z))
    peer["design"], peer["obs_cov"] = H, np.diag(R) if model.is_diagonal else R
    peer["selection"], peer["state_cov"] = np.eye(len(F)), Q
    # Its matrix at t leads away from step t.
    peer["transition"] = F if scales is None else F[..., None] * np.roll(scales, -1)
    peer.initialize_known(*model.first_prediction())
    return peer


def statsmodels_smoother(peer):
    """Without the copies that `smooth` makes of all that the filter computed."""
    peer._filter()
    result = peer._smooth()
    return np.asarray(result.smoothed_state).T, np.asarray(result.smoothed_state_cov).T


def in_statsmodels(model, z, smoother):
    """Calls that are set up already, and so ignore their arguments."""
    methods = {"": CONVENTIONAL, " univariate": UNIVARIATE}
    if model.H.shape[-2] > model.H.shape[-1]:
        methods |= {f" collapsed{name}": method | COLLAPSED for name, method in methods.items()}
    run = statsmodels_smoother if smoother else kalman_smoother.KalmanSmoother.loglike

    def prepared(method):
        if z.ndim == 2:
            peer = state_space(model, z, method)
            return lambda *_: run(peer)
        tracks = (jax.tree.map(lambda x, k=k: x[k], (model, z)) for k in range(len(z)))
        peers = [state_space(*track, method) for track in tracks]
        return lambda *_: jax.tree.map(lambda *x: np.stack(x), *map(run, peers))

    return {f"statsmodels{name}": prepared(method) for name, method in methods.items()}
