"""What has been released must keep working. New names and arguments are added to the record."""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import kfjax

RECORD = Path(__file__).parents[1] / "interface.txt"
TITLES = "deploy", "plot", "quaternion", "series", "spaces"
MODULES = {name: getattr(kfjax, name) for name in TITLES}
STEPS = "init predict update estimate predict_measurement reset update_mixture"


def public():
    for name in kfjax.__all__:
        if name not in MODULES:
            yield name, getattr(kfjax, name)
    for title, module in MODULES.items():
        for name in module.__all__:
            yield f"{title}.{name}", getattr(module, name)
    for method in ("Kalman", "Extended", "Unscented", "Particle", "IMM", "Ensemble"):
        for step in STEPS.split():
            yield f"{method}.{step}", getattr(getattr(kfjax, method), step)


def describe(name, thing):
    parameters = inspect.signature(thing).parameters.values()
    return f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in parameters])}"


def test_names_arguments_and_fields_are_as_recorded():
    assert [describe(*item) for item in public()] == RECORD.read_text().splitlines()


@pytest.mark.parametrize(("name", "thing"), list(public()))
def test_every_public_name_has_an_example(name, thing):
    assert ">>>" in inspect.getdoc(thing)


def test_results_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        kfjax.LinearModel(1.0).F = 2.0


def test_importing_changes_nothing():
    script = """
import sys, jax
settings = dict(jax.config.values)
import kfjax
from jax._src import xla_bridge
assert all(jax.config.values[name] == value for name, value in settings.items())
assert not xla_bridge.backends_are_initialized() and "matplotlib" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
