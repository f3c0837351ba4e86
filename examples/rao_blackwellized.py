"""A Rao-Blackwellized particle filter from the toolbox, for a sensor with bursts of glint.

Given the times of the bursts, the model is linear and Gaussian. So each particle draws only those,
and carries a Kalman filter for the target's position and velocity.
"""

import jax
import jax.numpy as jnp
import numpy as np

import kfjax

MOTION, H = kfjax.kinematic(dt=1.0, density=0.05), np.eye(1, 2)
VARIANCES = jnp.array([1.0, 20.0**2])  # of a clean measurement, and of one with glint
CHANCE_OF_GLINT = jnp.array([0.05, 0.7])  # after a clean step, and after one with glint
INITIAL = kfjax.Gaussian(np.zeros(2), np.eye(2))


def next_glint(key, glint):
    return jax.random.bernoulli(key, CHANCE_OF_GLINT[glint]).astype(int)


@kfjax.compiled
def particle_filter(key, z, num=200):
    """Return one track's filtered means and its log-likelihood."""

    def step(carry, given):
        ((glint, estimates), log_weights), ((draw, choose), z) = carry, given
        glint = next_glint(draw, glint)
        predicted = kfjax.kalman_predict(estimates, MOTION.F, MOTION.Q)
        update = kfjax.kalman_update(predicted, z, H, VARIANCES[glint, None, None])

        log_weights += update.innovation.log_likelihood
        mean = jax.nn.softmax(log_weights) @ update.estimate.mean
        drawn = kfjax.resample_particles(choose, (glint, update.estimate), log_weights)
        return (drawn.particles, drawn.log_weights), (mean, jax.nn.logsumexp(log_weights))

    estimates = jax.tree.map(lambda x: jnp.broadcast_to(x, (num, *x.shape)), INITIAL)
    start = (jnp.zeros(num, int), estimates), jnp.full(num, -np.log(num))
    _, (means, log_densities) = jax.lax.scan(step, start, (jax.random.split(key, (len(z), 2)), z))
    return means, log_densities.sum()


def simulate(key, steps):
    """Return one track's true states and its measurements."""

    def step(carry, keys):
        glint = next_glint(keys[0], carry[0])
        x = kfjax.draw_gaussian(keys[1], MOTION.Q, mean=MOTION.F @ carry[1])
        return (glint, x), (x, kfjax.draw_gaussian(keys[2], VARIANCES[glint], mean=H @ x))

    first, rest = jax.random.split(key)
    start = 0, kfjax.draw_gaussian(first, INITIAL.cov, mean=INITIAL.mean)
    return jax.lax.scan(step, start, jax.random.split(rest, (steps, 3)))[1]


def main(tracks=100, steps=100):
    truths, filters = jax.random.split(jax.random.key(0), (2, tracks))
    x, z = jax.vmap(kfjax.compiled(simulate), (0, None))(truths, steps)
    means, _ = jax.jit(jax.vmap(particle_filter))(filters, z)

    average = kfjax.LinearModel(MOTION.F, MOTION.Q, H, ((z - x[..., :1]) ** 2).mean())
    kalman = kfjax.run_filter(average, INITIAL, z).filtered.mean
    errors = [float(jnp.sqrt(((each - x)[..., 0] ** 2).mean())) for each in (means, kalman)]
    print("Position error: {:.2f}, against {:.2f} for one Kalman filter.".format(*errors))
    return errors


if __name__ == "__main__":
    main()
