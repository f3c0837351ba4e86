"""Learn a pendulum's dynamics as a small network, from noisy measurements of its angle alone.

The filter infers the rate that nobody measured, and its likelihood is the loss. The data are
simulated. Usage: python learned_dynamics.py [picture.png]
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import kfjax

DT, LENGTH, TRACKS, BATCH, STEPS = 0.1, 40, 512, 32, 2000
START = kfjax.Gaussian(np.zeros(2), np.diag([0.7, 0.7]) ** 2)
Q, R = 0.01 * np.array([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]]), 0.05**2


def gravity_and_friction(x):
    return -4 * jnp.sin(x[0]) - 0.3 * x[1]


class Pendulum(eqx.Module):
    """One step of the angle and its rate, by the midpoint rule."""

    acceleration: eqx.Module

    def field(self, x):
        return jnp.array([x[1], self.acceleration(x)])

    def __call__(self, x):
        return x + DT * self.field(x + DT / 2 * self.field(x))


def model(pendulum):
    return kfjax.NonlinearModel(pendulum, Q, lambda x: x[0], R)


def loss(pendulum, z):
    return -kfjax.log_likelihood(model(pendulum), START, z).mean() / LENGTH


def train(pendulum, z):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))

    @eqx.filter_jit
    def step(pendulum, state, batch):
        updates, state = optimizer.update(eqx.filter_grad(loss)(pendulum, batch), state)
        return eqx.apply_updates(pendulum, updates), state

    state, rng = optimizer.init(eqx.filter(pendulum, eqx.is_array)), np.random.default_rng(0)
    for _ in range(STEPS):
        pendulum, state = step(pendulum, state, z[rng.choice(len(z), BATCH, replace=False)])
    return pendulum


def draw(pendulums, states, picture):
    grid = np.stack(np.meshgrid(np.linspace(-2, 2, 30), np.linspace(-3, 3, 30)), -1)
    figure = pyplot.figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, (title, pendulum) in zip(axes, pendulums.items()):
        arrows = np.asarray(jnp.vectorize(pendulum.field, signature="(2)->(2)")(grid))
        ax.plot(*states[::5].T, ".", color="lightgray", markersize=2, zorder=0)
        ax.streamplot(*np.moveaxis(grid, -1, 0), *np.moveaxis(arrows, -1, 0), linewidth=0.8)
        ax.set(title=title, xlabel="angle (rad)", xlim=(-2, 2), ylim=(-3, 3))
    axes[0].set(ylabel="rate (rad/s)")
    figure.savefig(picture, dpi=100)
    print(f"Saved {picture}")


def main(picture="learned_dynamics.png"):
    data_key, network_key = jax.random.split(jax.random.key(0))
    true = Pendulum(eqx.nn.Lambda(gravity_and_friction))
    swings = kfjax.simulate(data_key, model(true), START, LENGTH, batch_shape=2 * TRACKS)
    seen, unseen = np.split(np.asarray(swings.z), 2)

    network = eqx.nn.MLP(2, "scalar", 16, 1, jnp.tanh, key=network_key)
    learnt = train(Pendulum(network), seen)

    states = np.asarray(swings.x)[TRACKS:].reshape(-1, 2)
    found, exact = jax.vmap(learnt.acceleration)(states), jax.vmap(gravity_and_friction)(states)
    error = float(jnp.linalg.norm(found - exact) / jnp.linalg.norm(exact))
    scores = [-float(loss(each, unseen)) for each in (learnt, true)]
    print(f"On unseen swings, the acceleration is off by {error:.1%}.")
    print("The log-likelihood of a step is {:.3f}, and {:.3f} for the true model.".format(*scores))
    draw({"true": true, "learnt": learnt}, states, picture)
    return error, *scores


if __name__ == "__main__":
    main(*sys.argv[1:])
