"""The wait for a GPU's code and its launches a step: kfjax's two paths beside dynamax."""

import gc
import time
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from dynamax import nonlinear_gaussian_ssm

import kfjax
from benchmarks import gpu_compiler as compiler
from benchmarks.dense import ours
from benchmarks.dense_peers import LIKELIHOODS, dynamax_smoother
from benchmarks.gpu_cases import gradient, heading, nonlinear, row, shapes, switching
from kfjax._compiler.targets.gpu import ptx

TRACKS, STEPS = 5000, 120
CONTENDERS = "default", "opt-in", "dynamax"
MOST_LAUNCHES = {("likelihood", 4, 2): 3}
LAUNCHES_OVER_PEER = {"smoother": 2}  # For other work it is 1.
SECONDS_OVER_PEER = {4: 5, 9: 5}  # by the number of states


def radar(m, x):
    """Range and bearing, and for three measurements the elevation too."""
    ground = jnp.hypot(x[0], x[1])
    angles = [jnp.arctan2(x[1], x[0]), jnp.arctan2(x[2], ground)]
    return jnp.stack([jnp.linalg.norm(x[:m]), *angles[: m - 1]])


def our_extended(model, z):
    F, Q, _, R, *initial = model
    curved = kfjax.NonlinearModel(lambda x: F @ x, Q, partial(radar, len(R)), R)
    return kfjax.log_likelihood(curved, kfjax.Gaussian(*initial), z, method=kfjax.Extended())


def their_extended(model, z):
    F, Q, _, R, mean, cov = model
    params = nonlinear_gaussian_ssm.ParamsNLGSSM(
        F @ mean, F @ cov @ F.T + Q, lambda x: F @ x, Q, partial(radar, len(R)), R
    )
    return nonlinear_gaussian_ssm.extended_kalman_filter(params, z).marginal_loglik


def our_smoother(model, z):
    return ours(kfjax.run_smoother, model, z).smoothed


def likelihood(form):
    return partial(ours, kfjax.log_likelihood, method=kfjax.Kalman(form=form))


SMALL = [(4, 2), (9, 3), (15, 3)]
# For each work: kfjax's function of a batch, dynamax's of a track, and the states and measurements.
WORKS = {
    "likelihood": (likelihood("auto"), LIKELIHOODS["dynamax"], [*SMALL, (32, 8), (4, 30)]),
    "gradient": (gradient, jax.grad(LIKELIHOODS["dynamax"]), SMALL),
    "smoother": (our_smoother, dynamax_smoother, SMALL),
    "Extended": (jax.vmap(our_extended), their_extended, SMALL[:2]),
    "run_filter": (partial(ours, kfjax.run_filter), None, SMALL[:1]),
    "sqrt": (likelihood("sqrt"), None, SMALL[:1]),
    "ud": (likelihood("ud"), None, SMALL[:1]),
    "Unscented": (partial(nonlinear, kfjax.Unscented()), None, SMALL[:1]),
    "IMM": (switching, None, SMALL[:1]),
}
SIZES = {f"{n}x{m}": (n, m) for *_, sizes in WORKS.values() for n, m in sizes}
WORDS = [*WORKS, *SIZES, *CONTENDERS]


class Cost(NamedTuple):
    seconds: float
    launches: compiler.Launches
    library_calls: list[str]

    def __str__(self):
        fewest, most = (f"{x / STEPS:.3g}" for x in (self.launches.fewest, self.launches.most))
        bound = "at least " if self.launches.open_ended else ""
        return f"{self.seconds:.1f}; {bound}{fewest}" + (f" ({most})" if most != fewest else "")


def measure(function, n, m, kernels=False):
    """None if kernels are asked for and don't apply."""
    model, z = shapes(n, m, STEPS)
    jax.clear_caches()  # No contender may find what another has traced.
    gc.collect()
    start = time.perf_counter()
    lowered = compiler.lowered(function, [[(TRACKS, *x) for x in model], (TRACKS, *z)], kernels)
    seconds = time.perf_counter() - start
    if kernels and ptx.TARGET not in lowered.as_text():
        return None
    start = time.perf_counter()
    executable = lowered.compile()
    hlo = executable.as_text()
    compiler.assemble(hlo)  # On a device, the driver does that in the first run.
    seconds += time.perf_counter() - start
    return Cost(seconds, compiler.launches(hlo), compiler.library_calls(hlo))


def judged(figure, target):
    if target is None:
        return f"{figure:.2f}"
    return f"{figure:.2f} (target {target}{'' if figure <= target else ', missed'})"


def verdicts(work, n, m, ours, theirs):
    """The default path over dynamax, in seconds and in launches, and its own bound on launches."""
    cells = ["–"] * 3
    if ours and theirs:
        cells[0] = judged(ours.seconds / theirs.seconds, SECONDS_OVER_PEER.get(n))
        ratio = ours.launches.fewest / theirs.launches.fewest
        cells[1] = judged(ratio, LAUNCHES_OVER_PEER.get(work, 1))
    if ours and (most := MOST_LAUNCHES.get((work, n, m))):
        cells[2] = f"{most}{'' if ours.launches.fewest <= most * STEPS else ', missed'}"
    return cells


def table(words):
    """Words narrow it to some works, sizes and contenders. Its misses fail nothing."""
    works, sizes, contenders = (
        [x for x in kind if x in words] or list(kind) for kind in (WORKS, SIZES, CONTENDERS)
    )
    print(
        f"{TRACKS:,} tracks of {STEPS} steps, each with its own model. A cell has the seconds to "
        "trace, compile and assemble, and the launches a step. In brackets they take the longer "
        "branch of each conditional. The opt-in path is KFJAX_GPU_KERNELS=1.\n"
    )
    ratios = "seconds over dynamax's", "launches over dynamax's"
    heading("work", "size", *CONTENDERS, *ratios, "most launches", "default's library calls")
    # The start of XLA's compiler and its libraries is nobody's time.
    measure(lambda model, _: jnp.linalg.cholesky(model[0] @ model[1]).sum(0), 4, 2)
    for work in works:
        our, their, own_sizes = WORKS[work]
        functions = dict(zip(CONTENDERS, [our, our, their and jax.vmap(their)]))
        for n, m in (size for size in own_sizes if size in map(SIZES.get, sizes)):
            costs = dict.fromkeys(CONTENDERS)
            for name in filter(functions.get, contenders):
                costs[name] = measure(functions[name], n, m, kernels=name == "opt-in")
            default = costs["default"]
            row(
                *(work, f"{n}×{m}", *(cost or "–" for cost in costs.values())),
                *verdicts(work, n, m, default, costs["dynamax"]),
                (", ".join(default.library_calls) or "none") if default else "–",
            )
