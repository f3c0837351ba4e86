"""Work that is skipped: the results are those of plain JAX, and the work really isn't done."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from references import assert_close

from kfjax._compiler import map_members, scan, unless
from kfjax._compiler.graph.flow import everything
from kfjax._compiler.graph.nodes import Kind
from kfjax._compiler.graph.plan import make_plans
from kfjax._compiler.native.cpu import batch as native
from kfjax._compiler.native.gpu import batch as gpu
from kfjax._compiler.native.loops.patches import patch_branches
from kfjax._compiler.program import Program, spec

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


def graph(function, A, z, dialect=native._DIALECT):
    """The last plan, for a shared A, and all its nodes."""
    outputs = list(jax.eval_shape(function, A, z))
    program = Program(function, [spec(A), spec(z)], outputs, len(A))
    plan = make_plans(program, (False, True), (False,) * len(outputs), dialect)[-1]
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
            return unless(row[1] < 2, by_entries(P, x, row), by_entries, P @ P.T, x, -row)

        def step(carry, given):
            (P, x), (row, time) = carry, given
            P = A @ P @ A.T + jnp.eye(len(A))
            fast = P - P @ P / 8, x + P @ (row - x) / 4
            fine = is_fine(fast[0], row, time)
            P, x = unless(fine, fast, by_entries if is_fine is by_model else careful, P, x, row)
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
def test_gradients_of_branches_equal_plain_jax(use_backend, backend, layout, is_fine):
    use_backend(backend)
    compare(checked(is_fine), *inputs(*LAYOUTS[layout]), gradient=True)


@pytest.mark.parametrize("n", [3, 7])
def test_a_block_does_the_shared_work_of_a_branch_that_only_it_takes(n):
    def once(A, z):
        def careful():
            P, x = by_entries(A @ A.T, A[0], z[3])
            return P @ P, P @ x

        return unless(z[3, 0] < 2, (A, z[0]), careful)

    compare(once, *inputs(n, (), (70,)))


def test_kernels_take_branches(use_backend, monkeypatch):
    use_backend("")
    monkeypatch.setenv("KFJAX_GPU_KERNELS", "emulate")
    A, z = inputs(2, (gpu.FEWEST_MEMBERS,), (gpu.FEWEST_MEMBERS,))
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
        return scan(lambda x, y: (unless(y > 0, x + y, careful, x), None), 0.0, row)[0]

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
    assert sorted(x.shape for x in patch_branches(nodes, plan.outputs)) == [(7,), (7, 7)]
