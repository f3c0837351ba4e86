"""Timing contenders fairly: checked to agree, compiled beforehand, and taking turns."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np

ROUNDS = 7
TURN_SECONDS = 0.1


def assert_close(ours, theirs):
    """Equal to float32's accuracy, relative to the largest entry of each array."""
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=2e-3 * np.abs(b).max(), equal_nan=False)


@dataclass
class Race:
    """One row of the table. All contenders map `args` to the same result, "kfjax" among them.

    Attributes:
        items: What the time is divided by, such as tracks times steps.
        plain: Contenders that aren't JAX code, and get NumPy arrays.
    """

    items: int
    args: tuple
    contenders: dict[str, Callable]
    agree: Callable = assert_close
    plain: dict[str, Callable] = field(default_factory=dict)
    x64: bool = False


def compiled(function, args):
    return jax.jit(function).lower(*args).compile()


def best_seconds(calls, rounds=ROUNDS):
    """The fastest run of each call. Taking turns spreads the machine's noise over all of them."""
    best = dict.fromkeys(calls, np.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            turn_ends = time.perf_counter() + TURN_SECONDS
            while (start := time.perf_counter()) < turn_ends:
                jax.block_until_ready(call())
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def run(race):
    """For each contender, the nanoseconds per item."""
    with jax.enable_x64(race.x64):
        return _run(race)


def _run(race):
    args = jax.device_put(race.args)
    calls = {}
    for name, function in race.contenders.items():
        executable = compiled(function, args)
        calls[name] = lambda executable=executable: executable(*args)
    for name, function in race.plain.items():
        calls[name] = lambda function=function: function(*race.args)
    ours = calls["kfjax"]()
    for call in calls.values():
        race.agree(ours, call())
    seconds = best_seconds(calls, rounds=1)
    # A peer that is far behind the others can't decide the row, and would take most of the time.
    limit = 4 * min(s for name, s in seconds.items() if name != "kfjax")
    seconds |= best_seconds({name: call for name, call in calls.items() if seconds[name] < limit})
    return {name: 1e9 * s / race.items for name, s in seconds.items()}


def at_most(ratio, target):
    """A ratio of times, beside the target that it shouldn't exceed."""
    return f"{ratio:.2f} (target {target}{'' if ratio <= target else ', missed'})"
