"""Work that is skipped: the results are those of plain JAX, and the work really isn't done."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from references import assert_close

from kfjax._compiler import can_skip, fast_path, map_members, rarely_changing, scan
from kfjax._compiler.graph.flow import everything
from kfjax._compiler.graph.nodes import Kind, operation
from kfjax._compiler.graph.plan import Scalarization, TargetInfo
from kfjax._compiler.loops.in_place import find_in_place
from kfjax._compiler.loops.schedule import renewals
from kfjax._compiler.pipeline import make_plans
from kfjax._compiler.program import Program, spec
from kfjax._compiler.targets.cpu import compilation

STEPS = 12
# The rows, and the batch axes of the model and of the data.
LAYOUTS = {
    "one track of entries": (3, (), ()),
    "one track of arrays": (9, (), ()),
    "entries in lanes": (3, (19,), (19,)),
    "arrays in lanes": (7, (19,), (19,)),
    "shared entries": (3, (), (70,)),
    "shared arrays": (7, (), (70,)),
}
CASES = [
    *(("native", layout) for layout in LAYOUTS),
    ("portable", "shared arrays"),
    ("gpu", "entries in lanes"),
    ("gpu", "arrays in lanes"),
]


def inputs(n, models=(), tracks=()):
    """Only a few tracks have large values, so some blocks take a branch that others skip."""
    rng = np.random.default_rng(0)
    A, z = rng.normal(size=(*models, n, n)) / n, rng.normal(size=(*tracks, STEPS, n)) / 3
    z.reshape(-1, STEPS, n)[::17, 3::4, 0] += 4
    z.reshape(-1, STEPS, n)[::34, 7, 1] += 4
    return np.float32(A), np.float32(z)


def compare(function, A, z, gradient=False):
    def compiled(A, z):
        return map_members(function, (A, z), (A.ndim - 2, z.ndim - 2), A.shape[-1])

    def with_gradient(run):
        def loss(A, z):
            results = run(A, z)
            return sum(jnp.sin(x).mean() for x in results), results

        return jax.grad(loss, (0, 1), has_aux=True) if gradient else run

    plain = jax.vmap(function, (0 if A.ndim > 2 else None, 0)) if z.ndim > 2 else function
    assert_close(*(jax.jit(with_gradient(run))(A, z) for run in (compiled, plain)), 2e-5)


def graph(function, A, z, target=compilation._TARGET):
    """The plan for a shared A and any z, and all its nodes."""
    outputs = list(jax.eval_shape(function, A, z))
    program = Program(function, [spec(A), spec(z)], outputs, len(A))
    plan = make_plans(program, (False, True), (False,) * len(outputs), target)[0]
    return plan, everything(plan.outputs)


def inner_loops(nodes):
    return [node for node in nodes if node.kind is Kind.LOOP and node.depth]


def by_entries(P, x, row):
    def absorb(carry, given):
        (P, x), (h, value) = carry, given
        gain = P @ h / (h @ P @ h + 1)
        return (P - jnp.outer(gain, h @ P), x + gain * (value - h @ x)), None

    return lax.scan(absorb, (P, x), (jnp.eye(len(x)) + 0.1, row))[0]


def checked(is_fine):
    def run(A, z):
        def careful(P, x, row):
            return fast_path(row[1] < 2, by_entries(P, x, row), by_entries, P @ P.T, x, -row)

        def step(carry, given):
            (P, x), (row, time) = carry, given
            P = A @ P @ A.T + jnp.eye(len(A))
            fast = P - P @ P / 8, x + P @ (row - x) / 4
            fine = is_fine(fast[0], row, time)
            P, x = fast_path(fine, fast, by_entries if is_fine is by_model else careful, P, x, row)
            return (P, x), x

        (P, _), means = scan(step, (A @ A.T, A[0]), (z, jnp.arange(len(z))))
        return P, means

    return run


def by_data(P, row, time):
    return row[0] < 2


def by_model(P, row, time):
    return (jnp.trace(P) > 0) & (time % 5 != 2)


@pytest.mark.parametrize("is_fine", [by_data, by_model])
@pytest.mark.parametrize(("backend", "layout"), CASES)
@pytest.mark.slow
def test_branches_equal_plain_jax(use_backend, backend, layout, is_fine):
    use_backend(backend)
    compare(checked(is_fine), *inputs(*LAYOUTS[layout]))


@pytest.mark.parametrize(
    ("backend", "layout", "is_fine"),
    [
        ("native", "shared entries", by_model),
        pytest.param("native", "shared arrays", by_model, marks=pytest.mark.slow),
        pytest.param("native", "shared arrays", by_data, marks=pytest.mark.slow),
        pytest.param("native", "one track of arrays", by_data, marks=pytest.mark.slow),
        pytest.param("portable", "shared arrays", by_model, marks=pytest.mark.slow),
        pytest.param("gpu", "arrays in lanes", by_data, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_gradients_of_branches_equal_plain_jax(use_backend, backend, layout, is_fine):
    use_backend(backend)
    compare(checked(is_fine), *inputs(*LAYOUTS[layout]), gradient=True)


@pytest.mark.parametrize("n", [3, 7])
def test_a_block_does_the_shared_work_of_a_branch_that_only_it_takes(n):
    def once(A, z):
        def careful():
            P, x = by_entries(A @ A.T, A[0], z[3])
            return P @ P, P @ x

        return fast_path(z[3, 0] < 2, (A, z[0]), careful)

    compare(once, *inputs(n, (), (70,)))


@pytest.mark.slow
def test_kernels_take_branches(use_backend, monkeypatch):
    use_backend("")
    monkeypatch.setenv("KFJAX_GPU_KERNELS", "emulate")
    A, z = inputs(2, (37,), (37,))
    run = jax.jit(lambda A, z: map_members(checked(by_data), (A, z), (1, 1), 2))
    assert "python_cpu_callback" in run.lower(A, z).as_text()
    assert_close(run(A, z), jax.vmap(checked(by_data))(A, z), 2e-5)


@pytest.mark.parametrize("backend", ["native", "portable", "gpu"])
def test_a_branch_that_no_member_takes_is_skipped(use_backend, backend):
    def careful(x):
        def spin(x, _):
            return lax.scan(lambda x, _: (jnp.cos(x), None), x, length=2**30)[0], None

        return lax.scan(spin, x, length=2**30)[0]

    def total(row):
        return scan(lambda x, y: (fast_path(y > 0, x + y, careful, x), None), 0.0, row)[0]

    use_backend(backend)
    found = jax.jit(lambda z: map_members(total, (z,), (1,), 1))(np.ones((5, 3), np.float32))
    assert found.tolist() == [3] * 5


def test_the_loops_that_a_gradient_derives_from_a_branch_are_guarded():
    gradient = jax.grad(lambda A, z: checked(by_data)(A, z)[1].sum(), (0, 1))
    loops = inner_loops(graph(gradient, *inputs(7))[1])
    assert {len(node.guard) for node in loops} == {1, 2}


def test_a_branch_leaves_a_covariance_shared_and_in_place():
    plan, nodes = graph(checked(by_model), *inputs(7))
    assert [x.varies for x in plan.outputs] == [False, True]
    assert sorted(x.shape for x in find_in_place(nodes, plan.outputs)) == [(7,), (7, 7)]


def settling(A, z):
    """The covariance freezes after two steps, and thaws when the gaps change."""

    def step(carry, row):
        (P, age, last), x = rarely_changing(carry[0]), carry[1]
        seen = rarely_changing(~jnp.isnan(row))
        row, age = jnp.where(seen, row, 0), jnp.where((seen == last).all(), age, 0)
        ahead = A @ P @ A.T + jnp.diag(1.0 + seen)
        fast = ahead - ahead @ ahead / 8, x + ahead @ (row - x) / 4
        new, x = fast_path(seen[0] & (ahead[0, 0] > 0), fast, by_entries, ahead, x, row)
        return ((jnp.where(age == 2, P, new), jnp.minimum(age + 1, 2), seen), x), (x, new[0])

    start = (A @ A.T, 0, jnp.ones(len(A), bool)), A[0]
    ((P, _, _), _), series = scan(step, start, z)
    return P, *series


def backward(A, z):
    """The marked values come from the data, and one of them from another's group."""

    def step(carry, row):
        R = jnp.where(jnp.isnan(row), 2.0, 1.0) * A
        S = R @ R.T + jnp.eye(len(A))
        (R, scale), held = rarely_changing((R, S[0, 0] + (row[1] > 2))), rarely_changing(carry[1])
        factor = jnp.linalg.cholesky(S @ S + scale * R.T @ R)
        x = jnp.tanh(factor @ carry[0] + jnp.nan_to_num(row) + held @ held @ carry[0])
        return (x, jnp.where(row[0] > 2, jnp.outer(x, x), held)), x

    (_, held), series = scan(step, (A[0], A), z, reverse=True)
    return held, series


