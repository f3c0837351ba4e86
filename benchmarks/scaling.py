"""How kfjax's time and memory grow with the size of the problem."""

from functools import partial

import jax

from benchmarks import linear, non_gaussian, shapes
from benchmarks.timing import at_most, best_seconds, compiled

MEMORY_TARGET = 12  # the most that ten times the size may multiply it by
TIME_TARGET = 12
GRADIENT = linear.gradient_of(linear.our_likelihood)

# For each row: from a factor on the size to a function and its arguments.
GROWTH = {
    "likelihood, tracks": lambda k: (linear.our_likelihood, linear.problem((2000 * k,), 200)),
    "likelihood, steps": lambda k: (linear.our_likelihood, linear.problem((2000,), 200 * k)),
    "gradient, tracks": lambda k: (GRADIENT, linear.problem((2000 * k,), 200)),
    "gradient, steps": lambda k: (GRADIENT, linear.problem((2000,), 200 * k)),
}


def with_particles(function, num, steps):
    return partial(function, num), non_gaussian.problem(steps)


PARTICLES = {
    "bootstrap, particles": lambda k: with_particles(non_gaussian.our_bootstrap, 100_000 * k, 20),
    "particle smoother, particles": lambda k: with_particles(
        non_gaussian.our_smoother, 10_000 * k, 100
    ),
    "particle smoother, steps": lambda k: with_particles(
        non_gaussian.our_smoother, 10_000, 100 * k
    ),
    "laplace, steps": lambda k: (non_gaussian.our_laplace, non_gaussian.counts(8, 100, 200 * k)),
}


def with_sensors(function, k):
    return function, shapes.problem(4, 300 * k, 200, diagonal=True)


SENSORS = {
    "likelihood, sensors": partial(with_sensors, shapes.our_likelihood),
    "gradient, sensors": partial(with_sensors, shapes.gradient_of(shapes.our_likelihood)),
    "smoother, sensors": partial(with_sensors, shapes.our_smoother),
}


def megabytes(executable):
    """The working memory and the results, as XLA has planned them."""
    memory = executable.memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def table(rows, time_target=None):
    print("| ten times the | time grows | memory grows | memory, MB |\n|---|---|---|---|")
    for name, make in rows.items():
        calls, memory = {}, {}
        for factor in (1, 10):
            function, args = make(factor)
            args = jax.device_put(args)
            executable = compiled(function, args)
            calls[factor], memory[factor] = partial(executable, *args), megabytes(executable)
        seconds = best_seconds(calls)
        slower = seconds[10] / seconds[1]
        time = at_most(slower, time_target) if time_target else f"{slower:.1f}"
        growth = f"{time} | {at_most(memory[10] / memory[1], MEMORY_TARGET)}"
        print(f"| {name} | {growth} | {memory[1]:.2f} to {memory[10]:.2f} |", flush=True)


def report():
    table(GROWTH)
    executable = compiled(GRADIENT, linear.problem((), 10**6))
    print(f"\nThe gradient over 10⁶ steps of one track needs {megabytes(executable):.0f} MB.\n")


def report_particles():
    table(PARTICLES, TIME_TARGET)


def report_sensors():
    """From 300 to 3,000, with a `Diagonal` as R."""
    table(SENSORS, TIME_TARGET)
