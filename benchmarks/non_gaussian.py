"""Races of the particle filter and smoother, and the cost of Laplace's method."""

from functools import partial

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.smc import backward_sampler, particle_filter
from cuthbertlib.resampling import adaptive, systematic
from cuthbertlib.smc.smoothing import mcmc
from jax.scipy import special

import kfjax
from benchmarks import linear, plain_jax, shapes
from benchmarks.plain_jax import logpdf
from benchmarks.timing import Race, at_most, best_seconds, compiled

LAPLACE_TARGET = 12  # Gaussian smoothers


def problem(steps, tracks=()):
    model, _ = linear.problem((), steps)
    given = kfjax.LinearModel(*model[:4]), model[4:], steps
    return jax.random.key(0), model, kfjax.simulate(jax.random.key(1), *given, batch_shape=tracks).z


def ours(function, num, key, model, z):
    linear_model, initial = kfjax.LinearModel(*model[:4]), kfjax.Gaussian(*model[4:])
    return function(linear_model, initial, z, method=kfjax.Particle(num), key=key)


our_bootstrap = partial(ours, kfjax.log_likelihood)


def our_smoother(*args):
    return ours(kfjax.run_smoother, *args).smoothed.mean


def cuthbert_states(num, key, model, z):
    F, Q, H, R, mean, cov = model
    root_Q, root_P, density = jnp.linalg.cholesky(Q), jnp.linalg.cholesky(cov), logpdf(R)
    method = particle_filter.build_filter(
        lambda key: mean + root_P @ jax.random.normal(key, mean.shape),
        lambda key, x, _: F @ x + root_Q @ jax.random.normal(key, x.shape),
        lambda _, x, z: density(z - H @ x),
        num,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )
    first, second = jax.random.split(key)
    return cuthbert.filter(method, z, method.init_prepare(key=first), key=second)


def bootstrap(num, steps):
    contenders = {
        "kfjax": partial(our_bootstrap, num),
        "cuthbert": lambda *args: cuthbert_states(num, *args).log_normalizing_constant[-1],
    }
    return Race(num * steps, problem(steps), contenders, agree_in_distribution)


def agree_in_distribution(ours, theirs):
    """Two independent estimates. From key to key, each has a standard deviation of 0.09."""
    assert abs(ours - theirs) <= 4 * 0.09 * 2**0.5


def agree_on_average(tolerance, ours, theirs):
    """Two random estimates, whose mean difference is that fraction of their spread at most."""
    assert abs(ours - theirs).mean() <= tolerance * ours.std()


def smoother(num, steps):
    """Both take one Metropolis step from the ancestor."""

    def with_cuthbert(key, model, z):
        states, density = cuthbert_states(num, key, model, z), logpdf(model[1])
        method = backward_sampler.build_smoother(
            lambda old, new, _: density(new - model[0] @ old),
            partial(mcmc.simulate, n_steps=1),
            systematic.resampling,
            num,
        )
        return cuthbert.smoother(method, states, key=jax.random.key(2)).particles[1:].mean(1)

    contenders = {"kfjax": partial(our_smoother, num), "cuthbert": with_cuthbert}
    return Race(num * steps, problem(steps), contenders, partial(agree_on_average, 0.1))


def batch(tracks, num, steps):
    by_hand = partial(plain_jax.linear_bootstrap, num)
    contenders = {"kfjax": partial(our_bootstrap, num), "jax": by_hand}
    agree = partial(agree_on_average, 0.5)
    return Race(tracks * num * steps, problem(steps, tracks), contenders, agree)


def volatility(tracks, num, steps):
    def density(z, x):
        return -(np.log(2 * np.pi) + x + z**2 * jnp.exp(-x)).sum(-1) / 2

    def with_kfjax(key, z):
        method = kfjax.Particle(num, log_density=lambda _, z, x: density(z, x))
        return kfjax.log_likelihood(
            kfjax.LinearModel(0.95, 0.09), (0, 1), z, method=method, key=key
        )

    start = partial(jax.random.normal, shape=(num, 1))
    by_hand = partial(plain_jax.bootstrap, start, lambda x, noise: 0.95 * x + 0.3 * noise, density)
    z = np.random.default_rng(0).standard_t(5, (tracks, steps, 1)).astype(np.float32)
    contenders, agree = {"kfjax": with_kfjax, "jax": by_hand}, partial(agree_on_average, 0.1)
    return Race(tracks * num * steps, (jax.random.key(0), z), contenders, agree)


def counts(n, m, steps):
    """A model whose signals have a deviation of 1, and Poisson counts of their exponentials."""
    model, z = shapes.problem(n, m, steps, diagonal=True)
    quiet = kfjax.LinearModel(*model[:3], kfjax.Diagonal(0 * model.R))
    signal = np.array(kfjax.simulate(jax.random.key(0), quiet, model[4:6], steps).z)
    z = np.random.default_rng(0).poisson(np.exp(signal / signal.std()))
    return model._replace(H=model.H / signal.std()), z.astype(np.float32)


def our_laplace(model, z):
    def poisson(z, s):
        return z * s - jnp.exp(s) - special.gammaln(z + 1)

    return shapes.ours(partial(kfjax.laplace, log_density=poisson), model, z)


def report_laplace():
    args = jax.device_put(counts(8, 100, 1000))
    calls = {f: partial(compiled(f, args), *args) for f in (our_laplace, shapes.our_smoother)}
    result, (ours, plain) = calls[our_laplace](), best_seconds(calls).values()
    ratio = at_most(ours / plain, LAPLACE_TARGET)
    assert result.converged
    print(
        f"laplace for 8 states and 100 counts takes {result.steps} Newton steps and "
        f"{1e3 * ours:.1f} ms. In Gaussian smoothers, that is {ratio}.\n"
    )
