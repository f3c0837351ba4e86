"""Random combinations of features, held to what must be true of any filter.

Usage: python tests/feature_pairs.py COMBINATIONS [PROBLEMS FOR EACH] [FIRST SEED]
"""

import sys
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from back_ends import back_end
from references import FORMS, covariances

import kfjax
from kfjax.spaces import Angle, Product, Vector

STEPS, TRACKS, UNKNOWN = 12, 3, 2
FIXED = 4  # steps, after which a diffuse start is
DOF = 4.0


class Features(NamedTuple):
    """With an `angle`, it is the last state, and the first sensor is its compass.

    The sizes lie on both sides of those at which the filter changes its way: 6 and 12.
    """

    method: str
    form: str
    angle: bool
    outliers: str
    iterations: int
    gaps: bool
    diffuse: bool
    diagonal: bool
    imm: bool
    backend: str
    dtype: str
    n: int
    m: int
    function: bool

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)

        def pick(*options):
            return options[rng.integers(len(options))]

        method = pick(
            "Kalman", "Kalman", "Extended", "Unscented", "Unscented", "Particle", "Ensemble"
        )
        gaussian, imm = method not in ("Particle", "Ensemble"), pick(True, False, False)
        return cls(
            method,
            pick(*FORMS),
            method != "Kalman" and pick(True, False),
            pick("", "Gate", "StudentT") * gaussian,
            pick(1, 2),
            pick(True, True, False),
            method == "Kalman" and not imm and pick(True, True, False),
            pick(True, False),
            gaussian and imm,
            pick("native", "native", "portable", "gpu"),
            # Rounding changes which particles are resampled.
            "float64" if method == "Particle" else pick("float32", "float64"),
            pick(2, 3, 3, 4, pick(6, 7, 12, 13) if gaussian and not imm else 2),
            pick(1, 2, 3, 3 if method == "Particle" else pick(6, 7, 12, 13, 17)),
            pick(True, False),
        )

    @property
    def samples(self):
        return self.method in ("Particle", "Ensemble")

    def build(self):
        options = {"space": Product(Vector(self.n - 1), Angle())} if self.angle else {}
        if self.samples:
            return getattr(kfjax, self.method)(4000, **options)
        rules = {"": None, "Gate": kfjax.Gate(1 - 1e-9), "StudentT": kfjax.StudentT(DOF)}
        options |= {} if self.method == "Kalman" else {"iterations": self.iterations}
        method = getattr(kfjax, self.method)(
            form=self.form, outliers=rules[self.outliers], **options
        )
        return kfjax.IMM(method) if self.imm else method


class Problem(NamedTuple):
    """`wilder` multiplies the Q of a second mode, and `circular` marks the compass."""

    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    z: np.ndarray
    circular: np.ndarray
    wilder: float = 4.0


def wrap(x, where):
    return x - where * 2 * np.pi * (x / (2 * np.pi)).round()


def draw_problem(case, rng):
    n, m = case.n, case.m
    F, H = 0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(m, n)) / np.sqrt(n)
    if case.diffuse and np.linalg.svd(np.vstack([H @ F, H @ F @ F]))[1][:UNKNOWN].min() < 0.02:
        return draw_problem(case, rng)  # The textbook's prior is not vague for so faint a state.
    Q, R, cov = 0.1 * covariances(rng, n), covariances(rng, m) + np.eye(m) / 4, covariances(rng, n)
    R, circular = np.diag(R.diagonal()) if case.diagonal else R, case.angle * np.eye(m)[0]
    mean = rng.normal(size=n)
    if case.angle:  # It turns with the others, and they don't depend on it.
        last = np.eye(n)[-1]
        F[:, -1], F[-1, :-1], H[:, -1], H[0], mean[-1] = last, F[-1, :-1] / 8, 0, last, 3
        narrow = 1 - 0.8 * circular, 1 - 0.7 * last
        R, Q, cov = (x * np.outer(s, s) for x, s in zip((R, Q, cov), (*narrow, narrow[1])))
    x, z = rng.multivariate_normal(mean, cov, TRACKS), []
    for _ in range(STEPS):
        x = x @ F.T + rng.multivariate_normal(0 * mean, Q, TRACKS)
        z.append(wrap(x @ H.T + rng.multivariate_normal(np.zeros(m), R, TRACKS), circular))
    if case.angle and not case.samples:
        cov[-1, -1] += rng.choice([0, 4, 100])
    missing = case.gaps & (rng.random((TRACKS, STEPS, m)) < 0.25)
    missing[:, 1:FIXED] &= not case.diffuse
    missing[:, 0] &= not case.angle
    return Problem(F, Q, H, R, mean, cov, np.where(missing, np.nan, np.stack(z, 1)), circular)


