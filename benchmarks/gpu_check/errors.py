"""The errors of both paths against float64 on the CPU, with JAX's default matmul precision."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import kfjax
from benchmarks import dense
from benchmarks.gpu_cases import CASES, SIZES
from benchmarks.gpu_check.jobs import Job
from kfjax._compiler.targets.gpu.batch import FEWEST_SHARING, MOST_ROWS

TRACKS, STEPS = 77, 20  # The last block isn't full.
DECAY_STEPS = 500  # A variance that shrinks by 0.64 a step leaves float32's range after 230.
TOLERANCE = 1e-4  # of an array's largest entry. TF32 would leave 1e-3.


def dense_case(name, n, m, tracks=TRACKS, gaps=0.1):
    function, shared = CASES[name]
    _, z = args = dense.problem((tracks,), STEPS, n, m, shared)
    z[np.random.default_rng(1).random(z.shape) < gaps] = np.nan
    return function, args


def decaying_case(method):
    """The first state fades without noise, so its variance passes through the denormals."""

    def smooth(z):
        Q, shrink = np.diag([0, 0.1]), jnp.array([0.8, 1])
        model = kfjax.NonlinearModel(lambda x: shrink * x, Q, lambda x: x[:1] + x[1:], 1.0)
        result = kfjax.run_smoother(model, (np.ones(2), np.eye(2)), z, method=method)
        return result.smoothed, result.log_likelihood

    return smooth, [dense.problem((3,), DECAY_STEPS, 2, 1)[1]]


def dying_mode_case():
    """Nothing leads back to the first mode, so its probability passes through the denormals."""

    def smooth(z):
        modes = [kfjax.LinearModel(1.0, 0.1, 1.0, R) for R in (10.0, 1.0)]
        model = kfjax.SwitchingModel(modes, [[0.99, 0.01], [0, 1]])
        result = kfjax.run_smoother(model, (0.0, 1.0), z)
        return result.smoothed, result.smoothed_modes, result.log_likelihood

    return smooth, [dense.problem((3,), DECAY_STEPS, 1, 1)[1]]


def em_case():
    def learn(model, z):
        result = dense.ours(kfjax.fit_em, model, z, max_steps=3)
        return result.params.Q, result.params.R, result.value

    return learn, dense.problem((TRACKS,), STEPS, shared=True)


def difference(found, expected):
    """The largest, relative to each array's largest entry. NaN must be in the same places."""
    worst = 0.0
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a, float), np.asarray(b, float)
        if b.size and np.isnan(b).all():
            return np.inf
        errors = np.where(np.isnan(a) & np.isnan(b), 0, np.nan_to_num(abs(a - b), nan=np.inf))
        worst = max(worst, errors.max(initial=0) / (np.nanmax(abs(b), initial=0) or 1))
    return float(worst)


def measure(case, bench):
    function, args = case()
    found = bench.compile(function, args)(*args)
    if bench.path == "kernels" and not bench.has_kernels:
        return {"failed": "it fell back to the portable back end"}
    with jax.enable_x64(), jax.default_device(jax.devices("cpu")[0]):
        expected = jax.device_get(jax.jit(function)(*jax.tree.map(np.float64, args)))
    text = f"error {(error := difference(found, expected)):.1e}"
    return {"text": text} if error <= TOLERANCE else {"failed": f"{text}, over {TOLERANCE:g}"}


def jobs():
    def both(row, case, essential=False, n=1):
        paths = ["kernels", "portable"] if n <= MOST_ROWS else ["portable"]
        return [Job("errors", row, path, partial(measure, case), essential) for path in paths]

    def of_dense(name, n, m, essential=False, note="", **options):
        case = partial(dense_case, name, n, m, **options)
        return both(f"{name}, {n}×{m}{note}", case, essential, n)

    sharing = {"gaps": 0, "tracks": FEWEST_SHARING + 13}
    yield from of_dense("log_likelihood", 4, 2, True)
    yield from of_dense("its gradient, shared model", 4, 2, True, ", no gaps", **sharing)
    yield from of_dense("log_likelihood", 15, 3, True)
    yield from both(
        "a decaying variance, Unscented", partial(decaying_case, kfjax.Unscented()), True
    )
    yield from both("a dying mode, IMM", dying_mode_case)
    yield from both("a decaying variance, Extended", partial(decaying_case, kfjax.Extended()))
    yield from both("fit_em, 4×2", em_case)
    yield from of_dense("run_smoother", 4, 2, note=", one track", tracks=1)
    yield from of_dense("log_likelihood", 32, 8)
    for name in "run_filter", "IMM":
        yield from of_dense(name, *SIZES[0])
    for name in "Extended", "its gradient", "run_smoother":
        yield from of_dense(name, *SIZES[1])
