"""Imports point down the layers, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import kfjax

ROOT = Path(kfjax.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
TOOLBOX = """draws ellipses discretization covariance likelihood resampling factors exponential
    spaces quaternion mixtures association truncation rewinding integration"""
LAYERS = [
    "__init__ _pickles",
    "deploy plot tuning em non_gaussian diagnostics whiteness series",
    "filters",
    "filters.smoothers",
    "filters.runs",
    "filters.methods",
    "filters.models",
    "filters.kalman",
    TOOLBOX,
    "_calls _search",
    "_linalg",
    "_compiler",
]


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("kfjax"):
            for alias in node.names:
                name = f"{node.module}.{alias.name}".removeprefix("kfjax.")
                yield name if name in MODULES else name.rpartition(".")[0]


def layer(module):
    homes = {
        name: depth
        for depth, names in enumerate(LAYERS)
        for name in names.split()
        if f"{module}.".startswith(f"{name}.")
    }
    return homes[max(homes, key=len)]


def test_imports_point_down():
    assert [(a, b) for a in MODULES for b in imports(a) if layer(b) < layer(a)] == []


def test_imports_make_no_circle():
    order = graphlib.TopologicalSorter({module: set(imports(module)) for module in MODULES})
    assert set(order.static_order()) == set(MODULES)