def model_of(case, p, gains=1):
    """The sensors are multiplied by their gains."""

    def mode(Q):
        H = (p.H.T * gains).T
        R = kfjax.Diagonal(p.R.diagonal()) if case.diagonal else p.R
        if case.method == "Kalman":
            return kfjax.LinearModel(p.F, Q, H, R)
        residual = (lambda a, b: wrap(a - b, p.circular)) if case.angle else None
        return kfjax.NonlinearModel(
            lambda x: p.F @ x, Q, lambda x: H @ x, R, measurement_residual=residual
        )

    chances = jnp.array([[0.9, 0.1], [0.2, 0.8]])
    return (
        kfjax.SwitchingModel([mode(p.Q), mode(p.wilder * p.Q)], chances) if case.imm else mode(p.Q)
    )


def arguments(case, p, z, gains=1.0):
    """The model, the start, z and the inputs. A model function takes the sensors' gains."""
    start = kfjax.Gaussian(p.mean, p.cov)
    if case.diffuse:
        rest = kfjax.Gaussian(p.mean[UNKNOWN:], p.cov[UNKNOWN:, UNKNOWN:])
        start = kfjax.diffuse(UNKNOWN, rest if case.n > UNKNOWN else None)
    if not case.function:
        return model_of(case, p), start, z, None
    return partial(model_of, case, p), start, z, jnp.broadcast_to(gains, z.shape)


def textbook(case, p, z):
    """Filtered and smoothed means and covariances, in NumPy."""
    x, P, forward = p.mean, p.cov.copy(), []
    if case.diffuse:
        P[:UNKNOWN], P[:, :UNKNOWN] = 0, 0
        P += 1e8 * np.diag(np.arange(len(x)) < UNKNOWN)
    for row in z:
        x, P, seen = p.F @ x, p.F @ P @ p.F.T + p.Q, ~np.isnan(row)
        predicted, H, R = (x, P), p.H[seen], p.R[seen][:, seen]
        error = wrap(row - p.H @ x, p.circular)[seen]
        if case.outliers == "StudentT":
            nis = error @ np.linalg.solve(H @ P @ H.T + R, error)
            R = R / min(1, (DOF + seen.sum()) / (DOF + nis))
        K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
        kept = np.eye(len(x)) - K @ H
        x, P = x + K @ error, kept @ P @ kept.T + K @ R @ K.T
        forward.append(((x, P), predicted))
    back = [forward[-1][0]]
    for ((x, P), _), (_, (ahead, wider)) in zip(forward[-2::-1], forward[::-1]):
        G = np.linalg.solve(wider, p.F @ P).T
        back.append((x + G @ (back[-1][0] - ahead), P + G @ (back[-1][1] - wider) @ G.T))
    return [[np.stack(x) for x in zip(*path)] for path in ([x for x, _ in forward], back[::-1])]


def distance(case, found, expected):
    """The worst difference of some estimates, in standard deviations."""
    worst, first = [], FIXED * case.diffuse
    for pair in zip(found, expected):
        (mean, cov), (true_mean, true_cov) = ([np.float64(x)[:, first:] for x in g] for g in pair)
        sigmas = np.sqrt(true_cov.diagonal(0, -2, -1))
        worst.append(abs(wrap(mean - true_mean, case.angle * np.eye(case.n)[-1]) / sigmas).max())
        worst.append(abs((cov - true_cov) / sigmas[..., None] / sigmas[..., None, :]).max())
    return np.max(worst)


