"""Run and compile times of kfjax's paths, of plain JAX, and of the peers that are installed."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import kfjax
from benchmarks import dense, dense_peers, plain_jax
from benchmarks.gpu_check import machine
from benchmarks.gpu_check.jobs import UNSHARED, Job
from kfjax._compiler.targets.gpu import batch

STEPS = 100
DISTINCT = 256  # members, which a larger batch repeats
LARGE = 10**5  # members, whose memory a job takes only when it has the device to itself
SCAN = "plain JAX"


class Work(NamedTuple):
    """What is raced.

    Attributes:
        problem: From the members and sizes, to the arguments, and which of them have that batch.
        ours: kfjax's function of the arguments.
        theirs: The others', by their names.
        spread: How far results may differ, which is more for random ones.
    """

    problem: Callable
    ours: Callable
    theirs: dict[str, Callable]
    spread: float = 2e-3


def own_models(count, n, m):
    return dense.problem((count,), STEPS, n, m), (True, True)


def shared_model(count, n, m):
    return dense.problem((count,), STEPS, n, m, shared=True), (False, True)


def particles(_, n, m):
    model, z = dense.problem((1,), STEPS, n, m, shared=True)
    return (jax.random.key(0), model, z), (False, False, False)


def matrices(count, n, _):
    (_, Q, _, _, mean, _), _ = dense.problem((count,), 1, n, 1)
    return (jax.random.key(0), mean, Q), (False, True, True)


def scales():
    return np.linspace(0.9, 1, STEPS, dtype=np.float32)


def changing(model, z):
    F, Q, H, R, *initial = model
    return kfjax.log_likelihood(lambda s: kfjax.LinearModel(s * F, Q, H, R), initial, z, scales())


def works(count):
    def mapped(peers, axes=0):
        return {name: jax.vmap(peer, axes) for name, peer in peers.items()}

    def our_particles(key, *args):
        return dense.ours(kfjax.log_likelihood, *args, method=kfjax.Particle(count), key=key)

    def toolbox(ours, theirs, spread=2e-3):
        return Work(matrices, ours, {SCAN: theirs}, spread)

    likelihood = partial(dense.ours, kfjax.log_likelihood)
    likelihoods = {SCAN: plain_jax.likelihood} | dense_peers.installed(dense_peers.LIKELIHOODS)
    smoothers = {SCAN: plain_jax.smoother} | dense_peers.installed(dense_peers.SMOOTHERS)
    gradients = {name: dense.gradient_of(peer) for name, peer in mapped(likelihoods).items()}
    with_scales = {SCAN: partial(plain_jax.likelihood, scales=scales())}
    return {
        "likelihood": Work(own_models, likelihood, mapped(likelihoods)),
        "gradient": Work(own_models, dense.gradient_of(likelihood), gradients),
        "smoother": Work(
            own_models, lambda *a: dense.ours(kfjax.run_smoother, *a).smoothed, mapped(smoothers)
        ),
        "shared model": Work(shared_model, likelihood, mapped(likelihoods, (None, 0))),
        "changing F": Work(own_models, jax.vmap(changing), mapped(with_scales)),
        "particles": Work(
            particles, our_particles, {SCAN: partial(plain_jax.linear_bootstrap, count)}, 0.05
        ),
        "expm": toolbox(lambda _, x, P: kfjax.expm(-P), lambda _, x, P: jax.scipy.linalg.expm(-P)),
        "gaussian_logpdf": toolbox(
            lambda _, x, P: kfjax.gaussian_logpdf(x, P),
            lambda _, x, P: jax.vmap(jax.scipy.stats.multivariate_normal.logpdf)(x, 0 * x, P),
        ),
        "draw_gaussian": toolbox(
            lambda key, x, P: kfjax.draw_gaussian(key, P),
            lambda key, x, P: jax.random.multivariate_normal(key, jnp.zeros_like(x), P),
            0.3,
        ),
        "resample": toolbox(
            lambda key, x, P: kfjax.resample(key, P[:, 0, 0]),
            lambda key, x, P: plain_jax.systematic(key, P[:, 0, 0] / P[:, 0, 0].sum()),
            0.1,
        ),
    }


def measure(name, count, n, m, bench):
    work = works(count)[name]
    distinct, batched = work.problem(min(count, DISTINCT), n, m)

    def repeated():
        members = jnp.arange(count) % DISTINCT
        return [
            jax.tree.map(lambda x: jnp.asarray(x)[members], arg) if has_batch else arg
            for arg, has_batch in zip(distinct, batched)
        ]

    shapes = jax.eval_shape(repeated)
    with (
        mock.patch.object(batch, "MOST_ROWS", math.inf),  # The race is to show where it belongs.
        mock.patch.object(
            batch, "FEWEST_SHARING", math.inf if bench.path == UNSHARED else batch.FEWEST_SHARING
        ),
        mock.patch.object(batch, "write_members", wraps=batch.write_members) as written,
    ):
        executable = bench.compile(work.theirs.get(bench.path, work.ours), shapes)
    if bench.path == "kernels" and not bench.has_kernels:
        return {"text": "no kernel: it is the portable path"}
    if count >= LARGE:
        bench.take_device()
    result, seconds = bench.time(executable, repeated())
    findings = {"seconds": seconds, "waited": bench.waited, "spread": work.spread}
    findings["sizes"] = [float(np.abs(x).mean()) for x in jax.tree.leaves(result)]
    if written.call_count and any(batched):
        plan, *_ = written.call_args.args  # The last is the members' own, for data without gaps.
        findings["operations"] = count * machine.least_operations(plan.outputs)
        memory = executable.memory_analysis()
        findings["bytes"] = memory.argument_size_in_bytes + memory.output_size_in_bytes
    return findings


class Race(NamedTuple):
    """`count` is of tracks, particles or matrices. `target` is the kernels' over the best peer."""

    work: str
    count: int
    n: int = 4
    m: int = 2
    target: float | None = None

    def __str__(self):
        return f"{self.work}, {self.n}×{self.m}, {self.count:,}"


