"""The log-likelihood of one long series, cut into chunks that run as a batch.

One track uses one lane of one core. But a filter forgets where it started. So each chunk but the
first starts early, from a wrong estimate, and its log-likelihood counts only after that warm-up. By
then its estimate must equal, to rounding, the last one of the chunk before it. If any doesn't, as
for a state that stays constant, the series is filtered in sequence after all.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export, lax

from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import sizes
from kfjax._linalg import diagonal, epsilon, root
from kfjax._linalg.floats import worn
from kfjax._linalg.sums import Sum
from kfjax.filters.methods.gaussian import GaussianState
from kfjax.filters.methods.method import Method
from kfjax.filters.runs import likelihood
from kfjax.filters.runs.loop import Step, Track, filter_track

_CHUNKS = 32
_SHORTEST = 50_000  # steps. A shorter series would never repay compiling both ways.
_WARM_UP = 4  # A chunk has this many steps that count for each step of its warm-up.


class _Chunk(NamedTuple):
    """The result of filtering one segment of a series.

    It holds the segment's log-likelihood, the estimate after the warm-up steps that precede the
    segment (`warm`), and the final estimate (`last`).
    """

    log_likelihood: Array
    warm: Gaussian
    last: Gaussian


def suits(method: Method, steps: Any, size: int) -> bool:
    """Return whether a series is faster to filter as a batch of overlapping segments.

    That needs many `steps`, a `Kalman` method with default options apart from `form`, and a small
    `size`, the number of rows of the filter's largest matrix.
    """
    is_long = not export.is_symbolic_dim(steps) and steps >= _SHORTEST
    return likelihood.has_no_options(method) and is_long and size <= sizes.ELEMENTWISE


def of_track(faults: Faults, track: Track, parallel: bool) -> Array:
    """Return a series' log-likelihood, by filtering overlapping segments of it as a batch.

    If the segments' estimates disagree where they meet, or a value check fails, the series is
    filtered in sequence instead. `parallel` is ignored.
    """
    steps, size = len(track.z), max(len(track.start.mean), track.z.shape[1])
    length = -(-steps * _WARM_UP // (_CHUNKS * _WARM_UP + 1))
    warm_up = -(-length // _WARM_UP)

    def cut(x: Array, **padding: Any) -> Array:
        """Pad x along its time axis, and return it as a stack of overlapping segments.

        A segment's last steps are also the next one's warm-up. `padding` goes to `jnp.pad`.
        """
        more = (_CHUNKS + 1) * length - steps
        x = jnp.pad(x, [(0, more)] + [(0, 0)] * (x.ndim - 1), **padding)
        parts = x.reshape(_CHUNKS + 1, length, *x.shape[1:])
        return jnp.concatenate([parts[:-1], parts[1:, :warm_up]], 1)

    def run(faults: Faults, is_first: Array, z: Array, remainder: Any, rows: Any) -> _Chunk:
        start = track.start._absorbable()
        start = jax.tree.map(partial(jnp.where, is_first), start, _displaced(start))
        own = track._replace(schedule=track.schedule.with_sequences(rows), start=start, z=z)
        return _filter(faults, own._replace(remainder=remainder), is_first, warm_up)

    z = cut(track.z, constant_values=jnp.nan)
    rest = jax.tree.map(partial(cut, mode="edge"), (track.remainder, track.schedule.sequences()))
    chunks = (trial := faults.nested()).vmap(size, run, np.arange(_CHUNKS) == 0, z, *rest)
    fits = _fit_together(*lax.stop_gradient((chunks.last, chunks.warm))) & (trial.bits == 0)
    in_sequence = partial(likelihood.of_track, track=track)
    return faults.or_rerun(fits, chunks.log_likelihood.sum(), size, in_sequence)


def _displaced(state: GaussianState) -> GaussianState:
    """Return the initial state with every mean shifted and every variance enlarged.

    If a segment that starts there agrees with the previous one after its warm-up, the filter has
    forgotten its start in all states. Without this change, a state of zero variance could keep a
    derivative from long ago unnoticed.
    """
    covariance = state.belief.covariance
    variances = covariance.variances()
    more = jnp.where(variances > 0, variances, 1)
    wider = covariance.replaced_by(covariance.matrix() + jnp.diag(more))
    return replace(state, mean=state.mean + root(more))._with_covariance(wider)


def _filter(faults: Faults, track: Track, is_first: Array, warm_up: int) -> _Chunk:
    def record(memory: tuple[Array, Sum, GaussianState], step: Step) -> tuple[Any, None]:
        time, total, warm = memory
        total = total.add(
            jnp.where(is_first | (time >= warm_up), step.innovation.log_likelihood, 0)
        )
        warm = jax.tree.map(partial(jnp.where, time == warm_up), step.before, warm)
        return (time + 1, total, warm), None

    start = jnp.int32(0), Sum.of((), track.z.dtype), track.start
    last, _, _, (_, total, warm) = filter_track(faults, track, record, start)
    last._check(faults)
    return _Chunk(total.total, *(_estimate(lax.stop_gradient(x)) for x in (warm, last)))


def _estimate(state: GaussianState) -> Gaussian:
    """Return the mean and covariance. The mean is NaN if they still leave out diffuse states."""
    whole: Any = True if state.belief.diffuse is None else state.belief.diffuse.absorbed
    return Gaussian(jnp.where(whole, state.mean, jnp.nan), state.belief.covariance.matrix())


def _fit_together(last: Gaussian, warm: Gaussian) -> Array:
    """Return whether consecutive segments' estimates agree, to rounding, where they meet.

    Each segment's estimate after its warm-up (`warm`) is compared with the previous segment's final
    one (`last`).
    """
    (x, P), (y, S) = jax.tree.map(lambda x: x[:-1], last), jax.tree.map(lambda x: x[1:], warm)
    sigmas = root(jax.vmap(diagonal)(P))
    means = abs(x - y) <= worn(x) * sigmas + 4 * epsilon(x) * abs(x)
    return means.all() & (abs(P - S) <= worn(x) * sigmas[:, None] * sigmas[..., None]).all()
