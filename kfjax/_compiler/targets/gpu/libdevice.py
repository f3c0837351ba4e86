"""NVIDIA's stand-in for the C library, which the elementary functions call in rare cases."""

import functools
import importlib.util
import os
import shlex
import sys
from pathlib import Path
from typing import Any

from kfjax._compiler.ir import machine
from kfjax._compiler.ir.operations import UnsupportedError

_FILE = "nvvm/libdevice/libdevice.10.bc"
_VARIABLES = "CUDA_ROOT", "CUDA_HOME", "CUDA_PATH", "CONDA_PREFIX"
_TOOLKITS = "/usr/local/cuda", "/opt/cuda", "/usr/lib/cuda"


@functools.cache
def find() -> Path | None:
    """Where XLA looks: in the folder that its flags name, in NVIDIA's packages, or in a toolkit."""
    flags = shlex.split(os.environ.get("XLA_FLAGS", ""))
    named = [x.partition("=")[2] for x in flags if x.startswith("--xla_gpu_cuda_data_dir=")]
    packages = getattr(importlib.util.find_spec("nvidia"), "submodule_search_locations", None)
    installed = [root for folder in packages or () for root in sorted(Path(folder).iterdir())]
    roots = *named[-1:], *installed, *map(os.environ.get, _VARIABLES), sys.prefix, *_TOOLKITS
    return next(filter(Path.is_file, (Path(root, _FILE) for root in roots if root)), None)


def link(module: Any, context: Any, names: list[str]) -> None:
    """Give a module those functions of the C library."""
    if (path := find()) is None:
        raise UnsupportedError(f"it needs {', '.join(names)} and there is no {_FILE}")
    for name in names:
        module.get_function(machine.c_name(name)).name = f"__nv_{name}"
    library = machine.binding().parse_bitcode(path.read_bytes(), context)
    library.triple, library.data_layout = module.triple, module.data_layout
    module.link_in(library)
