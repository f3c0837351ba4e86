import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

import kfjax


def hard_costs(rng, shape, count=40):
    """Ties, both signs, forbidden pairs and whole lines of them, and sizes that float32 drowns."""
    size = (count, *shape)
    kinds = [
        rng.normal(size=size),
        rng.integers(-2, 3, size),
        10 ** rng.uniform(-4, 4, size),
        np.where(rng.random(size) < 0.7, 1e8, rng.integers(0, 64, size) / 64),
    ]
    cost = np.concatenate(kinds).astype(np.float32)
    forbidden = rng.random(cost.shape) < rng.choice([0, 0.3, 0.8], (len(cost), 1, 1))
    cost[forbidden] = rng.choice([np.inf, np.nan], forbidden.sum())
    cost[::7, 0], cost[::5, :, -1], cost[3] = np.inf, np.nan, np.inf
    return cost


def with_scipy(cost, unassigned):
    """Each row gets a column of its own for being left out. The number of those comes first."""
    rows, columns = cost.shape
    cost = np.where(np.isnan(cost), np.inf, np.float64(cost))
    if unassigned is None:
        found = linear_sum_assignment(np.isinf(cost))
        spare = np.zeros((rows, rows - np.isfinite(cost[found]).sum()))
    else:
        spare = np.where(np.eye(rows), unassigned, np.inf)
    chosen = linear_sum_assignment(np.hstack([cost, spare]))[1]
    return np.where(chosen < columns, chosen, -1)


def terms(cost, unassigned, chosen):
    left_out = 0 if unassigned is None else unassigned
    return np.float64(np.where(chosen < 0, left_out, cost[np.arange(len(cost)), chosen]))


@pytest.mark.parametrize("shape", [(3, 4), (16, 9), (16, 24)])
def test_assign_costs_what_scipy_finds(shape):
    rng = np.random.default_rng(0)
    costs = hard_costs(rng, shape)
    gates = np.float32(rng.choice([-1, 0.5, 2, 1e8], costs.shape[:2]))
    unlimited, gated = kfjax.assign(costs, unassigned_cost=np.stack([np.inf + gates, gates]))
    assert gated.dtype == np.int32
    for results, limits in (unlimited, [None] * len(costs)), (gated, gates):
        for cost, unassigned, chosen in zip(costs, limits, np.asarray(results)):
            expected = with_scipy(cost, unassigned)
            assert len(set(chosen[chosen >= 0])) == (chosen >= 0).sum()
            assert unassigned is not None or (chosen < 0).sum() == (expected < 0).sum()
            excess = terms(cost, unassigned, chosen) - terms(cost, unassigned, expected)
            assert abs(excess.sum()) < 1e-6


def test_assign_takes_the_largest_costs_and_rows_that_must_be_paired():
    top, inf = np.finfo(np.float32).max, np.inf
    cost = np.float32([[[top, -top], [top / 2, -top]], [[1, inf], [5, inf]], [[1, inf], [5, inf]]])
    chosen = kfjax.assign(cost, unassigned_cost=[[inf, inf], [100, inf], [inf, inf]])
    assert chosen.tolist() == [[1, 0], [-1, 0], [0, -1]]


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (2, 0, 0)])
def test_a_frame_may_be_empty(shape):
    np.testing.assert_array_equal(kfjax.assign(np.zeros(shape)), np.full(shape[:-1], -1))
    assert kfjax.association_probabilities(np.zeros(shape)).shape == shape


def test_assign_works_in_a_differentiated_scan():
    frames = jnp.array([[[1.0, 2.0], [2.0, 9.0]], [[1.0, 2.0], [2.0, 1.0]]])

    def total(frames):
        def step(so_far, cost):
            return so_far + cost[jnp.arange(2), kfjax.assign(cost + so_far)].sum(), None

        return jax.lax.scan(step, 0.0, frames)[0]

    assert jax.grad(total)(frames).tolist() == [[[0, 1], [1, 0]], [[1, 0], [0, 1]]]


def enumerated(log_ratios):
    """The marginals, from every joint association."""
    rows, columns = log_ratios.shape[-2:]
    choices = np.array(list(itertools.product(range(-1, columns), repeat=rows)))
    events = choices[..., None] == np.arange(columns)
    events = events[events.sum(1).max(1) <= 1]
    logs = np.where(np.isnan(log_ratios), -np.inf, np.float64(log_ratios))
    weights = softmax(np.where(events, logs[..., None, :, :], 0).sum((-2, -1)), axis=-1)
    return np.tensordot(weights, events, 1)


