"""Seeded random programs of `jax.numpy`, whose values and derivatives must be plain JAX's.

    python tests/random_programs.py 2000 [--first SEED] [--way WAY] [--compiled]

A seed fixes the program, its sizes, its precision, what its batch shares, and the way to run it.
"""

import argparse
import collections
import contextlib
import gc
import os
import random
import sys
from dataclasses import dataclass, replace
from unittest import mock

import built_c
import jax
import jax.numpy as jnp
import numpy as np
import ptx_to_c
import random_steps
from back_ends import back_end
from jax import lax
from jax.scipy import special

from kfjax import compiled, deploy
from kfjax._calls.cache import call_compiled
from kfjax._compiler import ieee_arithmetic, map_members
from kfjax._compiler.passes import sharing
from kfjax._compiler.targets.gpu import batch, members

WAYS = "native", "gpu layout", "kernels", "second call"
FURTHER = "c", "live", "ptx"  # ways that run only on request
ON_A_GPU = "kernels", "ptx"
TOLERANCES = {"float32": 1e-3, "float64": 1e-9}  # of an array's largest entry, or of 1
EDGE = 0.1234567  # Where branches part: no number that a program computes exactly.


@dataclass
class Scope:
    """What the code at one place may use.

    Attributes:
        vectors: All have n entries, of about size 1.
        closure: Python and NumPy values, which the program's caller may change.
        reverse: Derivatives are taken in reverse mode, and else in forward mode.
        depth: How many more bodies may be nested.
        own: It is a user's own code, which takes `random_steps` too.
    """

    rng: random.Random
    vectors: list
    A: jax.Array
    closure: dict
    reverse: bool
    depth: int
    own: bool

    def vector(self):
        return self.rng.choice(self.vectors[-2:] if self.rng.random() < 0.5 else self.vectors)

    def entry(self):
        return self.rng.randrange(len(self.A))

    def block(self, count):
        for _ in range(count):
            nests = self.depth and self.rng.random() < 0.25 * self.depth
            further = random_steps.STEPS if self.own and self.depth > 1 else []
            step = self.rng.choice(NESTING if nests else PLAIN + further)
            self.vectors.append(step(self, self.vectors[-1], self.vector()))
        return self.vectors[-1]

    def body(self, closes=True):
        """A random function of vectors. It is the same however often JAX traces it."""
        seed, outer = self.rng.random(), list(self.vectors) if closes else []

        def function(*given):
            rng, A = random.Random(seed), self.A if closes else jnp.outer(given[0], given[-1])
            inner = replace(self, rng=rng, vectors=[*outer, *given], A=A, depth=self.depth - 1)
            return inner.block(rng.randint(1, 2))

        return function


def one_of(*functions):
    return lambda s, a, b: s.rng.choice(functions)(s, a, b)


def indices(s, a):
    """Some are negative, and some out of range."""
    return jnp.floor(len(a) * (a + EDGE)).astype(np.int32)


def unary(s, a, _):
    smooth = jnp.sin, jnp.tanh, jnp.arctan, jnp.sinc, special.erf, special.ndtr, jax.nn.softmax
    return s.rng.choice([*smooth, jax.nn.softplus, jnp.negative, jnp.flip])(a)


def rearranged(s, a, b):
    both = jnp.stack([a, b], s.rng.randrange(2))
    flat = s.rng.choice([both.ravel, lambda: both.ravel("F"), lambda: jnp.pad(a, (len(a), 0))])()
    return s.rng.choice([flat[::2], flat[::-2], jnp.roll(flat, s.entry())[: len(a)]])


def scattered(s, a, b):
    mode, k = s.rng.choice(["clip", "drop"]), indices(s, s.vector())
    if s.rng.random() < 0.5:
        return jnp.sin(a.at[k].add(b, mode=mode))
    return a.at[k[0]].set(b[-1], mode=mode)


def windowed(s, a, b):
    k, size = indices(s, b), s.entry() + 1
    return lax.dynamic_update_slice(a, lax.dynamic_slice(b, k[:1], [size]), k[-1:])