def with_gaps(*layout):
    A, z = inputs(*layout)
    tracks = z.reshape(-1, *z.shape[-2:])
    tracks[:9:4, 5:10, 0] = tracks[1:2, 8, 2] = np.nan
    return A, z


@pytest.mark.parametrize("function", [settling, backward])
@pytest.mark.parametrize(("backend", "layout"), CASES[:-1])
@pytest.mark.slow
def test_memoized_steps_equal_plain_jax(use_backend, backend, layout, function):
    use_backend(backend)
    compare(function, *with_gaps(*LAYOUTS[layout]))


@pytest.mark.parametrize("n", [3, 7])
def test_tracks_without_gaps_share_a_memoized_covariance(n):
    compare(settling, *inputs(n, (), (70,)))


@pytest.mark.slow
@pytest.mark.parametrize("function", [settling, backward])
@pytest.mark.parametrize("layout", ["one track of arrays", "shared entries", "shared arrays"])
def test_gradients_of_memoized_steps_equal_plain_jax(layout, function):
    compare(function, *with_gaps(*LAYOUTS[layout]), gradient=True)
    compare(function, *inputs(*LAYOUTS[layout]), gradient=True)


def every_step(nodes):
    """The time loops, and what they compute even when nothing has changed."""
    loops = [node.detail for node in nodes if node.kind is Kind.LOOP and node.detail.depth == 1]
    return loops, [x for loop in loops for x in loop.changing() if not x.guard & set(loop.memos)]


