import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from references import assert_close, problem, with_statsmodels

import kfjax

HORNER = kfjax.Rewind(lambda total, x: (2 * total + x["digit"],) * 2, 3)


def after(digits):
    memory = HORNER.init(0.0, {"digit": 0.0})
    for digit in digits:
        memory, _ = HORNER.advance(memory, {"digit": digit})
    return memory


@pytest.mark.slow
def test_late_measurements_end_where_punctual_ones_do():
    given, method, delay = problem(2, 2), kfjax.Kalman(), 3
    model, nothing = kfjax.LinearModel(*given[:4]), np.full(2, np.nan)

    def step(state, z):
        state, _ = method.update(method.predict(state, model), model, z)
        return state, method.estimate(state)

    def wait(memory, _):
        return rewind.advance(memory, nothing)

    def receive(memory, z):
        return rewind.amend(wait(memory, None)[0], delay, lambda _: z)

    rewind = kfjax.Rewind(step, delay + 1)
    memory = lax.scan(wait, rewind.init(method.init(given[4:6]), nothing), length=delay)[0]
    last = jax.tree.map(lambda x: x[-1], lax.scan(receive, memory, given.z)[1])
    padded = given._replace(z=np.vstack([given.z, [nothing] * delay]))
    assert_close(last, [x[-1] for x in with_statsmodels(padded)[0]], 1e-5)


def test_changes_stay_and_come_in_any_order():
    memory = after([1, 0, 0, 0, 0])
    for age, digit in (0, 1), (2, 1), (0, 2):
        memory, y = HORNER.amend(memory, age, lambda x, d=digit: {"digit": x["digit"] + d})
    assert memory.state == y == 16 + 4 + 3


def test_each_member_has_its_age_and_a_bad_one_is_nan_for_it_alone():
    def amended(digit, age):
        return HORNER.amend(after([0.0, 0.0]), age, lambda _: {"digit": digit})[1]

    found = jax.vmap(jax.value_and_grad(amended), (None, 0))(3.0, jnp.array([0, 1, 2, -1]))
    np.testing.assert_array_equal(found, [[3, 6, np.nan, np.nan], [1, 2, np.nan, np.nan]])


def test_a_bad_value_in_a_repeated_step_raises():
    rewind = kfjax.Rewind(lambda _, P: (kfjax.cov_sqrt(P), None), 2)
    memory, _ = rewind.advance(rewind.init(np.eye(1), 1.0), 4.0)
    with pytest.raises(ValueError, match="cov is indefinite"):
        rewind.amend(memory, 0, jnp.negative)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HORNER.amend(after([1] * 5), 3, dict), "remembered step"),
        (lambda: HORNER.amend(after([1]), 0.5, dict), "age must be one integer"),
        (
            lambda: HORNER.amend(after([1]), 0, lambda x: 1.0),
            r"change\(x\) must have the structure",
        ),
        (lambda: after([[1, 2]]), r"x\['digit'\] must be float32 of shape \(\)"),
        (lambda: HORNER.advance(HORNER.init(0.0, {"digit": 0}), {"digit": 0.5}), "must be int32"),
        (lambda: HORNER.advance(0.0, {"digit": 0}), "memory must come from the init"),
        (lambda: kfjax.Rewind(abs, 0), "length must be at least 1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
