"""The released paths of modules that have moved. Programs import them, and pickles name them."""

import importlib
import sys

MOVED = {
    "_checks": "_calls.checks",
    "_chi_square": "_linalg.chi_square",
    "_convert": "_calls.convert",
    "_copies": "_linalg.copies",
    "_faults": "_calls.faults",
    "_kernels": "_linalg",
    "_kernels.linalg": "_linalg.matrices",
    "_precision": "_calls.precision",
    "_semidefinite": "_linalg.semidefinite",
    "_spectral": "_linalg.spectral",
    "_types": "_calls.types",
    "filters.correction": "filters.beliefs.conditioning",
    "filters.equations": "filters.models.equations",
    "filters.extended": "filters.methods.extended",
    "filters.forms": "filters.beliefs.forms",
    "filters.forms.audit": "filters.beliefs.rounding",
    "filters.forms.boundary": "filters.beliefs.forms.boundary",
    "filters.forms.covariance": "filters.beliefs.forms.covariance",
    "filters.forms.protocol": "filters.beliefs.forms.protocol",
    "filters.forms.sqrt": "filters.beliefs.forms.sqrt",
    "filters.forms.ud": "filters.beliefs.forms.ud",
    "filters.gaussian": "filters.methods.gaussian",
    "filters.kalman": "filters.methods.kalman",
    "filters.loop": "filters.engine.loop",
    "filters.method": "filters.methods.method",
    "filters.methods.correction": "filters.beliefs.conditioning",
    "filters.methods.diffuse": "filters.beliefs.diffuse",
    "filters.methods.equations": "filters.models.equations",
    "filters.methods.outliers": "filters.beliefs.outliers",
    "filters.methods.screening": "filters.models.screening",
    "filters.methods.unknown": "filters.beliefs.diffuse",
    "filters.parallel": "filters.engine.parallel",
    "filters.particle": "filters.methods.particle",
    "filters.schedule": "filters.engine.schedule",
    "filters.smoother": "filters.engine.smoother",
    "filters.unscented": "filters.methods.unscented",
}


def install() -> None:
    """Make each old path lead to the very module at the new one."""
    for old, new in MOVED.items():
        module = sys.modules[f"kfjax.{old}"] = importlib.import_module(f"kfjax.{new}")
        parent, _, name = f"kfjax.{old}".rpartition(".")
        setattr(sys.modules[parent], name, module)
