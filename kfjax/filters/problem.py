"""Checking the arguments of a run, and turning them into one `Track` for each batch element."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._calls import checks, precision, tables
from kfjax._calls.checking import checked
from kfjax._calls.convert import as_array, as_key, as_numbers, convert_inputs
from kfjax._calls.evaluation import Operand, evaluate, precision_of
from kfjax._calls.faults import BadValueError, Faults
from kfjax._calls.shortcut import shortcut
from kfjax._calls.tracing import is_plain
from kfjax._compiler import normal, standard_promotion
from kfjax.filters.kalman.diffuse.start import Diffuse, spare_variances
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.methods.extended import Extended
from kfjax.filters.methods.gaussian import GaussianState
from kfjax.filters.methods.imm import IMM, IMMState
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.methods.method import Method, Remainders, remainder_operand
from kfjax.filters.methods.origin import Origin
from kfjax.filters.methods.state import State
from kfjax.filters.models import (
    AnyModel,
    LinearModel,
    NonlinearModel,
    SwitchingModel,
    equations,
    fixed_noise,
    is_linear,
)
from kfjax.filters.models.equations import measurement_size
from kfjax.filters.runs import chunks, floor, likelihood
from kfjax.filters.runs.loop import Track
from kfjax.filters.runs.schedule import (
    Schedule,
    Varying,
    inspect_model,
    schedule_operands,
)

Task = Callable[[Faults, Track, bool], Any]

_DEFAULTS = {LinearModel: Kalman(), NonlinearModel: Extended(), SwitchingModel: IMM()}


@standard_promotion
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
    remainders: Remainders | None = None,
) -> Any:
    """Check a run's arguments, and return `task(faults, track, parallel)` for each batch element.

    `track` holds that element's model, initial state and z, and `faults` records its failed checks.

    Args:
        paths: The number of paths that the task draws, for which `Track.noise` is then filled.
        remainders: The rounding errors of the initial mean and of z, if the caller has rounded
            those already.
    """
    options: Any = {"task": task, "predict_first": bool(predict_first), "parallel": bool(parallel)}
    options |= {"method": method, "key": key, "paths": paths}
    if remainders is None:
        remainders = (as_method(method) or Kalman())._remainders(initial, z, model)
    origin = _checked_origin(as_method(method) or Kalman(), initial, z, inputs)
    initial = initial._from(None) if isinstance(initial, State) else initial
    exact_inputs = convert_inputs(inputs, lambda x: x)
    if inputs is None or not precision.needs_float64(exact_inputs, as_numbers("z", z).ndim - 2):
        result = _solve(model, initial, z, inputs, remainders, **options)
    else:  # Only the model function sees 64 bits. The filter keeps its own precision.
        start, z = jax.tree.map(
            _single_precision, (initial, z), is_leaf=lambda x: isinstance(x, list)
        )
        with jax.enable_x64():
            result = _solve(model, start, z, inputs, remainders, **options)
    if any(origin) and hasattr(result, "state"):
        return replace(result, state=result.state._from(origin))
    return result


def _checked_origin(method: Method, initial: Any, z: Any, inputs: Any) -> Origin:
    """Return the forecasting method and the table columns that the run's last state remembers.

    Raise if z and the inputs are tables whose rows don't match, or if their columns differ from
    those of the run that `initial` continues.
    """
    origin = method._origin(initial)
    tables.check_rows(z=z, inputs=inputs)
    of_z, of_inputs = tables.columns(z), tables.columns(inputs)
    tables.check_columns("z", of_z, origin.z)
    tables.check_columns("inputs", of_inputs, origin.inputs)
    return origin._replace(z=of_z or origin.z, inputs=of_inputs or origin.inputs)


def _single_precision(x: Any) -> Any:
    """Convert a leaf to float32, unless it is a JAX array of non-floats, such as key data."""
    is_other = isinstance(x, Array) and not jnp.issubdtype(x.dtype, jnp.floating)
    return x if is_other else as_array("z and initial", x).astype(np.float32)


@shortcut("task", "predict_first", "parallel", "paths", pads=False)
def _solve(
    model: Any,
    initial: Any,
    z: Any,
    inputs: Any,
    remainders: Remainders,
    *,
    method: Any,
    key: Any,
    task: Task,
    predict_first: bool,
    parallel: bool,
    paths: int | None,
) -> Any:
    measured = as_array("z", z)
    if measured.ndim == 0:
        raise ValueError("z must have shape (..., T, m), but is a scalar. For one step, use [z].")
    series = measured[:, None] if measured.ndim == 1 else measured
    with _hinting_at_scalar_series(inputs, measured):
        operands = schedule_operands(model, inputs, series.shape[:-1], "z")
    first = as_method(method) or (IMM() if isinstance(initial, IMMState) else Kalman())
    operands["initial"], n = first._initial(initial)
    state = jax.ShapeDtypeStruct((n,), series.dtype)

    def choose(sample: AnyModel) -> tuple[Method, int | None]:
        """Return the filter method for the model `sample`, and the model's number of measurements.

        That number is None if a fixed R already matches the width of z.
        """
        chosen = method or next(x for kind, x in _DEFAULTS.items() if isinstance(sample, kind))
        if (R := fixed_noise(sample)) is not None and checks.width(R) == series.shape[-1]:
            return chosen._suited(sample), None  # Skip tracing h: each step checks its size.
        return chosen._suited(sample), measurement_size(sample, state)

    with _hinting_at_scalar_series(inputs, measured):
        given, (method, m) = method, inspect_model(model, operands, choose)
    if given is None:
        operands["initial"], _ = method._initial(initial)
    if parallel and method not in (Kalman(), Kalman(form="covariance")):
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

    operands["initial.mean"] = remainder_operand(remainders.mean)
    lost = remainders.z
    operands["z's remainder"] = Operand(None if lost is None else lost.reshape(series.shape), 2)

    parallel = parallel and series.shape[-2] > 0
    size = None if parallel else method._program_size(max(n, series.shape[-1]))
    is_alone = task is likelihood.of_track and callable(model) and math.prod(batch) == 1
    if is_alone and size and chunks.suits(method, series.shape[-2], size):
        task, size = chunks.of_track, None
    options = {"task": task, "method": method, "predict_first": predict_first, "parallel": parallel}
    options |= {"plain": is_plain() and callable(model)}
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
    """Evaluate `member(faults, *operands, function=..., **options)` for each batch element.

    `function` is the model if that is callable, and otherwise None. `size` is the matrix size to
    compile for, and `has_functions` says whether the options hold functions of the user's. If a
    check of values fails, the error message gains any advice of a `Varying` model, or any cause
    inside the user's functions.
    """
    function = model if callable(model) else None
    if function is None and is_linear(model) and not has_functions:
        return evaluate(member, size, operands, function=None, **options)
    member = partial(member, function=function, **options)
    run = partial(evaluate, member, size, operands, functions=True, long=True)
    try:
        return run()
    except BadValueError as error:
        if isinstance(model, Varying):
            hints = [x for x in model.advice.splitlines() if x.split()[0] == str(error).split()[0]]
            raise BadValueError(" ".join([str(error), *hints])) from None
        # A kfjax call inside the user's functions can only return NaN. Rerun to get its message.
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
    mean_remainder: Array | None,
    z_remainder: Array | None,
    *,
    function: Any,
    task: Task,
    method: Method,
    predict_first: bool,
    parallel: bool,
    plain: bool,
) -> Any:
    """Build the `Track` of one batch element, and return `task(faults, track, parallel)`.

    Args:
        model: The fixed model, or the base model of a `Varying` function, or None.
        noise: Standard normal numbers or keys for drawing posterior paths, or None.
        mean_remainder, z_remainder: What rounding the initial mean and z to float32 lost, or None.
        function: The function from one step's `inputs` to its model, or None.
        plain: Whether this is an eager call with a model function, so that no derivative is taken.
    """
    schedule = Schedule(model, function, inputs)
    if isinstance(initial, Diffuse) and z.shape[0] != 0:
        initial = _with_spare_variances(initial, Track(method, schedule, None, z, predict_first))
    start = method._start(faults, initial, key)
    if mean_remainder is not None:
        start = start._with_remainder(mean_remainder)
    for x in jax.tree.leaves(schedule.sequences()):
        if jnp.issubdtype(x.dtype, jnp.floating):
            faults.require(~precision.has_rounded_stamps(x), precision.ROUNDED_STAMPS)
    is_gaussian = isinstance(start, GaussianState) and not method._space
    converges = is_gaussian and function is None and isinstance(model, LinearModel)
    keeps = converges or (is_gaussian and isinstance(function, Varying) and function.keeps_dynamics)
    track = Track(
        method,
        schedule,
        start,
        z,
        predict_first,
        initial,
        plain,
        converges,
        noise,
        z_remainder,
        keeps,
    )
    has_own_floor = task is likelihood.of_track
    return task(faults, track if has_own_floor else floor.for_estimates(track), parallel)


def _with_spare_variances(initial: Diffuse, track: Track) -> Diffuse:
    """Return an equivalent diffuse start, with finite variances added for its unknown states.

    Each is about what the process noise gives that state, directly or through F, which keeps P from
    staying 0 under a noise-free sensor. F and Q are the track's last, since its first step may span
    no time.
    """
    model: Any = track.dynamics(jnp.bool_(True), track.schedule.row(-1))
    dynamics = equations.dynamics(Faults(), model, initial.mean)
    assert dynamics.matrix is not None
    spare = spare_variances(dynamics.matrix, Noise(dynamics.noise(Faults(), initial.mean)).cov())
    unknown = np.isin(np.arange(len(spare)), initial.unknown)
    return replace(initial, cov=initial.cov + jnp.diag(jnp.where(unknown, spare, 0)))


@contextmanager
def _hinting_at_scalar_series(inputs: Any, z: Array) -> Iterator[None]:
    """Add the hint "use z[..., None]" to a `ValueError`, if z looks like a batch of scalar series.

    It does if it has several axes, and the last one's length is above 1 and is also the length of
    one of an input's first z.ndim axes.
    """
    try:
        yield
    except ValueError as error:
        sizes = [n for x in jax.tree.leaves(convert_inputs(inputs)) for n in x.shape[: z.ndim]]
        if z.ndim == 1 or z.shape[-1] == 1 or z.shape[-1] not in sizes:
            raise
        raise ValueError(f"{error} If z is a batch of scalar series, use z[..., None].") from None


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
    """Return the broadcast batch shape. Raise if model or initial has more batch axes than z."""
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
