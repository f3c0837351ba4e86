"""Further steps of `random_programs`, for users' own code: draws, long axes and constant parts.

Each takes a scope and two vectors, and returns a vector of about size 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

import kfjax


def key_of(s, a):
    """A typed or a legacy key, which is a constant or depends on the data."""
    key = s.rng.choice([random.key, random.PRNGKey])(s.rng.randrange(100))
    return random.fold_in(key, a[0] > 0.1234567) if s.rng.random() < 0.7 else key


def drawn(s, a, b):
    keys = random.split(key_of(s, b), 3)
    draw = s.rng.choice([random.normal, random.uniform, random.exponential, random.laplace])

    def step(carry, own):
        key, fresh = random.split(lax.cond(carry[1][0] > 0.1234567, lambda: own, lambda: carry[0]))
        return (key, jnp.sin(carry[1] + draw(fresh, a.shape, a.dtype))), fresh

    (_, last), used = lax.scan(step, (keys[0], a), keys[1:])
    return random.permutation(used[s.rng.randrange(2)], last)


def factored(s, a, b):
    """The diagonal keeps each reflection's sign away from its jump."""
    M = jnp.vstack([jnp.sin(s.A * a) / len(a) + 3 * np.eye(len(a), dtype=a.dtype), b / 2])
    Q, R = jnp.linalg.qr(s.rng.choice([M, -M, M[:-1]]))
    return Q[-1] + R[s.entry()] / 4


def cloud(s, a, b):
    """Many points, as the rows of a matrix."""
    count = s.rng.choice([17, 64, 67, 130, 300])
    return jnp.sin(a + b * random.normal(key_of(s, a), (count, len(a)), a.dtype))


def along_a_long_axis(s, a, b):
    X = cloud(s, a, b)
    w, count = jax.nn.softmax(X @ b), len(X)
    ranks = jnp.arange(count) * 0.1234567 / count
    return s.rng.choice(
        [
            lambda: w @ X,
            lambda: X.var(0) + X.T.max(1) / 2,
            lambda: jnp.tanh(X @ s.A).mean(0) + X.sum() / X.size,
            lambda: lax.cumsum(X, 0, reverse=s.rng.random() < 0.5)[count // 3] / count**0.5,
            lambda: jnp.cumsum(X.T, 1).mean(1) / count,
            lambda: X.reshape(len(a), -1)[:, ::-3].mean(1),
            lambda: jnp.einsum("ki,kj,k->ij", X, X, w)[s.entry()],
            lambda: (X[:, :, None] * X[:, None] @ s.A).mT.mean((0, 2)),
            lambda: jnp.concatenate([X[5:], X[:2] ** 2], 0).mean(0),
            lambda: jnp.stack([X[:, 0], X[::-1, -1]], 1).prod(1)[: len(a)],
            lambda: X[jnp.searchsorted(jnp.cumsum(w), ranks[::9] * 7.77)].mean(0),
            lambda: X.at[np.arange(count) // 3].add(X).mean(0) / 2,
            lambda: jnp.sort(X + ranks[:, None], 0)[count // 2],
            lambda: lax.top_k(X[:, 0] + ranks, len(a))[0],
            lambda: lax.cumlogsumexp(X, 0)[count // 2] / 5,
            lambda: lax.scan(lambda Y, r: (jnp.sin(Y * r + X), Y), X, s.A[:2])[1].mean((0, 1)),
            lambda: lax.fori_loop(0, 5, lambda k, Y: Y.at[k].set(Y[k + 1] * b), X)[:7].mean(0),
            lambda: jax.vmap(s.body())(X).mean(0),
        ]
    )()


def by_the_toolbox(s, a, b):
    M = jnp.sin(s.A * a)
    cov, key = M @ M.T / len(a) + np.eye(len(a), dtype=a.dtype), key_of(s, b)
    X = kfjax.draw_gaussian(key, cov, s.rng.choice([5, 70]), mean=a)
    found = kfjax.resample_particles(key, X, kfjax.gaussian_logpdf(X - b, 4 * cov), threshold=1)
    return jnp.tanh(jnp.exp(found.log_weights) @ found.particles)


def partly_constant(s, a, b):
    n = len(a)
    fixed = np.array([s.rng.choice([0, 0, 1, -1, 0.5]) for _ in range(20 * n)], a.dtype)
    both = jnp.concatenate([fixed[: 17 * n], a, fixed[17 * n :]])
    mixed = jnp.where(np.tri(n, dtype=bool), fixed[:n], jnp.outer(a, b))
    return s.rng.choice(
        [
            lambda: both.reshape(-1, n).sum(0) / 5,
            lambda: jnp.sin(both.sum() + jnp.ones(17 * n, a.dtype).sum() + b),
            lambda: jnp.sin(jnp.cumsum(both)[-n:]),
            lambda: jnp.sin(mixed @ mixed.T @ fixed[-n:]),
            lambda: jnp.asarray(fixed[:n]).at[s.entry()].set(b[0]) * a,
            lambda: jnp.where(np.tri(n, dtype=bool), Y := rows_of(a, b), Y.T)[s.entry()],
        ]
    )()


def rows_of(a, b):
    return lax.scan(lambda x, _: (jnp.sin(x + b), x), a, length=len(a))[1]


STEPS = [drawn, factored, along_a_long_axis, along_a_long_axis, by_the_toolbox, partly_constant]
