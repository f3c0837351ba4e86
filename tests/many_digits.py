"""The Kalman filter and the Bryson-Frazier smoother as textbooks give them, in 300 digits."""

import decimal
import math
from typing import NamedTuple

import numpy as np

ZERO = decimal.Decimal("1e-200")  # Far below any true variance, and far above rounding.


class Answer(NamedTuple):
    filtered: tuple
    smoothed: tuple
    log_likelihoods: np.ndarray
    nis: np.ndarray


def digits(x):
    return np.vectorize(decimal.Decimal, otypes=[object])(np.asarray(x, float))


def independent(S):
    """W and d with W S Wᵀ = diag d, but without the rows that have no variance."""
    W, WS = digits(np.eye(len(S))), S.copy()
    for j in range(len(S)):
        column = WS @ W[j]
        if column[j] > ZERO:
            for A in W, WS:
                A[j + 1 :] -= np.outer(column[j + 1 :] / column[j], A[j])
    d = np.diagonal(W @ S @ W.T)
    return W[d > ZERO], d[d > ZERO]


def answer(problem, predict_first=True, offset=0):
    with decimal.localcontext(prec=300):
        F, Q, H, R, mean, P = map(digits, problem[:6])
        steps, identity = [], digits(np.eye(len(F)))
        for k, z in enumerate(problem.z):
            if k or predict_first:
                mean, P = F @ mean + digits(offset), F @ P @ F.T + Q
            seen = ~np.isnan(z)
            W, d = independent((H @ P @ H.T + R)[seen][:, seen])
            rows, error = W @ H[seen], W @ (digits(z[seen]) - H[seen] @ mean)
            gain = P @ rows.T / d
            mean, P = mean + gain @ error, P - gain @ rows @ P
            steps.append((mean, P, rows, error, d, identity - gain @ rows))

        smoothed, pull, curvature = [], 0 * mean, 0 * P
        for mean, P, rows, error, d, kept in reversed(steps):
            smoothed.insert(0, (mean + P @ pull, P - P @ curvature @ P))
            pull = F.T @ (rows.T @ (error / d) + kept.T @ pull)
            curvature = F.T @ (rows.T / d @ rows + kept.T @ curvature @ kept) @ F

        nis = np.array([float(sum(error**2 / d)) for *_, error, d, _ in steps])
        logs = [sum(math.log(2 * math.pi * float(x)) for x in d) for *_, d, _ in steps]
    series = (
        tuple(np.array([x[i] for x in xs], float) for i in (0, 1)) for xs in (steps, smoothed)
    )
    return Answer(*series, -(nis + logs) / 2, nis)
