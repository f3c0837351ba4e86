"""Kim's smoother, for one track of an IMM.

The smoother takes a Rauch-Tung-Striebel step for each pair of successive modes, and weights it by
the pair's probability. Each mode's estimate is kept as an offset from its filtered mean, so that
only the forward pass needs the model and its residuals. After a vague prior those offsets are as
large as z, and cancel, so both passes are computed in float64.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import scan
from kfjax._linalg import matmul, ratio, sandwich
from kfjax.filters.kalman.forms.full import mixture
from kfjax.filters.kalman.smoothing import smoother_gain
from kfjax.filters.methods.imm import IMM
from kfjax.filters.runs.loop import Outputs, Smoothed, Step, Track, filter_track
from kfjax.mixtures import scatter
from kfjax.spaces import Space


class Pair(NamedTuple):
    """The Rauch-Tung-Striebel step from one mode at a time step to one mode at the step before.

    Each state is an offset from its mode's filtered mean. The earlier offset is shift + gain · (the
    later offset), plus noise with the covariance `rest`.
    """

    shift: Array
    gain: Array
    rest: Array

    def before(self, after: Gaussian) -> Gaussian:
        mean = self.shift + matmul(self.gain, after.mean)
        return Gaussian(mean, sandwich(self.gain, after.cov) + self.rest)


class Link(NamedTuple):
    """What the forward pass records of one step for the backward pass.

    Attributes:
        mean: The filtered mean, merged over the modes.
        offsets: Each mode's filtered mean minus `mean`.
        origins: [i, j] is the probability that mode i came before, given mode j and the earlier z.
        pairs: [i][j] is the backward step from mode j to the earlier mode i.
    """

    mean: Array
    offsets: Array
    origins: Array
    pairs: list[list[Pair]]


def smooth(faults: Faults, track: Track, outputs: Outputs, lag_one: bool) -> Smoothed:
    """Filter a track with an IMM, and smooth its states and modes with Kim's smoother.

    `outputs(track, step)` gives each step's filter results. `lag_one=True` is refused.
    """
    if lag_one:
        raise ValueError("lag_one=True doesn't work with the method IMM.")
    assert isinstance(track.method, IMM)
    track.method._each._refuse_constraints("Smoothing")

    def record(_: None, step: Step) -> tuple[None, Any]:
        own = outputs(track, step)
        return None, (own, _link(track.space, step, own["filtered"].mean))

    def both_passes(faults: Faults) -> Smoothed:
        state, total, (records, links), _ = filter_track(faults, track, record)
        smoothed, modes = _retreat(track.space, state, links)
        state = replace(state, filters=tuple(each._rounded() for each in state.filters))
        return Smoothed(state, total, records | {"smoothed": smoothed, "smoothed_modes": modes})

    return faults.in_double_precision(both_passes)


def _link(space: Space, step: Step, mean: Array) -> Link:
    (origins, motions, residual), ends = step.motion, step.filtered.filters

    def pair(before: Any, motion: Any, after: Any) -> Pair:
        gain, rest = smoother_gain(before.belief.covariance.factor(), motion.F, motion.Q)
        moved = residual(after.mean, motion.mean.value)
        moved += after._mean.remainder_from(motion.mean, space)
        return Pair(matmul(gain, moved), gain, rest)

    rows = zip(step.before.filters, motions())
    pairs = [[pair(before, *end) for end in zip(row, ends)] for before, row in rows]
    return Link(mean, jnp.stack([residual(end.mean, mean) for end in ends]), origins, pairs)


def _retreat(space: Space, last: Any, links: Link) -> tuple[Gaussian, Array]:
    """Run Kim's backward pass, and return each step's smoothed estimate and mode probabilities.

    `last` is the IMM's final state, and `links` has the forward pass's record of each step. The
    estimates are merged over the modes.
    """

    def retreat(carry: tuple[list[Gaussian], Array], link: Link) -> tuple[Any, Any]:
        estimates, modes = carry
        moved = [Gaussian(o + x.mean, x.cov) for o, x in zip(link.offsets, estimates)]
        shift, cov = _merged(modes, moved)
        joint = link.origins * modes
        earlier = [
            _merged(ratio(row, row.sum()), list(map(Pair.before, pairs, estimates)))
            for row, pairs in zip(joint, link.pairs)
        ]
        smoothed = Gaussian(space._add(link.mean, shift), cov)
        return (earlier, joint.sum(1) / joint.sum()), (smoothed, modes)

    covs = [each.belief.moments().cov for each in last.filters]
    end = [Gaussian(jnp.zeros_like(P[0]), P) for P in covs], last.modes
    return scan(retreat, end, links, reverse=True)[1]


def _merged(weights: Array, parts: list[Gaussian]) -> Gaussian:
    means, covs = zip(*parts)
    mean, between = scatter(weights, jnp.stack(means))
    return Gaussian(mean, mixture(covs, weights, between))
