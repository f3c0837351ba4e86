"""A parameter that a later JAX adds to a primitive makes a program fall back."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from kfjax._compiler import map_members, ops
from kfjax._compiler.front import entries, expansions
from kfjax._compiler.ir import operations
from kfjax._compiler.loops import arrays, views

X = np.float32([[[1, -2], [0.5, 3]], [[0, 4], [-1, 2]]])


def doubled(x):
    return lax.while_loop(lambda y: y.sum() < 9, lambda y: 2 * y, x)


@pytest.mark.parametrize(
    ("name", "parameter", "function"),
    [
        ("transpose", "permutation", lambda x: x.T),
        ("cumsum", "reverse", lambda x: lax.cumsum(x, reverse=True)),
        ("scan", "unroll", lambda x: lax.scan(lambda a, b: (a + b, a), x[0], x)[1]),
        ("while", "body_nconsts", doubled),
        ("cond", "branches", lambda x: lax.cond(x[0, 0] > 0, jnp.abs, jnp.negative, x)),
        ("jit", "keep_unused", jax.jit(lambda x: x + 1)),
        ("custom_jvp_call", "symbolic_zeros", jax.nn.relu),
    ],
)
def test_a_rule_declines_a_parameter_that_it_does_not_know(
    use_backend, monkeypatch, caplog, name, parameter, function
):
    use_backend("")
    op = ops.OPS[name]
    monkeypatch.setitem(ops.OPS, name, op._replace(parameters=op.parameters - {parameter}))
    with caplog.at_level(logging.INFO, "kfjax"):
        found = jax.jit(lambda x: map_members(function, [x], [1], 2))(X)
    assert f"it uses {name} with {parameter}" in caplog.text
    np.testing.assert_array_equal(found, jax.jit(jax.vmap(function))(X))


def test_a_parameter_of_one_primitive_is_unknown_to_another():
    (eqn,) = jax.make_jaxpr(jnp.transpose)(X).eqns
    later = eqn.replace(params={**eqn.params, "out_sharding": None})
    assert ops.unknown(eqn) == ""
    assert ops.unknown(later) == "transpose with out_sharding"


def test_the_rows_hold_the_parameters_of_this_jax():
    """For the primitives that no function of `jax.numpy` makes."""
    own = jax.custom_vjp(jnp.sin)
    own.defvjp(lambda x: (jnp.sin(x), None), lambda _, g: (g,))

    def function(x):
        calls = own(x), jax.checkpoint(jnp.sin)(x), jax.custom_batching.sequential_vmap(jnp.sin)(x)
        marks = checkpoint_name(x, "x"), lax.optimization_barrier(x), lax.stop_gradient(x), x.copy()
        chosen = lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos)
        return calls, marks, chosen, x.at[0].min(1), x.at[0].subtract(1), lax.cummin(x)

    assert [why for eqn in jax.make_jaxpr(function)(X).eqns if (why := ops.unknown(eqn))] == []


def test_the_table_and_the_rules_list_the_same_operations():
    native = {*arrays._RULES, *views._RULES, *views._PLACES, "reshape", "squeeze"}
    assert {*operations.OPERATIONS, *operations.FUNCTIONS} == ops.ELEMENTWISE
    assert entries.REARRANGEMENTS.keys() == ops.REARRANGEMENTS
    assert ops.with_role(ops.Role.EXPANSION) <= expansions.RULES.keys()
    assert {*ops.with_role(ops.Role.ARRAY), *ops.REDUCTIONS} <= native
    assert {*native, *expansions.RULES, *entries._RULES} <= ops.OPS.keys()
