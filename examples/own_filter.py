"""Two filters written by hand from the toolbox, for a batch of pendulums, and one of them tuned.

The state is [angle, rate]. A camera sees only how far the bob is to the side.
"""

import jax
import jax.numpy as jnp
import optax

import kfjax

DT, R = 0.05, 0.1**2 * jnp.eye(1)
INITIAL = kfjax.Gaussian(jnp.array([1.0, 0.0]), kfjax.diagonal_covariance([0.2, 0.2]))
DENSITY = 0.2


def f(x):
    return kfjax.rk4_step(lambda x: jnp.array([x[1], -9.81 * jnp.sin(x[0])]), x, DT)


def h(x):
    return jnp.sin(x[:1])


def process_noise(density):
    return kfjax.kinematic(DT, density=density).Q


def extended_filter(density, z):
    """One track's filtered means and log-likelihood."""

    def step(estimate, z):
        dynamics = kfjax.linearize(f, estimate.mean)
        Q = process_noise(density)
        estimate = kfjax.kalman_predict(estimate, dynamics.F, Q, mean=dynamics.value)
        sensor = kfjax.linearize(h, estimate.mean)
        update = kfjax.kalman_update(estimate, z, sensor.F, R, expected=sensor.value)
        return update.estimate, (update.estimate.mean, update.innovation.log_likelihood)

    _, (means, log_densities) = jax.lax.scan(step, INITIAL, z)
    return means, log_densities.sum()


def particle_filter(key, density, z, num=1000):
    """The same, from a bootstrap filter that resamples in every step."""

    def step(particles, given):
        (move, choose), z = given
        particles = kfjax.draw_gaussian(move, process_noise(density), mean=f(particles))
        log_weights = kfjax.gaussian_logpdf(z - jax.vmap(h)(particles), R)
        mean = jax.nn.softmax(log_weights) @ particles
        chosen = kfjax.resample(choose, log_weights, log=True)
        return particles[chosen], (mean, jax.nn.logmeanexp(log_weights))

    first, rest = jax.random.split(key)
    particles = kfjax.draw_gaussian(first, INITIAL.cov, num, mean=INITIAL.mean)
    keys = jax.random.split(rest, (len(z), 2))
    _, (means, log_densities) = jax.lax.scan(step, particles, (keys, z))
    return means, log_densities.sum()


def tune(z, guess=1.0, steps=100):
    """The noise density of the highest likelihood, by a plain optax loop."""
    optimizer = optax.adam(0.1)

    def loss(log_density):
        return -jax.vmap(extended_filter, (None, 0))(jnp.exp(log_density), z)[1].mean()

    @jax.jit
    def improve(params, state):
        updates, state = optimizer.update(jax.grad(loss)(params), state)
        return optax.apply_updates(params, updates), state

    params = jnp.log(jnp.float32(guess))
    state = optimizer.init(params)
    for _ in range(steps):
        params, state = improve(params, state)
    return jnp.exp(params)


def main(tracks=100):
    model = kfjax.NonlinearModel(f, process_noise(DENSITY), h, R)
    truth = kfjax.simulate(jax.random.key(0), model, INITIAL, 100, batch_shape=tracks)
    keys = jax.random.split(jax.random.key(1), tracks)
    results = {
        "extended": jax.jit(jax.vmap(extended_filter, (None, 0)))(DENSITY, truth.z),
        "particle": jax.jit(jax.vmap(particle_filter, (0, None, 0)))(keys, DENSITY, truth.z),
    }
    for name, (means, log_likelihoods) in results.items():
        error = jnp.median(abs(means - truth.x)[..., 0])
        print(
            f"{name}: median angle error {error:.3f}, log-likelihood {log_likelihoods.mean():.1f}"
        )
    density = tune(truth.z)
    print(f"Tuned noise density {density:.3f}; the true one is {DENSITY}.")
    return results, density


if __name__ == "__main__":
    main()
