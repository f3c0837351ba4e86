"""Races of other libraries' filters, unchanged, under `kfjax.compiled` and under `jit` alone."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from cuthbertlib.kalman import filtering
from dynamax import hidden_markov_model, nonlinear_gaussian_ssm

from benchmarks import linear, nonlinear, peers
from benchmarks.own_filters import STEPS, TRACKS, race


def dynamax_linear(function, tracks=TRACKS, n=4, m=2):
    args = linear.problem((tracks,), STEPS, n, m)
    return race(tracks * STEPS, args, lambda model, z: function(peers.Model(*model), z))


def dynamax_unscented():
    def run(model, z):
        F, Q, R, mean, cov = model
        params = nonlinear_gaussian_ssm.ParamsNLGSSM(
            mean, cov, lambda x: F @ x, Q, nonlinear.range_and_bearing, R
        )
        scales = nonlinear_gaussian_ssm.UKFHyperParams(1.0, 2.0, 0.0)
        result = nonlinear_gaussian_ssm.unscented_kalman_filter(params, z, scales)
        return result.filtered_means, result.marginal_loglik.sum()

    return race(TRACKS * STEPS, nonlinear.radar_problem(TRACKS, STEPS), run)


def dynamax_hidden_markov(states=4):
    rng = np.random.default_rng(0)
    start, transitions = (rng.dirichlet(np.ones(states), x) for x in (TRACKS, (TRACKS, states)))
    args = tuple(map(np.float32, (start, transitions, rng.normal(size=(TRACKS, STEPS, states)))))
    return race(
        TRACKS * STEPS, args, lambda *x: hidden_markov_model.hmm_smoother(*x).smoothed_probs
    )


def cuthbert_steps():
    def run(model, z):
        F, Q, H, R, mean, cov = model
        root_Q, root_R, root_P = map(jnp.linalg.cholesky, (Q, R, cov))

        def step(carry, z):
            predicted = filtering.predict(*carry, F, jnp.zeros(len(F)), root_Q)
            return filtering.update(*predicted, H, jnp.zeros(len(H)), root_R, z)

        return jax.lax.scan(step, (mean, root_P), z)[1].sum()

    return race(TRACKS * STEPS, linear.problem((TRACKS,), STEPS), run)


ROWS = {
    "compiled dynamax, filter": (180, partial(dynamax_linear, peers.dynamax_likelihood)),
    "compiled dynamax, smoother": (150, partial(dynamax_linear, peers.dynamax_smoother)),
    "compiled dynamax, UKF": (35, dynamax_unscented),
    "compiled dynamax, 9 states": (
        15,
        partial(dynamax_linear, peers.dynamax_likelihood, 500, 9, 3),
    ),
    "compiled dynamax, HMM": (6, dynamax_hidden_markov),
    "compiled cuthbert, steps": (10, cuthbert_steps),
}