def propagated(log_ratios, rounds=3000):
    """Plain belief propagation in float64."""
    ratios, offers = np.exp(np.float64(log_ratios)), 1
    rows, columns = (1 - np.eye(size) for size in ratios.shape[-2:])
    for _ in range(rounds):
        offers = 1 / (1 + rows @ (ratios / (1 + (ratios * offers) @ columns)))
    return ratios * offers / (1 + (ratios * offers).sum(-1, keepdims=True))


# The tests below share this shape, and so one compilation.
SHAPE = (60, 4, 5)
ROW, COLUMN = np.indices(SHAPE[1:])
TREES = {"track": ROW == 1, "detection": COLUMN == 2, "chain": np.isin(COLUMN - ROW, (0, 1))}


@pytest.mark.parametrize("tree", TREES)
def test_probabilities_are_exact_without_loops(tree):
    rng = np.random.default_rng(0)
    centres = rng.choice([-1e4, -20, 0, 20, 1e4], (SHAPE[0], 1, 1))
    logs = centres + rng.normal(size=SHAPE) * rng.choice([0, 2, 1e3], centres.shape)
    logs = np.float32(np.where(TREES[tree], logs, rng.choice([-np.inf, np.nan], SHAPE)))
    assert_close(kfjax.association_probabilities(logs), enumerated(logs), 1e-5)


def test_probabilities_are_exact_with_loops_too():
    logs = np.float32(np.random.default_rng(0).normal(1, 2, SHAPE))
    assert_close(kfjax.association_probabilities(logs), enumerated(logs), 1e-5)


@pytest.mark.slow
def test_small_clusters_are_exact_beside_a_large_one_that_gets_belief_propagation():
    rng = np.random.default_rng(0)
    blocks = [rng.normal(1, 2, shape) for shape in [(2, 2), (4, 3), (1, 3), (8, 2), (9, 3)]]
    logs = block_diag(*blocks, np.zeros((1, 2)))
    logs = np.where(logs == 0, rng.choice([-np.inf, np.nan, -60], logs.shape), logs)
    expected = block_diag(*map(enumerated, blocks[:-1]), propagated(blocks[-1]), np.zeros((1, 2)))
    shuffled = np.ix_(*map(rng.permutation, logs.shape))
    found = jax.jit(kfjax.association_probabilities)(np.float32(logs[shuffled]))
    assert_close(found, expected[shuffled], 1e-5)


@pytest.mark.slow
def test_many_tracks_with_few_detections_are_exact():
    logs = np.float32(np.random.default_rng(0).normal(1, 2, (12, 3)))
    assert_close(kfjax.association_probabilities(logs), enumerated(logs.T).T, 1e-5)


def test_sure_tracks_share_too_few_detections():
    logs = np.where(COLUMN < 3, np.linspace(30, 1e4, SHAPE[0])[:, None, None], -np.inf)
    expected = np.broadcast_to((COLUMN < 3) / 4, SHAPE)
    assert_close(kfjax.association_probabilities(np.float32(logs)), expected, 1e-5)


def test_derivatives_of_probabilities_hold_for_huge_ratios_and_forbidden_pairs():
    def first(logs):
        return kfjax.association_probabilities(logs)[0, 0]

    logs = np.float32([[1e4, np.nan], [1e4 - 1, -np.inf]])
    p, sign = 1 / (1 + np.exp(-1)), np.array([[1, 0], [-1, 0]])
    gradient, hessian = jax.jit(lambda x: (jax.grad(first)(x), jax.hessian(first)(x)))(logs)
    assert_close(gradient, p * (1 - p) * sign, 1e-6)
    assert_close(hessian, p * (1 - p) * (1 - 2 * p) * np.multiply.outer(sign, sign), 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kfjax.assign([1.0, 2.0]), r"cost must have shape .* give a row"),
        (lambda: kfjax.assign(np.ones((2, 3)), unassigned_cost=np.ones(3)), r"\(\.\.\., 2\)"),
        (lambda: kfjax.assign([[[0.0]], [[-np.inf]]]), "cost must not hold -inf.* index 1"),
        (lambda: kfjax.assign([[[0.0]], [[1.0]]], unassigned_cost=np.nan), "must not be NaN"),
        (lambda: kfjax.association_probabilities([1.0]), "log_ratios must have shape"),
        (lambda: kfjax.association_probabilities(np.inf), r"log_ratios must not hold \+inf"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_bad_member_spoils_only_itself_under_jit():
    x = np.float32([[[0, 1]], [[0, np.inf]]])
    chosen, p = jax.jit(lambda x: (kfjax.assign(-x), kfjax.association_probabilities(x)))(x)
    assert chosen.tolist() == [[1], [-1]]
    assert np.isfinite(p[0]).all() and np.isnan(p[1]).all()
