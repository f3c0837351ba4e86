"""Track pedestrians that come and go, from detections without labels, in one compiled scan.

The boxes are the ground truth of TUD-Stadtmitte (Andriluka, Roth and Schiele, CVPR 2010; part of
MOTChallenge 2015), as the motmetrics package ships them. They lose their identities, one in ten is
dropped, and noise and clutter are added. Usage: python many_targets.py [picture.png]
"""

import sys
from importlib.resources import files
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import motmetrics
import numpy as np
from matplotlib import pyplot

import kfjax

SLOTS, DETECTIONS = 16, 16  # the most tracks, and the most detections in a frame
KEPT, CLUTTER, SIGMA = 0.9, 2.0, 2.0  # a box's chance, false boxes per frame, noise in pixels
CONFIRMED, PATIENCE = 3, 4  # hits until a track is shown, and misses until it ends
GATE = 22.0  # the highest cost of a pair, as a negative log-density

# The state is a box (centre, width, height), and the velocity of its centre.
KALMAN, R = kfjax.Kalman(), SIGMA**2 * np.eye(4)
F, Q = np.eye(6) + np.eye(6, k=4), np.diag([0.5, 0.1, 4.0, 0.5, 0.05, 0.01])
MODEL = kfjax.LinearModel(F, Q, np.eye(4, 6), R)


class Slots(NamedTuple):
    """A slot is free while it has no hits."""

    state: Any
    hits: jax.Array
    misses: jax.Array
    label: jax.Array


def pick(boxes, index):
    """For each slot its box, or NaN if the index is −1."""
    return jnp.where(index[:, None] >= 0, boxes[index], jnp.nan)


def frame(slots, boxes):
    """One frame. Rows of NaN pad the boxes, so that every frame has the same shapes."""
    state = KALMAN.predict(slots.state, MODEL)
    mean, cov = KALMAN.predict_measurement(state, MODEL)
    cost = -kfjax.gaussian_logpdf(boxes - mean[:, None], cov[:, None])
    found = kfjax.assign(jnp.where(slots.hits[:, None] > 0, cost, jnp.inf), unassigned_cost=GATE)
    state, _ = KALMAN.update(state, MODEL, pick(boxes, found))

    hits, misses = slots.hits + (found >= 0), jnp.where(found >= 0, 0, slots.misses + 1)
    hits = jnp.where(misses > jnp.where(hits >= CONFIRMED, PATIENCE, 0), 0, hits)

    # Any free slot may take any box that is left over.
    left = ~jnp.isnan(boxes[:, 0]) & (found[:, None] != jnp.arange(DETECTIONS)).all(0)
    taken = kfjax.assign(jnp.where((hits == 0)[:, None] & left, 0.0, jnp.inf))
    born = taken >= 0
    seen = jnp.where(born[:, None], boxes[taken], 0)  # NaN would raise in a live filter.
    first = kfjax.initial_estimate(seen, R, 3.0**2 * np.eye(2))
    slots = Slots(
        KALMAN.reset(state, first, born),
        hits + born,
        jnp.where(born, 0, misses),
        jnp.where(born, slots.label.max() + born.cumsum(), slots.label),
    )
    shown = (slots.hits >= CONFIRMED) & (slots.misses <= 2)
    return slots, (jnp.where(shown, slots.label, 0), slots.state.mean[:, :4])


@jax.jit
def track(detections):
    """For each frame and slot: a label, which is 0 if there is no track, and a box."""
    state = KALMAN.init(kfjax.Gaussian(np.zeros(6), np.eye(6)), batch_shape=SLOTS)
    return jax.lax.scan(frame, Slots(state, *jnp.zeros((3, SLOTS), int)), detections)[1]


def load_truth():
    """For each frame: the identities, and their boxes."""
    table = np.loadtxt(files("motmetrics") / "data/TUD-Stadtmitte/gt.txt", delimiter=",")
    table[:, 2:4] += table[:, 4:6] / 2
    frames = [table[table[:, 0] == number] for number in np.unique(table[:, 0])]
    return [(rows[:, 1].astype(int), rows[:, 2:6]) for rows in frames]


def detect(truth, rng):
    everyone = np.concatenate([boxes for _, boxes in truth])
    detections = np.full((len(truth), DETECTIONS, 4), np.nan)
    for row, (_, boxes) in zip(detections, truth):
        seen = rng.normal(boxes[rng.random(len(boxes)) < KEPT], SIGMA)
        false = rng.uniform(everyone.min(0), everyone.max(0), (rng.poisson(CLUTTER), 4))
        boxes = rng.permutation(np.concatenate([seen, false]))[:DETECTIONS]
        row[: len(boxes)] = boxes
    return detections


def overlap(a, b):
    """The intersection over the union, for each pair of boxes."""
    (c, s), (d, t) = np.split(a[:, None], 2, -1), np.split(b, 2, -1)
    sides = np.minimum(c + s / 2, d + t / 2) - np.maximum(c - s / 2, d - t / 2)
    shared = sides.clip(0).prod(-1)
    return shared / (s.prod(-1) + t.prod(-1) - shared)


def score(truth, labels, boxes):
    events = motmetrics.MOTAccumulator(auto_id=True)
    for (people, true), label, box in zip(truth, labels, boxes):
        distance = 1 - overlap(true, box[label > 0])
        events.update(people, label[label > 0], np.where(distance <= 0.5, distance, np.nan))
    names = ["mota", "idf1", "num_switches", "num_false_positives", "num_misses"]
    return motmetrics.metrics.create().compute(events, metrics=names, return_dataframe=False)


def draw(detections, labels, boxes, path):
    ax = pyplot.figure(figsize=(9, 4.5), layout="constrained").add_subplot()
    ax.plot(detections[..., 0], ".", color="lightgray", markersize=3)
    for label in np.unique(labels[labels > 0]):
        ax.plot(np.nonzero(labels == label)[0], boxes[labels == label, 0])
    ax.set(xlabel="frame", ylabel="centre of the box (pixels from the left)")
    ax.set_title("Detections, and the tracks found in them (data: TUD-Stadtmitte)")
    ax.figure.savefig(path, dpi=100)


def main(picture="many_targets.png"):
    truth = load_truth()
    detections = detect(truth, np.random.default_rng(0))
    labels, boxes = jax.device_get(track(detections))
    scores = score(truth, labels, boxes)
    print(", ".join(f"{name} {value:.3g}" for name, value in scores.items()))
    draw(detections, labels, boxes, picture)
    print(f"Saved {picture}")
    return scores


if __name__ == "__main__":
    main(*sys.argv[1:])