def test_a_settled_step_neither_computes_nor_compares_nor_copies_a_matrix():
    (loop,), always = every_step(graph(settling, *inputs(7))[1])
    assert not any(len(x.shape) == 2 and x.kind is Kind.RESULT and not x.guard for x in always)
    assert [x in renewals(loop) for x in loop.carry if x.shape == (7, 7)] == [True]
    (fallback,) = inner_loops(always)
    assert [x.shape for x in fallback.detail.carry] == [(7,)]


def test_the_plan_without_gaps_shares_what_it_memoizes():
    A, z = inputs(7)
    program = Program(settling, [spec(A), spec(z)], list(jax.eval_shape(settling, A, z)), 7)
    _, complete = make_plans(program, (False, True), (False,) * 3, compilation._TARGET)
    (loop,), _ = every_step(everything(complete.outputs))
    assert {memo.flag.varies for memo in loop.memos} == {False}
    assert [x.varies for x in complete.outputs] == [False, True, False]


def factored(A, z):
    def step(x, row):
        seen = rarely_changing(~jnp.isnan(row))
        factor = jnp.linalg.cholesky(jnp.outer(seen, seen) * (A @ A.T) + jnp.eye(len(A)))
        return jnp.tanh(factor @ x + jnp.where(seen, row, 0)), x

    return scan(step, A[0], z)


@pytest.mark.parametrize(("n", "memoized"), [(7, False), (49, True)])
def test_portable_code_memoizes_only_large_factors(use_backend, n, memoized):
    nodes = graph(factored, *inputs(n), TargetInfo(False, Scalarization(0, 0), False))[1]
    assert {bool(x.guard) for x in nodes if operation(x)[0] == "cholesky"} == {memoized}
    use_backend("portable")
    compare(factored, *with_gaps(n, (), (3,)))


def test_the_way_back_memoizes_what_it_recomputes():
    gradient = jax.grad(lambda A, z: factored(A, z)[1].sum(), (1,))
    loops, always = every_step(graph(gradient, *inputs(7))[1])
    assert [bool(loop.memos) for loop in loops] == [True, True]
    assert not inner_loops(always)


def test_memoized_work_is_done_only_after_a_change():
    def total(row):
        def step(x, y):
            slow = lax.scan(lambda y, _: (jnp.sqrt(y * y), None), rarely_changing(y), length=2**20)[
                0
            ]
            return x + slow, None

        return scan(step, 0.0, row)[0]

    z = np.repeat(np.float32([[1, 2, 1]]), 2**20, 1)  # 2**41 steps in all, if none were skipped
    assert jax.jit(lambda z: map_members(total, (z,), (1,), 1))(z).tolist() == [2**22]


@pytest.mark.parametrize(("backend", "skips"), [("native", True), ("portable", False)])
def test_only_native_code_can_skip(use_backend, backend, skips):
    use_backend(backend)
    found = jax.jit(lambda x: map_members(lambda x: x & can_skip(), (x,), (1,), 1))(
        jnp.ones(2, bool)
    )
    assert found.tolist() == [skips] * 2


def test_what_depends_on_skipping_is_dropped_elsewhere():
    def freeze(A, z):
        return (jnp.where((z.sum() > 0) & can_skip(), A @ A, A),)

    plan, nodes = graph(freeze, *inputs(70), TargetInfo(False, Scalarization(0, 0), False))
    assert nodes == plan.inputs[:1]


@pytest.mark.slow
def test_second_derivatives_pass_through_branches_and_marks():
    A, z = with_gaps(3)

    def curvature(run):
        return jax.jit(jax.hessian(lambda scale: run(scale[0] * A, z + scale[1])[1].mean()))

    def compiled(A, z):
        return map_members(settling, (A, z), (0, 0), 3)

    assert_close(curvature(compiled)(jnp.ones(2)), curvature(settling)(jnp.ones(2)), 2e-5)
