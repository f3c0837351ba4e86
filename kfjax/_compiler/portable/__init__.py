"""Writes a graph out as JAX operations, for any device."""

from kfjax._compiler.portable.batch import run_compiled
from kfjax._compiler.portable.target import Target

__all__ = ["Target", "run_compiled"]
