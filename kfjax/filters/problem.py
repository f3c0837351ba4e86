"""From the arguments of a run to the tracks that it filters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array

from kfjax._calls import checks, precision
from kfjax._calls.cache import call_compiled
from kfjax._calls.convert import as_array, as_key, as_numbers, convert_inputs
from kfjax._calls.deferral import is_heard
from kfjax._calls.evaluation import Operand, evaluate, precision_of
from kfjax._calls.faults import BadValueError, Faults, checked
from kfjax._calls.shortcut import shortcut
from kfjax._calls.tracing import is_plain
from kfjax._compiler import normal
from kfjax.filters.beliefs import rounding
from kfjax.filters.engine.loop import Track
from kfjax.filters.engine.schedule import (
    Schedule,
    Varying,
    call_model,
    inspect_model,
    schedule_operands,
)
from kfjax.filters.methods.extended import Extended
from kfjax.filters.methods.imm import IMM, IMMState
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.state import State
from kfjax.filters.models import (
    AnyModel,
    LinearModel,
    NonlinearModel,
    SwitchingModel,
    fixed_noise,
    is_linear,
)
from kfjax.filters.models.equations import measurement_size

Task = Callable[[Faults, Track, bool], Any]

_DEFAULTS = {LinearModel: Kalman(), NonlinearModel: Extended(), SwitchingModel: IMM()}


def solve(
    task: Task,
    model: Any,
    initial: Any,
    z: Any,
    inputs: Any,
    method: Any,
    key: Any,
    predict_first: bool,
    parallel: bool,
    paths: int | None = None,
) -> Any:
    """Check the arguments, and run `task(faults, track, parallel)` on each track.

    Args:
        paths: For how many draws of a path the track needs noise.
    """
    options: Any = {"task": task, "predict_first": bool(predict_first), "parallel": bool(parallel)}
    result = _solve(model, initial, z, inputs, method, key, paths=paths, **options)
    precision.warn_if_rounded(z, result, partial(_some_noise, model, initial, z, inputs))
    if inputs is not None:
        exact, axis = partial(convert_inputs, inputs, lambda x: x), as_numbers("z", z).ndim - 2
        precision.warn_if_stamps_rounded(exact, max(axis, 0), result)
    return result


@shortcut("task", "predict_first", "parallel", "paths")
def _solve(
    model: Any,
    initial: Any,
    z: Any,
    inputs: Any,
    method: Any,
    key: Any,
    *,
    task: Task,
    predict_first: bool,
    parallel: bool,
    paths: int | None,
) -> Any:
    measured = as_array("z", z)
    if measured.ndim == 0:
        raise ValueError("z must have shape (..., T, m), but is a scalar. For one step, use [z].")
    series = measured[:, None] if measured.ndim == 1 else measured
    operands = schedule_operands(model, inputs, series.shape[:-1], "z")
    first = as_method(method) or (IMM() if isinstance(initial, IMMState) else Kalman())
    operands["initial"], n = first._initial(initial)
    state = jax.ShapeDtypeStruct((n,), series.dtype)

    def choose(sample: AnyModel) -> tuple[Method, int | None]:
        chosen = method or next(x for kind, x in _DEFAULTS.items() if isinstance(sample, kind))
        if (R := fixed_noise(sample)) is not None and checks.width(R) == series.shape[-1]:
            return chosen._suited(sample), None  # That spares a trace of h, which each step checks.
        return chosen._suited(sample), measurement_size(sample, state)

    given, (method, m) = method, inspect_model(model, operands, choose)
    if given is None:
        operands["initial"], _ = method._initial(initial)
    if parallel and method != Kalman():
        raise ValueError(
            f"parallel=True needs a LinearModel and Kalman(), but method is {method!r}."
        )
    if measured.shape == (0,) and m is not None:
        series = measured.reshape(0, m)
    _check_measurements(measured.shape, series.shape[-1], m)
    operands["z"] = Operand(series, 2)
    batch = _batch_shape(operands)
    operands["key"] = Operand(method._keys(operands["initial"].value, key, batch), 0)
    operands["noise"] = Operand(None, 3)
    if paths is not None and method._SAMPLES:
        keys = jax.random.split(jax.random.fold_in(as_key(key), 2**31), (*batch, paths))
        operands["noise"] = Operand(keys, 1)
    elif paths is not None:
        dim = n if method._space is None else method._space.dim
        shape = *batch, series.shape[-2] + 2, dim, paths
        operands["noise"] = Operand(normal(as_key(key), shape, precision_of(operands.values())), 3)

    parallel = parallel and series.shape[-2] > 0
    size = None if parallel or method._LONG else max(n, series.shape[-1])
    options = {"task": task, "method": method, "predict_first": predict_first, "parallel": parallel}
    options |= {"watched": is_heard(), "plain": is_plain() and callable(model)}
    return evaluate_schedule(_run_track, model, size, operands, method._holds_functions(), options)


def as_method(method: Any) -> Method | None:
    if not isinstance(method, Method | None):
        raise ValueError(
            "method must be an object such as kfjax.Kalman() or kfjax.Particle(1000), "
            f"but is {method!r}."
        )
    return method


def evaluate_schedule(
    member: Any,
    model: Any,
    size: int | None,
    operands: dict[str, Operand],
    has_functions: bool,
    options: Any,
) -> Any:
    """Evaluate `member(faults, function, *operands)`, where function is the model if it is one."""
    function = model if callable(model) else None
    if function is None and is_linear(model) and not has_functions:
        return evaluate(member, size, operands, function=None, **options)
    member = partial(member, function=function, **options)
    run = partial(evaluate, member, size, operands, functions=True, long=True)
    try:
        return run()
    except BadValueError as error:
        if isinstance(model, Varying):
            own = str(error).split()[0] == model.advice.split()[0]
            raise BadValueError(f"{error} {model.advice}" if own else str(error)) from None
        # A toolbox call inside the user's functions could only hand on NaN. Ask it why.
        try:
            checked(run)()
        except ValueError as cause:
            if str(cause) != str(error):
                raise BadValueError(f"{error} The cause, inside the model: {cause}") from None
        raise


def _run_track(
    faults: Faults,
    model: AnyModel | None,
    inputs: Any,
    initial: Any,
    z: Array,
    key: Any,
    noise: Array | None,
    *,
    function: Any,
    task: Task,
    method: Method,
    predict_first: bool,
    parallel: bool,
    watched: bool,
    plain: bool,
) -> Any:
    start, schedule = method._start(faults, initial, key), Schedule(model, function, inputs)
    if watched:
        start = rounding.watch(start, fresh=not isinstance(initial, State))
    fixed = function is None and isinstance(model, LinearModel)
    settles = fixed and hasattr(start, "belief") and not method._space
    track = Track(method, schedule, start, z, predict_first, initial, plain, settles, noise)
    return task(faults, track, parallel)


def _check_measurements(shape: tuple[int, ...], width: int, m: int | None) -> None:
    if m is None or width == m:
        return
    hint = "For one step, use z[None]." if shape == (m,) else ""
    if len(shape) > 1 and (shape[-2] == m or m == 1):
        hint = "It may be transposed: time comes before the measurements."
        hint += " For a batch of scalar series, use z[..., None]." if m == 1 else ""
    raise ValueError(
        f"z must have shape (..., T, {m}) to match the model's {m} measurements, "
        f"but has shape {shape}. {hint}".strip()
    )


def _batch_shape(operands: dict[str, Operand]) -> tuple[int, ...]:
    batches = {name: operand.batch(name) for name, operand in operands.items()}
    tracks = batches["z"]
    for name in ("model", "initial"):
        own = batches[name]
        clash = any(1 not in pair and pair[0] != pair[1] for pair in zip(own[::-1], tracks[::-1]))
        if len(own) > len(tracks) or clash:
            raise ValueError(
                f"{name} has batch shape {own}, but z has batch shape {tracks}, and z fixes the "
                "batch axes. For a model that changes with time, give a function and its inputs. "
                "For many models on one series, use z[None]."
            )
    return checks.broadcast(batches)


def _some_noise(model: Any, initial: Any, z: Any, inputs: Any) -> Any:
    """R, as far as it is known without a run: at the first track's last input and initial mean."""
    if not callable(model) and not callable(model._modes[0].R):
        return fixed_noise(model)
    gaussian = isinstance(initial, tuple) and len(initial) == 2
    last = (0,) * (as_numbers("z", z).ndim - 2) + (-1,)

    def noise(inputs: Any, means: Array | None) -> Any:
        one = (
            call_model(model, jax.tree.map(lambda x: x[last], inputs)) if callable(model) else model
        )._modes[0]
        if not callable(one.R) or means is None or one._takes_noise("h"):
            return fixed_noise(one)
        return checks.noise("R", one.R(means.reshape(-1, means.shape[-1])[0]))

    means = checks.vector("initial.mean", initial[0]) if gaussian else None
    arguments = convert_inputs(inputs), means
    return call_compiled(noise, *arguments) if is_plain() else noise(*arguments)
