"""Tune a Kalman filter that is written by hand, on the storms of `storm_tracks.py`.

The filter is plain JAX for one track. `kfjax.compiled` makes it one piece of machine code, and
`vmap` runs that for all tracks. The example times its gradient with and without.
"""

import timeit

import jax
import jax.numpy as jnp
import numpy as np
import storm_tracks

import kfjax

H = np.eye(2, 4)


def log_likelihood(params, first, dt, z):
    """That of one storm, whose z is NaN after its end. The state is [position, velocity]."""
    drift = jnp.kron(jnp.array([[0, 1], [0, -params["beta"]]]), np.eye(2))
    density, R = kfjax.diagonal_covariance(params["q"]), params["r"] ** 2 * np.eye(2)

    def step(estimate, given):
        (x, P), (dt, z) = estimate, given
        motion = kfjax.discretize(drift, dt, Fq=np.eye(4, 2, k=-2), density=density)
        x, P = motion.F @ x, motion.F @ P @ motion.F.T + motion.Q

        seen = ~jnp.isnan(z).any()
        error, S = jnp.where(seen, z - H @ x, 0), H @ P @ H.T + R
        K = seen * jnp.linalg.solve(S, H @ P).T
        kept = np.eye(4) - K @ H
        P = kept @ P @ kept.T + K @ R @ K.T  # Joseph's form, which rounding can't make indefinite
        return kfjax.Gaussian(x + K @ error, (P + P.T) / 2), seen * kfjax.gaussian_logpdf(error, S)

    initial = kfjax.initial_estimate(first, R, 5.0**2 * np.eye(2))
    return jax.lax.scan(step, initial, (dt, z))[1].sum()


def objective(one_storm):
    """Return the log-likelihood of all storms, as a function of the parameters' logarithms."""

    def total(logs, *storms):
        return jax.vmap(one_storm, (None, 0, 0, 0))(jax.tree.map(jnp.exp, logs), *storms).sum()

    return total


def seconds(function, *args):
    gradient = jax.jit(jax.grad(function))
    return min(timeit.repeat(lambda: jax.block_until_ready(gradient(*args)), number=1, repeat=4))


def main():
    first, tracks = storm_tracks.stack(storm_tracks.split(storm_tracks.load_storms())[0])
    storms = jax.device_put((first, tracks.inputs, tracks.z))
    start = jax.tree.map(np.log, storm_tracks.GUESS)
    plain, compiled = objective(log_likelihood), objective(kfjax.compiled(log_likelihood))

    result = kfjax.fit(compiled, start, args=storms)
    params = jax.tree.map(np.exp, result.params)
    print(
        f"Fit to {len(first)} storms: log-likelihood {result.value:.2f}, after {result.steps} steps"
    )
    print(f"  beta = {params['beta']:.5f}, q = {params['q'].round(3)}, r = {params['r']:.5f}")

    slow, fast = (1000 * seconds(each, start, *storms) for each in (plain, compiled))
    print(f"A gradient takes {slow:.1f} ms under jit alone, and {fast:.1f} ms compiled.")
    return params, result.value


if __name__ == "__main__":
    main()
