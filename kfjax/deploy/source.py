"""Exporting a filter as plain C source."""

from collections.abc import Callable
from typing import Any

import jax

from kfjax._calls.faults import located
from kfjax._compiler import standard_promotion
from kfjax._compiler.targets.c import files, names
from kfjax.deploy.steps import Filter, Step, trace
from kfjax.deploy.trees import Tree
from kfjax.filters.kalman.diffuse.part import DiffusePart
from kfjax.filters.kalman.forms import UD, Adaptive, Full, SquareRoot
from kfjax.filters.methods.gaussian import GaussianState

_ZEROS = "Zeros, which only derivatives need."
# The comments that the header gives to the fields of a filter's state.
_NOTES: dict[type, dict[str, str]] = {
    GaussianState: {
        "mean": "The mean, without what a diffuse part adds.",
        "remainder": "What rounding left over of the mean. Zero it if you set the mean.",
    },
    Adaptive: {
        "packed": "The covariance, or its factors L diag(d) L': L below the diagonal, and d on it.",
        "remainder": "What rounding left over of d. That of L is above the diagonal of packed.",
        "unseen": _ZEROS,
        "condition": "1e30 while it is ill conditioned. Up to 6 states it is factored even if not.",
        "unadded": "Process noise that was too small to add so far.",
    },
    Full: {"P": "The covariance."},
    UD: {"unseen": _ZEROS, "L": "The covariance is L diag(d) L'.", "d": "Its diagonal factor."},
    SquareRoot: {"unseen": _ZEROS, "C": "The covariance is C C'."},
    DiffusePart: {"free": "From here on: what is known of the diffuse states."},
}


def to_c(
    name: str, state: Any, **steps: tuple[Callable[[Any, Any], tuple[Any, Any]], Any]
) -> dict[str, str]:
    """Return the filter in C99, which needs only libm, as {"name.h": text, "name.c": text}.

    The header declares the type `name_state`, which holds all of a filter's memory, `name_init`,
    and a function for each step(state, x) -> (state, y). That function takes pointers to the state,
    the leaves of x and the leaves of y. It returns 0, or an error code if a kfjax call in the step
    rejects a value, such as an indefinite covariance, and then leaves the state unchanged.
    `name_error` returns the message for such a code.

    Args:
        name: A C identifier, with which all public names begin.
        state: The initial state, which `name_init` sets: any pytree of arrays.
        steps: For each name, a pair (step, example_x), as for `online`. A step that uses an
            operation without native code, such as a random draw, is refused.

    Example:
        >>> kalman, model = Kalman(), LinearModel(F=1.0, Q=1.0, H=1.0, R=2.0)
        >>> def step(state, z):
        ...     state, _ = kalman.update(kalman.predict(state, model), model, z)
        ...     return state, state.mean
        >>> files = deploy.to_c("level", kalman.init(Gaussian(0.0, 1.0)), measure=(step, 0.0))
        >>> print(files["level.h"])
        /* The filter level...
        int level_measure(level_state *s,
            const float *x /* shape () */,
            float *y /* shape (1,) */);
        ...
    """
    names.check(name, steps)
    return _write(name, trace(state, steps))


@standard_promotion
def _write(name: str, traced: Filter) -> dict[str, str]:
    steps = {title: _with_code_alone(step) for title, step in traced.steps.items()}
    messages = [located(cause.text, (), -1) for cause in traced.causes]
    notes = _notes(traced.state.structure.unflatten(traced.start))
    return files.write_files(name, _paths(traced.state), notes, traced.start, steps, messages)


def _with_code_alone(step: Step) -> files.Step:
    """Return the step for export to C, where a failed check outputs only its error code.

    The batch index and the time step of the bad value are dropped from the outputs.
    """
    used = (True,) * (len(step.program.outputs) - 3) + (False, False, True)
    return files.Step(step.program.select(used), _paths(step.x), _paths(step.y))


def _paths(tree: Tree) -> list[str]:
    return list(map(jax.tree_util.keystr, tree.paths))


def _notes(tree: Any, own: str = "") -> list[str]:
    """Return a comment for each leaf of the filter state `tree`, for the generated C header.

    The comment is looked up in `_NOTES` by the class and field that hold the leaf, and is "" if
    there is none. If `tree` is itself a leaf, the result is `[own]`.
    """
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    if jax.tree_util.all_leaves([tree]):
        return [own]
    fields = _NOTES.get(type(tree), {})
    named = ((fields.get(getattr(key, "name", ""), ""), child) for (key,), child in children)
    return [note for own, child in named for note in _notes(child, own)]
