"""Random hard models. Run this file for a larger trial than the tests': see `main`."""

import collections
import itertools
import sys
from functools import partial
from typing import NamedTuple

import jax
import many_digits
import numpy as np
from references import Problem

import kfjax

STEPS = 24
# For each way to update, the states and measurements that take it.
WAYS = {
    "sequential": [(2, 1), (3, 2), (4, 1), (6, 3), (7, 3), (12, 3), (2, 5), (3, 12)],
    "joint": [(13, 3), (9, 13)],
    "collapsed": [(3, 13), (3, 14), (8, 13)],
    "both": [(13, 20)],
}
FIRST = 10**6  # The tests take their seeds from here on.
UNSEEN = 3 * 10**6  # No seed from here on had a part in setting a tolerance.
ACCURATE = {"float32": 0.01, "float64": 1e-4}  # of a standard deviation, or of a variance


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


class Case(NamedTuple):
    """A problem whose model float32 holds exactly, the unit of each state, and where they lie."""

    problem: Problem
    units: np.ndarray
    origin: np.ndarray
    offset: np.ndarray


def hard_model(seed, n, m, dtype):
    """The prior's variance is up to 10¹² times the sensors', and the origin 10⁵ deviations away."""
    rng = np.random.default_rng([seed, n, m])
    F = np.float32(_dynamics(rng, n))
    H = np.float32(rng.normal(size=(m, n)) if m > n or rng.integers(2) else np.eye(m, n))
    G, C, start = _root(rng, n) / rng.choice([1, 32]), _root(rng, m), _root(rng, n)
    C *= (deviation := 1 / rng.choice([1, 1, 8, 128]))
    if m > 3:  # Among many sensors: none or one exact, all unlike, and columns nearly dependent.
        if rng.integers(2):
            C, deviation = np.diag(2.0 ** rng.integers(-6, 3, m)), 2.0**-6
        C[rng.integers(m)] *= rng.random() < 0.8
        H[:, -1] = H[:, 0] + H[:, -1] / rng.choice([1, 1, 1, 30, 3000])
    vague = np.where(rng.random(n) < 0.7, rng.choice([1, 1, 32, 1024, 2**20 * deviation]), 1)
    origin = rng.uniform(-1, 1, n) * deviation * rng.choice([0, 0, 1e3, 1e5])
    origin = np.float32(origin / max(abs(H).sum(1).max(), 1))
    mean, offset = np.float32(origin + rng.normal(size=n)), np.float32(origin - F @ origin)
    x, z = mean + start @ rng.normal(size=n), []
    start = start * vague  # by columns, so that x stays in its range
    if (start != np.diag(np.diag(start))).any():
        start = start / vague * vague.max()
    for _ in range(STEPS):
        x = F @ x + offset + G @ rng.normal(size=n)
        z.append(H @ x + C @ rng.normal(size=m))
    z = np.where(rng.random((STEPS, m)) < rng.choice([0, 0.3]), np.nan, z)
    a, b = (2.0 ** (rng.integers(-12, 13, size) * rng.integers(2)) for size in (n, m))
    G, C, start = G * a[:, None], C * b[:, None], start * a[:, None]
    model = F * np.outer(a, 1 / a), G @ G.T, H * np.outer(b, 1 / a), C @ C.T
    problem = Problem(*(x.astype(dtype) for x in (*model, mean * a, start @ start.T, z * b)))
    return Case(problem, a, origin * a, (offset * a).astype(dtype))


def scaled(problem, s):
    """The direction in which the gradient is taken."""
    return problem._replace(Q=problem.Q * s, R=problem.R * s * s)


def reference(case, step=2.0**-14):
    """The answer in 300 digits, and the slope of its log-likelihood."""
    exact = jax.tree.map(np.float64, case.problem)
    here, ahead, behind = (
        many_digits.answer(scaled(exact, 1 + h), offset=case.offset) for h in (0, step, -step)
    )
    return here, (ahead.log_likelihoods - behind.log_likelihoods).sum() / (2 * step)


