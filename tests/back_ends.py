"""Choosing a back end for a stretch of a test."""

import contextlib
import os
from unittest import mock

from kfjax._compiler.portable import batch as portable

_TARGET = portable.Target


@contextlib.contextmanager
def back_end(name):
    """The name is "native", "portable", "" for the default, or "gpu" for a GPU's layout."""
    with (
        mock.patch.dict(os.environ, KFJAX_BACKEND=name.replace("gpu", "portable")),
        mock.patch.object(portable, "Target", lambda cpu, *x: _TARGET(cpu and name != "gpu", *x)),
    ):
        yield
