"""Warnings, which point at the user's own line."""

import inspect
import warnings
from pathlib import Path

INACCURATE = "Rounding may have cost this result its accuracy"


def warn(message: str) -> None:
    """Warn at the line of the user's call."""
    package, frame, level = Path(__file__).parents[1], inspect.currentframe(), 1
    while frame is not None and package in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