@partial(jax.jit, static_argnums=2)
def results(problem, offset, form):
    def run(function, s):
        F, Q, H, R, mean, cov, z = scaled(problem, s)
        model = kfjax.LinearModel(F, Q, H, R, state_offset=offset)
        return function(model, (mean, cov), z, method=kfjax.Kalman(form=form))

    total = partial(run, kfjax.log_likelihood)
    return total(1), jax.grad(total)(problem.z.dtype.type(1)), run(kfjax.run_smoother, 1)


def estimate_error(found, expected, case):
    """In standard deviations, beyond what mere storage of the mean costs."""
    eps = np.finfo(case.problem.z.dtype).eps
    # Nothing is relative to zero, which is what exact measurements leave of a variance.
    floor = case.units**2 * ((1e3 * eps) ** 2 if has_definite_noise(case) else 100 * eps**0.5)

    (mean, cov), (true_mean, true_cov) = (jax.tree.map(np.float64, x) for x in (found, expected))
    sigmas = np.sqrt(abs(np.diagonal(true_cov, 0, 1, 2)) + floor)
    storage = eps * (1e3 * abs(true_mean - case.origin).max(0) + 4 * abs(case.origin))
    means = (abs(mean - true_mean) - storage) / sigmas
    covs = abs(cov - true_cov) / (sigmas[:, None] * sigmas[:, :, None])
    return np.max([means.max(), covs.max()])


def errors(case, answer, slope, form):
    """The error of each kind of result, or NaN if it was refused."""
    return differences(case, answer, slope, *results(case.problem, case.offset, form))


def differences(case, answer, slope, total, gradient, result):
    """A log-likelihood and its slope are held against their scatter between data sets."""
    scatter = np.sqrt(STEPS + answer.nis.sum())
    return {
        "likelihood": abs(float(total) - answer.log_likelihoods.sum()) / scatter,
        "gradient": abs(float(gradient) - slope) / max(scatter, abs(slope)),
        "filter": estimate_error(result.filtered, answer.filtered, case),
        "smoother": estimate_error(result.smoothed, answer.smoothed, case),
    }


def is_sensitive(case, answer, slope, dtype):
    """Whether one more rounding of z moves the exact answer by half of what is allowed."""
    rng, z = np.random.default_rng(0), case.problem.z
    for _ in range(2):
        moved = np.float64(z) + np.spacing(abs(z)) * rng.choice([-0.5, 0.5], z.shape)
        other, other_slope = reference(case._replace(problem=case.problem._replace(z=moved)))
        found = other.log_likelihoods.sum(), other_slope, other
        if max(differences(case, answer, slope, *found).values()) > ACCURATE[dtype] / 2:
            return True
    return False


def verdict(own, case, answer, slope, dtype):
    """One word for a case whose results have the errors `own`."""
    if all(error <= ACCURATE[dtype] for error in own):
        return "accurate"
    if np.isnan(own).any():
        return "refused"
    if is_sensitive(case, answer, slope, dtype):
        return "sensitive"
    return "impossible" if np.isinf(own).any() else "inaccurate"


def has_definite_noise(case):
    R = np.float64(case.problem.R)
    sigmas = np.sqrt(R.diagonal()) + 1e-99
    return bool(np.linalg.matrix_rank(R / np.outer(sigmas, sigmas)) == len(R))


def is_ordinary(case, answer):
    """Whether the sensors are noisy, and the states within 10⁴ deviations of the origin."""
    mean, cov = answer.smoothed
    near = abs(mean).max(0) <= 1e4 * np.sqrt(abs(np.diagonal(cov, 0, 1, 2))).min(0)
    return has_definite_noise(case) and bool(near.all())


def trial(cases, n, m, dtype, first=0, form="auto"):
    """The number of cases for each verdict, `has_definite_noise` and `is_ordinary`."""
    found = collections.Counter()
    for seed in range(first, first + cases):
        case = hard_model(seed, n, m, dtype)
        answer, slope = reference(case)
        with jax.enable_x64(dtype == "float64"):
            own = errors(case, answer, slope, form)
        word = verdict(list(own.values()), case, answer, slope, dtype)
        found[word, has_definite_noise(case), is_ordinary(case, answer)] += 1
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
