"""Random hard models. Run this file for a larger trial than the tests': see `main`."""

import collections
import itertools
import sys
import warnings

import jax
import many_digits
import numpy as np
from references import FORMS, Problem

import kfjax

STEPS = 24
# For each way to update, the states and measurements that take it.
WAYS = {
    "in_turn": [(2, 1), (3, 2), (4, 1), (7, 3), (2, 5)],
    "at_once": [(13, 3), (9, 13)],
    "reduction": [(3, 14), (6, 13)],
    "both": [(13, 20)],
}
UNSEEN = 10**6  # No seed from here on had a part in setting the warning's bounds.
ACCURATE = {"float32": 0.05, "float64": 1e-4}  # of a standard deviation, or of a variance


def _dynamics(rng, n):
    F = rng.normal(size=(n, n))
    match rng.choice(["stable", "stable", "unstable", "singular", "integrator", "companion"]):
        case "integrator":
            return np.eye(n) + np.eye(n, k=1)
        case "companion":
            return np.eye(n, k=1) + np.outer(F[0] * rng.integers(2) / (2 * n), np.eye(n)[0])
        case "singular" if n > 1:
            F[:, rng.integers(n)] = 0
        case "unstable":
            return F * 1.15 / max(abs(np.linalg.eigvals(F)))
    return F * rng.uniform(0.5, 1) / np.linalg.norm(F, 2)


def _root(rng, n):
    """Its few digits keep a singular covariance exactly singular in float32."""
    kind = rng.choice(["full", "full", "diagonal", "singular", "some zero", "zero"])
    G = np.round(4 * rng.normal(size=(n, n))) / 4
    if kind == "full":
        return np.tril(G, -1) + np.eye(n)
    if kind == "singular":
        return G * (np.arange(n) < rng.integers(1, max(n, 2)))
    return np.diag((rng.random(n) < {"diagonal": 1, "some zero": 0.5, "zero": 0}[kind]) * 1.0)


def hard_model(seed, n, m, dtype):
    """A problem whose model float32 holds exactly, and the unit of each state."""
    rng = np.random.default_rng([seed, n, m])
    F = np.float32(_dynamics(rng, n))
    H = np.float32(rng.normal(size=(m, n)) if m > n or rng.integers(2) else np.eye(m, n))
    G, C, start = _root(rng, n) / rng.choice([1, 32]), _root(rng, m), _root(rng, n)
    C /= rng.choice([1, 1, 8, 128])
    if m > 3:  # Among many sensors: none or one exact, all unlike, and columns nearly dependent.
        C = np.diag(2.0 ** rng.integers(-6, 3, m)) if rng.integers(2) else C
        C[rng.integers(m)] *= rng.random() < 0.8
        H[:, -1] = H[:, 0] + H[:, -1] / rng.choice([1, 1, 1, 30, 3000])
    vague = np.where(rng.random(n) < 0.7, rng.choice([1, 1, 32, 1024, 8192]), 1)
    mean = np.float32(rng.normal(size=n))
    x, z = mean + start @ rng.normal(size=n), []
    start = start * vague  # by columns, so that x stays in its range
    if (start != np.diag(np.diag(start))).any():
        start = start / vague * vague.max()
    for _ in range(STEPS):
        x = F @ x + G @ rng.normal(size=n)
        z.append(H @ x + C @ rng.normal(size=m))
    z = np.where(rng.random((STEPS, m)) < rng.choice([0, 0.3]), np.nan, z)
    a, b = (2.0 ** (rng.integers(-12, 13, size) * rng.integers(2)) for size in (n, m))
    G, C, start = G * a[:, None], C * b[:, None], start * a[:, None]
    model = F * np.outer(a, 1 / a), G @ G.T, H * np.outer(b, 1 / a), C @ C.T
    return Problem(*(x.astype(dtype) for x in (*model, mean * a, start @ start.T, z * b))), a


def estimate_error(found, expected, floor, eps):
    """In standard deviations, beyond what mere storage of the mean costs."""
    (mean, cov), (true_mean, true_cov) = (jax.tree.map(np.float64, x) for x in (found, expected))
    sigmas = np.sqrt(abs(np.diagonal(true_cov, 0, 1, 2)) + floor)
    means = (abs(mean - true_mean) - 1e3 * eps * abs(true_mean).max(0)) / sigmas
    covs = abs(cov - true_cov) / (sigmas[:, None] * sigmas[:, :, None])
    return np.max([means.max(), covs.max()])


def errors(problem, units, answer, diagonal=False, **options):
    """For each kind of result: its error, and whether the call warned."""
    eps = np.finfo(problem.z.dtype).eps
    # Nothing is relative to zero, which is what exact measurements leave of a variance.
    sigmas = np.sqrt(np.float64(problem.R.diagonal())) + 1e-99
    exact = np.linalg.matrix_rank(problem.R / np.outer(sigmas, sigmas)) < len(sigmas)
    floor = units**2 * (100 * eps**0.5 if exact else (1e3 * eps) ** 2)

    if diagonal and (np.diag(problem.R.diagonal()) == problem.R).all():
        problem = problem._replace(R=kfjax.Diagonal(problem.R.diagonal()))

    def run(function):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return problem.run(function, **options), bool(caught)

    (result, warned), (total, total_warned) = run(kfjax.run_smoother), run(kfjax.log_likelihood)
    missed = abs(float(total) - answer.log_likelihoods.sum()) / np.sqrt(STEPS + answer.nis.sum())
    return {
        "likelihood": (missed, total_warned),
        "filter": (estimate_error(result.filtered, answer.filtered, floor, eps), warned),
        "smoother": (estimate_error(result.smoothed, answer.smoothed, floor, eps), warned),
    }


def verdict(error, warned, dtype):
    if error <= ACCURATE[dtype]:
        return "accurate, warned" if warned else "accurate"
    return "inaccurate, warned" if warned else "silently inaccurate"


def trial(cases, n, m, dtype, forms=FORMS, first=0):
    """For each form, kind of result and verdict: the number of cases."""
    found = collections.Counter()
    for seed in range(first, first + cases):
        problem, units = hard_model(seed, n, m, dtype)
        answer = many_digits.answer(problem)
        for form in forms:
            with jax.enable_x64(dtype == "float64"):
                own = errors(problem, units, answer, seed % 2, method=kfjax.Kalman(form=form))
            found.update((form, kind, verdict(*outcome, dtype)) for kind, outcome in own.items())
    return found


def main(cases, *words):
    """The cases for each size. Any further words choose among the ways and the precisions."""
    ways, dtypes = ([x for x in kind if x in words] or kind for kind in (WAYS, ACCURATE))
    for way, dtype in itertools.product(ways, dtypes):
        counts = [trial(int(cases), *size, dtype, first=UNSEEN) for size in WAYS[way]]
        for key, count in sorted(sum(counts, collections.Counter()).items()):
            print(way, dtype, *key, count, sep=" | ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
