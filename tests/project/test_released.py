"""Programs and pickles from earlier releases keep working."""

import importlib
import pickle
from pathlib import Path

import jax
import pytest
from references import assert_close
from released import make

import kfjax

# Every module of format version 1 without a leading underscore, and a name from it.
PATHS = """covariance.kinematic diagnostics.nees discretization.discretize draws.draw_gaussian
    ellipses.ellipse exponential.expm factors.udu likelihood.gaussian_pdf plot.ellipse
    resampling.resample tuning.fit filters.correction.correct filters.equations.Affine
    filters.extended.Extended filters.forms.Form filters.forms.covariance.predict
    filters.forms.sqrt.predict filters.forms.ud.predict filters.gaussian.GaussianMethod
    filters.kalman.Kalman filters.loop.Track filters.method.Method
    filters.method.checked_initial filters.models.LinearModel
    filters.parallel.Span filters.particle.Particle filters.problem.solve filters.run.run_filter
    filters.schedule.Schedule filters.simulation.simulate filters.smoother.Backward
    filters.tracks.stack_tracks filters.unscented.Unscented"""


@pytest.mark.parametrize("path", PATHS.split())
def test_released_module_paths_import(path):
    module, _, name = f"kfjax.{path}".rpartition(".")
    found = getattr(importlib.import_module(module), name)
    assert found is eval(f"kfjax.{path}")


def load(version):
    return pickle.loads(Path(make.__file__).with_name(f"format_{version}.pickle").read_bytes())


@pytest.fixture(scope="module", params=[1, 2, 3])
def stored(request):
    return load(request.param)


@pytest.fixture(scope="module")
def fresh():
    return make.stored()


def test_old_pickles_open_whole(stored, fresh):
    assert jax.tree.structure({name: stored[name] for name in fresh}) == jax.tree.structure(fresh)
    for name in ("model", "initial", "smoothed", "others"):
        assert_close(stored[name], fresh[name], 1e-5)
    assert_close(stored["runs"][:3], fresh["runs"][:3], 1e-5)


@pytest.mark.parametrize(("position", "tolerance"), [(0, 1e-5), (1, 1e-5), (2, 1e-5), (3, 0.1)])
def test_a_run_continues_from_an_old_state(stored, position, tolerance):
    method, result = stored["runs"][position]
    later = kfjax.run_filter(stored["model"], result.state, make.Z[3:], method=method)
    assert_close(later.filtered, [x[3:] for x in stored["smoothed"].filtered], tolerance)


@pytest.mark.parametrize("position", range(3), ids=["diffuse", "IMM", "Ensemble"])
def test_a_run_of_a_later_method_continues_from_an_old_state(position):
    model, _, method, half, whole = load(3)["continued"][position]
    later = kfjax.run_filter(model, half.state, make.Z[3:], method=method)
    assert_close(later.filtered, [x[3:] for x in whole.filtered], 1e-5)