def solved(s, a, b):
    M = jnp.sin(s.A * a)
    S = M @ M.T / len(a) + jnp.eye(len(a))
    return jnp.linalg.cholesky(S)[-1] * b if s.rng.random() < 0.5 else jnp.linalg.solve(S, b)


PLAIN = [
    unary,
    rearranged,
    scattered,
    windowed,
    one_of(
        lambda s, a, b: (a + b) / 2,
        lambda s, a, b: a - 0.5 * b[s.entry()],
        lambda s, a, b: jnp.sin(a * b),
        lambda s, a, b: a / (1 + b * b),
        lambda s, a, b: jnp.where(b > EDGE, a, 0),
        lambda s, a, b: jnp.maximum(a, b - EDGE),
        lambda s, a, b: jax.nn.relu(a - EDGE) - b / 2,
        lambda s, a, b: jnp.polyval(b[:3], jnp.tanh(a)) / 2,
        lambda s, a, b: lax.stop_gradient(a) * jnp.cos(b),
    ),
    one_of(
        lambda s, a, b: s.closure["gain"] * a,
        lambda s, a, b: s.closure["weights"] * a + b / 2,
        lambda s, a, b: a[s.closure["order"]],
        lambda s, a, b: s.closure["gain"] * a + jnp.arctan2(0 * (b - EDGE), -1) / 4,
    ),
    one_of(
        lambda s, a, b: jnp.tanh(s.A @ a),
        lambda s, a, b: jnp.sin(a @ (s.A * b + s.A.T) / len(a)),
        lambda s, a, b: jnp.tril(jnp.outer(a, b) + s.A).mean(s.rng.randrange(2)),
        lambda s, a, b: jnp.cos(s.A * a).prod(s.rng.randrange(2)),
        lambda s, a, b: jnp.sin(lax.cumsum(a, reverse=s.rng.random() < 0.5)),
        lambda s, a, b: jnp.diag(s.A @ jnp.diag(jnp.sin(a))) + b / 2,
        solved,
    ),
    one_of(
        lambda s, a, b: a[indices(s, b)],
        lambda s, a, b: a.at[indices(s, b)].get(mode="fill", fill_value=0.5),
        lambda s, a, b: s.A[indices(s, a)[0]] * jnp.sin(b),
        lambda s, a, b: s.A.at[:, indices(s, b)[0]].set(a)[s.entry()],
        lambda s, a, b: jnp.sort(a + EDGE * jnp.arange(len(a)) / len(a)),
        lambda s, a, b: a - b[jnp.argmax(indices(s, a))] / 2,
    ),
]


def mapped(s, a, b):
    body, rows, axis = s.body(), jnp.sin(jnp.outer(a[:3], b) + s.A[:3]), s.rng.randrange(2)
    if s.rng.random() < 0.3:
        return jax.vmap(lambda x: body(jnp.cos(x * b))[0])(a)
    return jax.vmap(body, axis, axis)(rows.T if axis else rows).mean(axis)


def chosen(s, a, b):
    if s.rng.random() < 0.6:
        return lax.cond(b[s.entry()] > EDGE, s.body(), s.body(), a)
    return lax.switch(indices(s, b)[0], [s.body(), jnp.cos, s.body()], a)


def scanned(s, a, b):
    body, reverse = s.body(), s.rng.random() < 0.5
    start = s.rng.choice([b, a, jnp.zeros_like(a)])

    def step(carry, row):
        new = body(row, carry[1], carry[0])
        return ((new + carry[1]) / 2, carry[0]), new

    (last, _), series = lax.scan(step, (a, start), s.A[: s.rng.randint(1, 3)], reverse=reverse)
    return (last + series[0]) / 2


def repeated(s, a, b):
    """Each member, and each row of a `vmap`, takes its own number of steps: from none to a few."""
    body, limit = s.body(), 3 * jnp.sin(3 * b[s.entry()]) + EDGE

    def step(carry):
        new = body(carry[1])
        return carry[0] + 1 + jnp.sin(new[0]) / 4, (new + carry[1]) / 2

    last = lax.while_loop(lambda carry: carry[0] < limit, step, (jnp.zeros_like(limit), a))[1]
    return lax.stop_gradient(last) * jnp.cos(a) if s.reverse else last


