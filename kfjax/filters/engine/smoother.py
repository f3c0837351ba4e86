"""The Rauch-Tung-Striebel smoother, for one track and every Gaussian method and form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import scan
from kfjax._linalg import Factor, divide_by_unit_lower, gram, matmul, semidefinite, triangularize
from kfjax.filters.engine.loop import Step, Track
from kfjax.filters.forms import FORMS
from kfjax.filters.methods import equations
from kfjax.filters.methods.gaussian import GaussianMethod, GaussianState


class Backward(NamedTuple):
    """The state before a step, given the state x after it: N(mean + gain (x − predicted), cov)."""

    mean: Array
    predicted: Array
    gain: Array
    cov: Array


def backward(faults: Faults, method: GaussianMethod, step: Step) -> Backward:
    """Triangularize the joint factor [[F L, L_Q], [L, 0]] of the states after and before.

    Nothing is subtracted from a covariance, and a singular prediction needs no inverse.
    """
    predicted, F, Q = method._transition(faults, step.before, step.dynamics)
    (L, d), (L_Q, d_Q) = FORMS[method.form].factor(step.before.spread), semidefinite.factor(Q)
    n = len(F)
    joint = jnp.block([[matmul(F, L), L_Q], [L, jnp.zeros_like(L)]])
    (T, _), rest = triangularize(Factor(joint, jnp.hstack([d, d_Q])), n)
    cov = gram(Factor(rest.columns[n:], rest.weights))
    return Backward(step.before.mean, predicted, divide_by_unit_lower(T[n:], T[:n]), cov)


def smooth_track(track: Track, last: GaussianState, links: Backward) -> Gaussian:
    """Walk back from the last filtered state, predicting with each step's backward link."""
    form = FORMS[last.form]

    def retreat(state: GaussianState, given: Any) -> tuple[GaussianState, Gaussian]:
        link, row = given
        residual = equations.residual(track.schedule.at(row), "state_residual")
        mean = link.mean + matmul(link.gain, residual(state.mean, link.predicted))
        spread = form.predict(state.spread, link.gain, link.cov)
        return GaussianState(mean, spread, state.form), Gaussian(state.mean, form.cov(state.spread))

    return scan(retreat, last, (links, track.schedule.sequences()), reverse=True)[1]
