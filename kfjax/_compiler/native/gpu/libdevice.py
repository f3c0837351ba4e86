"""NVIDIA's stand-in for the C library, which the elementary functions call in rare cases."""

import functools
import importlib.util
import os
from pathlib import Path
from typing import Any

from kfjax._compiler.native.code import machine
from kfjax._compiler.native.code.operations import UnsupportedError

_FILE = "nvvm/libdevice/libdevice.10.bc"


@functools.cache
def find() -> Path | None:
    """In the packages that JAX's CUDA plugin installs, or else in a CUDA toolkit."""
    packages = getattr(importlib.util.find_spec("nvidia"), "submodule_search_locations", None)
    roots = [root for folder in packages or () for root in sorted(Path(folder).iterdir())]
    roots += map(Path, filter(None, map(os.environ.get, ("CUDA_ROOT", "CUDA_HOME"))))
    files = (root / _FILE for root in [*roots, Path("/usr/local/cuda")])
    return next(filter(Path.is_file, files), None)


def link(module: Any, context: Any, names: set[str]) -> None:
    """Give a module those functions of the C library."""
    if (path := find()) is None:
        raise UnsupportedError(f"it needs {', '.join(sorted(names))} and there is no {_FILE}")
    for name in names:
        module.get_function(machine.c_name(name)).name = f"__nv_{name}"
    library = machine.binding().parse_bitcode(path.read_bytes(), context)
    library.triple, library.data_layout = module.triple, module.data_layout
    module.link_in(library)
