"""Run by test_devices.py on four devices: each way to shard is right, and gathers no tracks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType
from references import assert_close, problem

import kfjax

Z = np.float32(problem(1, 1, batch=(8,)).z)


def run(function, log_Q, z):
    return function(kfjax.LinearModel(0.9, jnp.exp(log_Q), 1.0, 1.0), (0.0, 1.0), z)


def objective(log_Q, z):
    return run(kfjax.log_likelihood, log_Q, z).sum()


def means(z):
    return run(kfjax.run_smoother, 0.0, z).smoothed.mean


def everything(z):
    return means(z), jax.grad(objective)(0.0, z), kfjax.fit(objective, 0.0, args=(z,)).value


def particles_and_model_functions(z):
    def model(dt):
        Q = kfjax.discretize(-1, dt, density=kfjax.cov_from_params(dt)).Q
        return kfjax.NonlinearModel(jnp.sin, Q, jnp.sin, 1)

    options = {"method": kfjax.Particle(8), "key": jax.random.key(0)}
    own = jax.vmap(kfjax.compiled(lambda z: jax.lax.scan(lambda x, z: (x + z, x), z[0], z)[1]))(z)
    return [kfjax.run_filter(model, (0, 1), z, np.ones((1, 1)), **options).filtered.mean, own]


def plain_calls(z):
    """With a number that changes, and a large constant that lives on one device."""
    table = jax.device_put(np.ones(200, np.float32), jax.devices()[0])

    def filtered(gain):
        model = kfjax.NonlinearModel(lambda x: gain * x * table.mean(), 1.0, lambda x: x, 1.0)
        return kfjax.run_filter(model, (0.0, 1.0), z).filtered.mean

    linear = kfjax.run_filter(kfjax.LinearModel(0.9, 1.0, 1.0, 1.0), kfjax.Gaussian(0.0, 1.0), z)
    return [filtered(0.5), filtered(0.7), linear.filtered.mean]


def check(function, z, expected):
    compiled = jax.jit(function).lower(z).compile()
    assert not any(word in compiled.as_text() for word in ("all-gather", "all-to-all"))
    found = compiled(z)
    assert found[0].addressable_shards[0].data.shape == (2, 12, 1)
    assert_close(found, expected, 1e-5)


def main():
    jax.config.update("jax_disable_most_optimizations", True)
    expected = jax.jit(everything)(Z), jax.jit(particles_and_model_functions)(Z)
    plain = plain_calls(Z)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("tracks",), (kind,))
        with jax.set_mesh(mesh):
            z = jax.device_put(Z, jax.P("tracks"))
            check(everything, z, expected[0])
            check(particles_and_model_functions, z, expected[1])
            found = plain_calls(z)
            assert all(x.addressable_shards[0].data.shape == (2, 12, 1) for x in found)
            assert_close(found, plain, 1e-5)
        print(kind.name)
    by_hand = jax.shard_map(means, mesh=mesh, in_specs=jax.P("tracks"), out_specs=jax.P("tracks"))
    check(lambda z: [by_hand(z)], z, expected[0][:1])
    print("shard_map")


if __name__ == "__main__":
    main()
