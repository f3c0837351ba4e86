"""Which of JAX's functions have no native code. A new JAX shows here what it has changed."""

import contextlib
import inspect
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

from kfjax._compiler.ir import machine
from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.program import Program, Spec, is_float, spec
from kfjax._compiler.targets.cpu import compilation

BY_VERSION = {"poly", "owens_t"}  # Whether these fall back depends on the version of jax.
N = 7  # Small arrays are read by entries, for which there are more rules.
INPUTS = [Spec((N,), np.float32), Spec((N, N), np.float32), Spec((N,), np.int32)]

# The first of these that a function takes is used: x is a vector, A a matrix, and k holds integers.
USUAL = [
    lambda f, x, A, k: f(x),
    lambda f, x, A, k: f(A),
    lambda f, x, A, k: f(x, A[0]),
    lambda f, x, A, k: f(A, A.T),
    lambda f, x, A, k: f(x, A[0], A[1]),
    lambda f, x, A, k: f(k),
    lambda f, x, A, k: f(k, k[::-1]),
    lambda f, x, A, k: f(x, k),
    lambda f, x, A, k: f(A, 1),
    lambda f, x, A, k: f(x, N),
    lambda f, x, A, k: f(A, 0, 1),
    lambda f, x, A, k: f(x, A[0], A[1], A[2]),
    lambda f, x, A, k: f(x, size=3),
    lambda f, x, A, k: f(x, A[0], size=3),
    lambda f, x, A, k: f(3),
    lambda f, x, A, k: f(3, x[0]),
]
OWN = {
    "apply_along_axis": lambda f, x, A, k: f(jnp.sum, 0, A),
    "apply_over_axes": lambda f, x, A, k: f(jnp.sum, A, [0]),
    "astype": lambda f, x, A, k: f(x, int),
    "bessel_jn": lambda f, x, A, k: f(x, v=2),
    "bincount": lambda f, x, A, k: f(k, x, length=3),
    "broadcast_to": lambda f, x, A, k: f(x, (2, N)),
    "choose": lambda f, x, A, k: f(k, A, mode="clip"),
    "cross": lambda f, x, A, k: f(x[:3], A[:, :3]),
    "delete": lambda f, x, A, k: f(x, 1),
    "dot_product_attention": lambda f, x, A, k: f(A[None], A[None], A[None]),
    "dsplit": lambda f, x, A, k: f(A[None], N),
    "einsum": lambda f, x, A, k: f("ij,j", A, x),
    "fill_diagonal": lambda f, x, A, k: f(A, x, inplace=False),
    "fromfunction": lambda f, x, A, k: f(lambda i: i * x[0], (N,)),
    "indices": lambda f, x, A, k: f((2, N)),
    "multi_dot": lambda f, x, A, k: f([A, A, x]),
    "sph_harm_y": lambda f, x, A, k: f(k, k, x, A[0], n_max=2),
    "vectorize": lambda f, x, A, k: f(jnp.dot, signature="(n),(n)->()")(A, x),
    "glu": lambda f, x, A, k: f(x[:6]),
    "matrix_power": lambda f, x, A, k: f(A, -3),
    "pad": lambda f, x, A, k: f(A, 2, "reflect"),
    "permute_dims": lambda f, x, A, k: f(A, (1, 0)),
    "piecewise": lambda f, x, A, k: f(x, [x > 0], [jnp.sin, 1.0]),
    "place": lambda f, x, A, k: f(x, k > 0, A[0], inplace=False),
    "polyfit": lambda f, x, A, k: f(x, A[0], 2),
    "put": lambda f, x, A, k: f(x, k, A[0], inplace=False),
    "put_along_axis": lambda f, x, A, k: f(x, k, A[0], 0, inplace=False),
    "ravel_multi_index": lambda f, x, A, k: f((k, k), (N, N), mode="clip"),
    "roots": lambda f, x, A, k: f(x, strip_zeros=False),
    "select": lambda f, x, A, k: f([x > 0], [x]),
    "tensorinv": lambda f, x, A, k: f(A, 1),
    "tensorsolve": lambda f, x, A, k: f(A, x),
    "unpackbits": lambda f, x, A, k: f(k.astype(np.uint8)),
    "unravel_index": lambda f, x, A, k: f(k, (2, 3)),
    "where": lambda f, x, A, k: f(x > 0, x, A),
}

# For each module: what falls back, and what does so only in its gradient.
FALLING_BACK = {
    jnp: (
        """bitwise_count convolve correlate i0 kaiser minmax poly polyfit polymul roots
        sort_complex""",
        "",
    ),
    jnp.linalg: ("cond eig eigh eigvals eigvalsh lstsq pinv svd svdvals", ""),
    jnp.fft: (
        "fft fft2 fftn hfft ifft ifft2 ifftn ihfft irfft irfft2 irfftn rfft rfft2 rfftn",
        "",
    ),
    jax.nn: ("", ""),
    special: (
        """betainc betaincinv gammainc gammaincc gammainccinv gammaincinv i0 i0e i1 i1e
        owens_t polygamma sph_harm_y wofz zeta""",
        "digamma",
    ),
}
# These compute no array from arrays, or can't be traced, or need a GPU.
UNCALLED = """array_repr array_str einsum_path from_dlpack frombuffer fromfile fromiter frompyfunc
    fromstring get_printoptions get_scaled_dot_general_config load mask_indices printoptions
    promote_types result_type save savez scaled_dot_general scaled_matmul set_printoptions
    trim_zeros"""


def functions(module):
    return {
        name: f
        for name, f in vars(module).items()
        if callable(f) and not inspect.isclass(f) and not name.startswith("_")
    }


def program_of(function):
    """None if JAX can't trace the function, or if it gives no arrays."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        closed = jax.make_jaxpr(function)(*INPUTS)
        if closed.out_avals and not closed.effects:
            run = jax.extend.core.jaxpr_as_fun(closed)
            program = Program(run, INPUTS, list(map(spec, closed.out_avals)), N)
            program.jaxpr = closed
            return program
    return None


def pulled_back(function):
    def floats(x, A, k):
        results, pull = jax.vjp(
            lambda x, A: list(filter(is_float, jax.tree.leaves(function(x, A, k)))), x, A
        )
        return pull(results)

    return floats


def is_native(program):
    """It writes the IR, but doesn't compile it."""
    varies, totals = (True,) * len(INPUTS), (False,) * len(program.outputs)
    try:
        compilation.write(program, varies, totals, machine.host())
    except UnsupportedError:
        return False
    return True


def survey(module):
    """The names that fall back, those whose gradient alone does, and those that weren't called."""
    values, gradients, uncalled = set(), set(), set()
    for name, f in functions(module).items():
        calls = (partial(call, f) for call in ([OWN[name]] if name in OWN else USUAL))
        traced = ((call, program) for call in calls if (program := program_of(call)))
        call, program = next(traced, (None, None))
        if program is None:
            uncalled.add(name)
        elif not is_native(program):
            values.add(name)
        elif (gradient := program_of(pulled_back(call))) and not is_native(gradient):
            gradients.add(name)
    return values, gradients, uncalled


@pytest.mark.parametrize("module", FALLING_BACK, ids=lambda module: module.__name__)
@pytest.mark.slow
def test_only_the_listed_functions_fall_back(module):
    listed = (names.split() for names in (*FALLING_BACK[module], UNCALLED))
    expected = [(functions(module).keys() & names) - BY_VERSION for names in listed]
    assert [found - BY_VERSION for found in survey(module)] == expected
