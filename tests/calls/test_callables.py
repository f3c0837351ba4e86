"""A model's functions may be pytrees, and may have derivatives only in reverse mode."""

import math
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from references import assert_close, slope
from scipy.linalg import expm
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import kfjax

KEY, Z = jax.random.key(0), np.float32([[0.5, -1], [1, 0.25], [0, 2]])
EYE = np.eye(2, dtype=np.float32)
START = kfjax.Gaussian(np.float32([1, -1]), EYE)


class Power(eqx.Module):
    """x ↦ A^count x, with leaves that Python must read."""

    A: jax.Array
    count: int = 2
    side: str = "left"
    negated: bool = False
    after: object = jnp.positive

    def __call__(self, x):
        for _ in range(self.count):
            x = self.A @ x if self.side == "left" else x @ self.A
        return self.after(-x if self.negated else x)


def linear_likelihood(F, H=EYE):
    """Of Z, from START with unit noise, by statsmodels."""
    F = np.float64(F)
    peer = KalmanFilter(2, 2, design=H, obs_cov=EYE, transition=F, selection=EYE, state_cov=EYE)
    peer.bind(np.float64(Z))
    peer.initialize_known(F @ START.mean, F @ F.T + EYE)
    return peer.loglike()


def likelihood(f, h=lambda x: x, **options):
    return kfjax.log_likelihood(kfjax.NonlinearModel(f, EYE, h, EYE), START, Z, **options)


A = np.float32([[0.9, 0.3], [-0.2, 0.7]])


def test_a_module_serves_as_f_and_h_with_its_other_leaves_untraced():
    found = likelihood(Power(jnp.array(A)), Power(jnp.array(A), 1, "right", True))
    assert_close(found, linear_likelihood(A @ A, -A.T), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [kfjax.Unscented(), kfjax.Particle(50)])
def test_a_network_means_what_a_function_that_calls_it_means(method):
    net = eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=KEY)
    expected = likelihood(lambda x: net(x), method=method, key=KEY)
    assert_close(likelihood(net, method=method, key=KEY), expected, 1e-6)


@pytest.mark.slow
def test_a_module_serves_in_steps_modes_and_model_functions():
    f, method = Power(jnp.array(A)), kfjax.Extended()
    model = kfjax.NonlinearModel(f, EYE, Power(jnp.array(EYE)), EYE)
    assert_close(method.predict(method.init(START), model).mean, A @ A @ START.mean, 1e-6)
    smoothed = kfjax.run_smoother(lambda _: model, START, Z, np.zeros(3))
    same = kfjax.SwitchingModel([model, model], [[0.5, 0.5]] * 2)
    for found in smoothed.log_likelihood, kfjax.log_likelihood(same, START, Z):
        assert_close(found, linear_likelihood(A @ A), 1e-6)


@pytest.mark.slow
def test_the_gradient_by_a_model_holds_that_by_its_module(x64):
    def total(model):
        return kfjax.log_likelihood(model, START, Z)

    point, direction = np.float64(A), np.array([[1.0, -2], [3, 0.5]])
    model = kfjax.NonlinearModel(Power(jnp.array(point)), EYE, lambda x: x, EYE)
    gradient = eqx.filter_jit(eqx.filter_grad(total))(model)
    expected = slope(lambda A: linear_likelihood(A @ A), point, direction)
    assert_close((gradient.f.A * direction).sum(), expected, 1e-7)


def test_a_model_with_a_network_passes_through_jit_and_pickle():
    net = eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, jnp.sin, key=KEY)
    model = kfjax.NonlinearModel(net, EYE, jnp.cos, EYE)
    assert model.f is net and len(jax.tree.leaves(model)) == 6
    assert eqx.tree_equal(jax.jit(lambda model: model)(model).f, net)
    assert eqx.tree_equal(eqx.combine(*eqx.partition(model, eqx.is_array)).f, net)
    small = kfjax.NonlinearModel(Power(jnp.array(A), after=abs), EYE)
    assert eqx.tree_equal(pickle.loads(pickle.dumps(small)).f, small.f)


def test_the_numbers_of_a_partial_are_leaves():
    model = kfjax.NonlinearModel(jax.tree_util.Partial(jnp.multiply, 3.0), jnp.square)
    assert jax.tree.leaves(model) == [3.0]
    doubled = jax.tree.map(lambda x: 2 * x, model)
    assert doubled.f(1.0) == 6 and doubled.Q is jnp.square


@jax.custom_vjp
def product(A, x):
    return A @ x


product.defvjp(lambda A, x: (A @ x, (A, x)), lambda at, y: (jnp.outer(y, at[1]), y @ at[0]))


def runge_kutta(A):
    return sum(np.linalg.matrix_power(A, k) / math.factorial(k) for k in range(5))


def solved(A, x):
    return odeint(lambda x, _, A: A @ x, x, jnp.arange(2.0), A, rtol=1e-11, atol=1e-11)[1]


# A function of A and x, and its matrix.
REVERSED = {
    "custom_vjp": (product, lambda A: A),
    "in a call of kfjax": (lambda A, x: kfjax.rk4_step(lambda x: product(A, x), x, 1), runge_kutta),
    "odeint": (solved, expm),
}


def test_jacobians_come_from_a_custom_vjp():
    found = likelihood(lambda x: product(A, x), lambda x: product(A.T, x))
    assert_close(found, linear_likelihood(A, A.T), 1e-6)
    nested, matrix = REVERSED["in a call of kfjax"]
    assert_close(kfjax.linearize(lambda x: nested(A, x), [1, 2]).F, matrix(A), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", REVERSED)
def test_a_likelihood_has_a_gradient_through_a_custom_vjp(x64, may_fall_back, name):
    (f, matrix), point, direction = REVERSED[name], np.float64(A), np.array([[1.0, -2], [3, 0.5]])

    def total(A):
        model = kfjax.NonlinearModel(lambda x: f(A, x), EYE, lambda x: x, EYE)
        return kfjax.log_likelihood(model, START, np.float64(Z))

    value, gradient = jax.jit(jax.value_and_grad(total))(point)
    assert_close(value, linear_likelihood(matrix(point)), 1e-8)
    expected = slope(lambda A: linear_likelihood(matrix(A)), point, direction)
    assert_close((gradient * direction).sum(), expected, 1e-7)


def test_another_type_error_is_not_tried_again():
    calls = []

    def wrong(x):
        calls.append(None)
        return x @ jnp.ones(3)

    with pytest.raises(TypeError, match="dot_general"):
        kfjax.linearize(wrong, [1, 2])
    assert len(calls) == 1


@pytest.mark.slow
def test_a_function_with_an_effect_has_the_gradient_of_a_batch():
    def slope(effect):
        def f(x):
            effect(x)
            return jnp.sin(x)

        def total(q):
            model = kfjax.NonlinearModel(f, q * jnp.eye(2), jnp.cos, np.eye(2))
            return kfjax.log_likelihood(model, (np.ones(2), np.eye(2)), np.ones((3, 4, 2))).sum()

        return jax.grad(total)(1.0)

    found = slope(lambda x: jax.debug.callback(lambda _: None, x))
    np.testing.assert_allclose(found, slope(lambda _: None), rtol=1e-5)
