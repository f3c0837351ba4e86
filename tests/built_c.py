"""Builds the C of a filter as strictly as can be, and runs it under the sanitizers."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

from kfjax import deploy

COMPILER = shutil.which("cc")
STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Wshadow", "-Werror"
SANITIZED = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"


def needs(*programs):
    """Skips a test if any of them is missing, but never in CI, which installs them all."""
    missing = [name for name in programs if not shutil.which(name)]
    return pytest.mark.skipif(bool(missing) and "CI" not in os.environ, reason=f"needs {missing}")


needs_compiler = needs("cc")

# It reads a step's number and its x, and writes the code and y. Each array is on the heap, and of
# just its size, so that the sanitizer sees any access beside it.
DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include "filter.h"

static void *take(size_t size, int given) {{
    void *x = calloc(size, 1);
    if (given && size && fread(x, size, 1, stdin) != 1) exit(1);
    return x;
}}

static void give(void *x, size_t size) {{
    if (size) fwrite(x, size, 1, stdout);
    free(x);
}}

int main(void) {{
    filter_state *s = malloc(sizeof *s);
    int step;
    filter_init(s);
    while ((step = getchar()) != EOF) {{
        char message[400] = "";
        int code = 0;
        {steps}
        if (code) snprintf(message, sizeof message, "%s", filter_error(code));
        fwrite(message, sizeof message, 1, stdout);
    }}
    free(s);
    return 0;
}}
"""


def run(state, steps, calls, flags=("-O0", *SANITIZED)):
    """For each call (name, x) in turn: its y, or the message of its bad value."""
    files = deploy.to_c("filter", state, **steps)
    xs = {name: jax.eval_shape(lambda x: x, x) for name, (_, x) in steps.items()}
    ys = {name: jax.eval_shape(step, state, x)[1] for name, (step, x) in steps.items()}
    cases = (_case(k, name, xs[name], ys[name]) for k, name in enumerate(steps))
    files["main.c"] = DRIVER.format(steps="\n".join(cases))
    given = b""
    for name, x in calls:
        pairs = zip(*map(jax.tree.leaves, (x, xs[name])), strict=True)
        given += bytes([list(steps).index(name)])
        given += b"".join(np.asarray(x, like.dtype).tobytes() for x, like in pairs)
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        _command([COMPILER, *STRICT, *flags, "filter.c", "main.c", "-lm"], folder)
        output = bytearray(_command(["./a.out"], folder, given))

    def read(like):
        data, output[: _bytes(like)] = output[: _bytes(like)], b""
        return np.frombuffer(data, like.dtype).reshape(like.shape)

    results = []
    for name, _ in calls:
        y, message = jax.tree.map(read, ys[name]), read(np.zeros((), "S400")).item().decode()
        results.append(message or y)
    return results


def build(compiler, flags, files):
    """What a compiler says of a filter that it links into a program. It is empty if all is well."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (files | {"main.c": "int main(void) { return 0; }"}).items():
            Path(folder, name).write_text(text)
        words = [compiler, "-std=c99", "-Wall", *flags, "filter.c", "main.c", "-lm"]
        return subprocess.run(words, cwd=folder, capture_output=True, text=True).stderr


def _case(number, name, x, y):
    x, y = ([_bytes(leaf) for leaf in jax.tree.leaves(tree)] for tree in (x, y))
    lines = [f"void *a{k} = take({size}, {int(k < len(x))});" for k, size in enumerate(x + y)]
    lines.append(f"code = filter_{name}(s{''.join(f', a{k}' for k in range(len(x + y)))});")
    lines += [f"give(a{k}, {size});" for k, size in enumerate([0] * len(x) + y)]
    return f"if (step == {number}) {{ {' '.join(lines)} }}"


def _bytes(like):
    return like.size * like.dtype.itemsize


def _command(words, folder, given=b""):
    done = subprocess.run(words, cwd=folder, input=given, capture_output=True, timeout=300)
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()[:3000]
    return done.stdout