def with_own_derivative(s, a, b):
    """The rule is not the true derivative, so that it shows whether it was used."""
    value, slope = s.body(closes=False), s.body(closes=False)
    if s.reverse and s.rng.random() < 0.6:
        f = jax.custom_vjp(value)
        f.defvjp(lambda a, b: (f(a, b), slope(a, b)), lambda kept, g: (g * kept, jnp.flip(g)))
    else:
        f = jax.custom_jvp(value)
        f.defjvp(lambda xs, ts: (f(*xs), ts[0] * slope(*xs) - ts[1]))
    return f(a, b)


def called(s, a, b):
    return s.rng.choice([jax.jit, jax.checkpoint])(s.body())(b, a)


NESTING = [mapped, mapped, chosen, scanned, repeated, repeated, with_own_derivative, called]


class Case:
    """A function of one member, and a batch of its arguments.

    A user's `own` goes through `compiled`, with `vmap` around its derivative or the other way.
    """

    def __init__(self, seed, on_a_gpu, own=False):
        rng, self.numbers = random.Random(seed), np.random.default_rng(seed)
        self.seed, self.n = rng.random(), rng.choice([1, 2, 2, 3, 3, 5, 7, 9])
        self.dtype, self.reverse = rng.choice(list(TOLERANCES)), rng.random() < 0.7
        self.over_time, self.count = on_a_gpu or rng.random() < 0.3, rng.choice([1, 3, 11, 11])
        if on_a_gpu and self.count == 11:
            self.count = rng.choice([11, 37, 70])  # None fills its last block.
        self.ranks = rng.choice([(1, 1, 1), (1, 0, 1), (0, 0, 1), (1, 0, 0), (0, 1, 0)])
        self.own, self.derivative_inside = own, own and rng.random() < 0.5
        shapes = (self.n,), (self.n, self.n), (3, self.n)
        self.args = [
            self.numbers.uniform(-1, 1, (self.count,) * rank + shape).astype(self.dtype)
            for rank, shape in zip(self.ranks, shapes)
        ]
        self.change_closure()

    def change_closure(self):
        self.closure = {
            "gain": float(self.numbers.choice([1, 0.9, -0.8, 0.7])),
            "weights": self.numbers.choice([0, 1, -1, 0.3], self.n).astype(self.dtype),
            "order": self.numbers.permutation(self.n),
        }

    def member(self, x, A, rows):
        def step(x, row):
            scope = Scope(
                random.Random(self.seed), [row, x], A, self.closure, self.reverse, 3, self.own
            )
            return scope.block(scope.rng.randint(1, 3)), scope.vector()

        step = step if self.own else ieee_arithmetic()(step)
        return lax.scan(step, x, rows) if self.over_time else step(x, rows[0])

    def by_jax(self, function):
        def member(args, k):
            return function(*(x[k] if rank else x for x, rank in zip(args, self.ranks)))

        return lambda *args: lax.map(lambda k: member(args, k), jnp.arange(self.count))

    def by_vmap(self, function):
        return jax.vmap(function, [0 if rank else None for rank in self.ranks])

    def by_members(self, function):
        return lambda *args: map_members(function, args, self.ranks, self.n)

    def work(self, batched, function=None):
        """The values and derivatives for the batch."""
        function = function or self.member
        if self.derivative_inside:
            return batched(self.with_derivatives(function))
        return self.with_derivatives(batched(function))

    def by_kfjax(self):
        if self.own:
            return self.work(self.by_vmap, compiled(self.member, fallback="raise"))
        return self.work(self.by_members)

    def with_derivatives(self, function):
        def both(*args):
            if not self.reverse:
                return jax.jvp(function, args, jax.tree.map(jnp.cos, args))
            results, pull = jax.vjp(function, *args)
            return results, pull(jax.tree.map(jnp.cos, results))

        return both