def promises(case):
    """A function of a problem that yields each promise, its error, and the most that may be."""
    method, key = case.build(), jax.random.key(0)
    options = {"method": method, "key": key}

    @jax.jit
    def run(p):
        if case.samples:
            return [kfjax.run_filter(*arguments(case, p, p.z), **options).filtered]
        result = kfjax.run_smoother(*arguments(case, p, p.z), **options)
        return [result.filtered, result.smoothed]

    @jax.jit
    def in_parts(p):
        early = kfjax.run_filter(*arguments(case, p, p.z[:, :5]), **options)
        model, _, *rest = arguments(case, p, p.z[:, 5:])
        late = kfjax.run_filter(model, early.state, *rest, method=method)
        return [jax.tree.map(lambda *x: jnp.concatenate(x, 1), early.filtered, late.filtered)]

    @jax.jit
    def from_samples(p, x):
        state = method.init(x, key=key)
        later = method.update(state, model_of(case, p), p.z[0, 0])[0]
        pairs = zip(*map(method.estimate, (later, state)))  # The new mean, and the old covariance.
        return [[x[k][None, None] for k, x in enumerate(pairs)]]

    @jax.jit
    @jax.value_and_grad
    def along(t, p, by_H, by_gains):
        moved = arguments(case, p._replace(H=p.H + t * by_H), p.z, 1 + t * by_gains)
        return kfjax.log_likelihood(*moved, **options).sum()

    def each(p, rng):
        exact, found = 2e-3 if case.dtype == "float32" else 1e-8, run(p)
        if not (case.diffuse and case.outliers == "StudentT"):  # Its first entries count for less.
            expected = jax.tree.map(lambda *x: np.stack(x), *(textbook(case, p, z) for z in p.z))
            limit = 0.6 if case.samples else max(exact, 1e-4 * case.diffuse)
            yield "Kalman's", distance(case, run(p._replace(wilder=1.0)), expected), limit
        yield "two parts", distance(case, in_parts(p), found), exact

        a, b = (10 ** rng.uniform(-3, 3, size) for size in (case.n, case.m))
        a[-1], b[0] = (1, 1) if case.angle else (a[-1], b[0])
        A, B = np.outer(a, a), np.outer(b, b)
        scaled = p.F * np.outer(a, 1 / a), p.Q * A, p.H * np.outer(b, 1 / a), p.R * B
        other = run(Problem(*scaled, p.mean * a, p.cov * A, p.z * b, *p[7:]))
        yield "units", distance(case, [(x / a, P / A) for x, P in other], found), exact

        if case.angle:
            turn = rng.uniform(-np.pi, np.pi) * np.eye(case.n)[-1]
            z = wrap(p.z + turn[-1] * p.circular, p.circular)
            other = run(p._replace(mean=p.mean + turn, z=z))
            yield "turning", distance(case, [(x - turn, P) for x, P in other], found), exact
        if case.method != "Ensemble":  # Its sensors would trade their random numbers.
            k = rng.permutation(case.m)
            other = p._replace(H=p.H[k], R=p.R[k][:, k], z=p.z[..., k], circular=p.circular[k])
            yield "order of sensors", distance(case, run(other), found), exact
        if case.samples:
            x = rng.multivariate_normal(p.mean, p.cov * 4, method.num)
            x = wrap(x[x[:, -1].argsort()], case.angle * np.eye(case.n)[-1])
            both = (from_samples(p, each) for each in (x, rng.permutation(x)))
            yield "order of samples", distance(case, *both), exact
        else:
            other = jax.tree.map(lambda x: x[::-1], run(p._replace(z=p.z[::-1])))
            yield "order of tracks", distance(case, other, found), exact
        if case.dtype == "float64" and not case.samples:
            others = 1 - p.circular  # The compass must stay one.
            directions = (
                rng.normal(size=p.H.shape) * others[:, None],
                rng.normal(size=p.z.shape) * others,
            )
            directions[0][:, -1] *= not case.angle
            behind, here, ahead = (along(t, p, *directions) for t in (-1e-6, 0.0, 1e-6))
            error = abs(here[1] - (ahead[0] - behind[0]) / 2e-6) / max(abs(here[1]), 1)
            yield "gradient by H and inputs", error, 1e-5
        if case.outliers == "Gate" and case.m > case.angle:
            wild, gap = p.z.copy(), p.z.copy()
            wild[:, 7, -1], gap[:, 7] = 1e4, np.nan
            both = (run(p._replace(z=z)) for z in (wild, gap))
            yield "rejected is missing", distance(case, *both), exact

    return each


def broken(seed, problems):
    """The promises that one combination breaks, with the problem's number and the error.

    Samples take long, and get a tenth of the problems.
    """
    case, found = Features.draw(seed), []
    with back_end(case.backend), jax.enable_x64(case.dtype == "float64"):
        each = promises(case)
        for k in range(-(-problems // 10) if case.samples else problems):
            rng = np.random.default_rng([seed, k])
            outcomes = each(draw_problem(case, rng), rng)
            found += [(name, k, error) for name, error, limit in outcomes if not error <= limit]
    return found


def main(count, problems=20, first=0):
    jax.config.update("jax_disable_most_optimizations", True)
    for seed in range(first, first + count):
        print(seed, *Features.draw(seed), broken(seed, problems)[:4] or "kept", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