SENSORS = {2: 1, 9: 3, 15: 3, 32: 8, 64: 16}  # by the number of states
RUNS = "likelihood", "gradient", "smoother"
TOOLBOX = "expm", "gaussian_logpdf", "draw_gaussian", "resample"
ROOFLINE = Race("changing F", 10**6)
PARTS = {
    "targets": [
        Race("likelihood", 10**5, target=30),
        Race("gradient", 10**5, target=30),
        Race("likelihood", 1000, target=30),
        Race("likelihood", 10**4, 15, 3, target=5),
        ROOFLINE,
    ],
    "tracks": [
        *(Race("likelihood", count) for count in (1, 10**6, 100, 10**4)),
        *(Race("smoother", count) for count in (10**4, 1, 10**5)),
        *(Race("gradient", count) for count in (1, 1000, 10**6)),
        *(Race("shared model", count) for count in (10**4, 10**6)),
    ],
    "states": [
        *(Race("likelihood", 10**4 // (1 + n // 32), n, m) for n, m in SENSORS.items() if n != 15),
        *(Race(work, 1000, n, SENSORS[n]) for n in (9, 32, 2, 64) for work in RUNS[1:]),
    ],
    "particles": [Race("particles", count) for count in (10**5, 1000, 10**6)],
    "toolbox": [Race(work, count) for count in (10**6, 1000) for work in TOOLBOX],
}


def jobs(part, rehearsal):
    """The first race of each part is essential, as are all with a target."""
    for position, race in enumerate(PARTS[part]):
        essential = position == 0 or (part == "targets" and not rehearsal)
        count = min(race.count, 1000) if rehearsal else race.count
        row = f"{race}, cut to {count:,}" if count < race.count else str(race)
        on_cpu = ["cpu"] if race.count * race.n <= 4 * LARGE and not rehearsal else []
        unshared = [UNSHARED] if race.work == "shared model" else []
        for path in ["kernels", *works(count)[race.work].theirs, "portable", *unshared, *on_cpu]:
            run = partial(measure, race.work, count, race.n, race.m)
            yield Job(part, row, path, run, essential)