@contextlib.contextmanager
def kernels(case, way):
    """A small batch shares its work, and goes through in slices, as if it were large."""
    rng = random.Random(case.seed)
    shares, most_bytes = rng.random() < 0.7, rng.choice([1, members.MOST_BYTES])
    with (
        ptx_to_c.Device().entered() if way == "ptx" else contextlib.nullcontext(),
        mock.patch.dict(os.environ, KFJAX_GPU_KERNELS="emulate"),
        mock.patch.object(batch, "FEWEST_SHARING", 2),
        mock.patch.object(sharing, "is_worth_sharing", lambda shared, _: shares and shared),
        mock.patch.object(members, "MOST_BYTES", most_bytes),
    ):
        yield


def run(case, way):
    """The results, and whether a kernel is missing: a loop that does nothing gets none."""
    work = case.by_kfjax()
    with contextlib.ExitStack() as stack:
        stack.enter_context(back_end("gpu" if way == "gpu layout" else "native"))
        stack.enter_context(mock.patch.dict(os.environ, KFJAX_DEBUG="verify"))
        if way in ON_A_GPU:
            stack.enter_context(kernels(case, way))
        if way == "second call":
            call_compiled(work, *case.args)
            case.change_closure()
            return call_compiled(work, *case.args), False
        steps = {"work": (lambda state, args: (state, work(*args)), case.args)}
        if way == "c":
            return built_c.run(None, steps, [("work", case.args)])[0], False
        if way == "live":
            return deploy.online(None, **steps).work(case.args), False
        lowered = jax.jit(work).lower(*case.args)
        missing = way in ON_A_GPU and "python_cpu_callback" not in lowered.as_text()
        return lowered.compile()(*case.args), missing


def check(seed, way, own=False):
    """Raise unless that seed's program, run in that way, gives what plain JAX does.

    Returns "equal", or why JAX gives no one answer. Its loop over the members and its `vmap` differ
    for a few programs, and kfjax must then give one of the two results.
    """
    case = Case(seed, way in ON_A_GPU, own)  # There it has a loop, and so gets a kernel.

    def compare(function):
        expected = jax.jit(case.work(function))(*case.args)
        for a, b in zip(*map(jax.tree.leaves, jax.device_get((found, expected))), strict=True):
            assert np.isfinite(b).all(), "the program itself isn't finite"
            bound = TOLERANCES[case.dtype] * max(abs(b).max(), 1)
            np.testing.assert_allclose(a, b, rtol=0, atol=bound, strict=True)

    with jax.enable_x64(case.dtype == "float64"):
        try:
            found, missing = run(case, way)
        except Exception as error:
            if is_refused(case, error):
                return "refused by JAX"
            raise
        try:
            compare(case.by_jax)
        except AssertionError:
            compare(case.by_vmap)
            return "JAX differs from itself"
    return "equal, but without a kernel" if missing else "equal"


def is_refused(case, error):
    """JAX can't differentiate some custom derivatives once a `vmap` of them has been traced."""
    try:
        jax.eval_shape(case.work(case.by_jax), *case.args)
    except Exception as own:
        return type(own) in (type(error), type(error.__cause__))
    return False


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--way", choices=WAYS + FURTHER, help="by default the first four in turn")
    parser.add_argument("--compiled", action="store_true", help="as a user's own code")
    options = parser.parse_args()
    jax.config.update("jax_disable_most_optimizations", True)  # Compiling is most of the time.
    gc.set_threshold(50_000)
    passed, failed = collections.Counter(), []
    for done, seed in enumerate(range(options.first, options.first + options.count), 1):
        way = options.way or WAYS[seed % len(WAYS)]
        try:
            outcome = check(seed, way, options.compiled)
            passed[way if outcome == "equal" else outcome] += 1
        except Exception as error:
            failed.append(seed)
            print(f"seed {seed}, {way}: {error!r:.500}", flush=True)
        if done % 100 == 0 or done == options.count:
            print(f"{done} programs. {dict(passed)}. Failed: {failed}", flush=True)
            jax.clear_caches()
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
