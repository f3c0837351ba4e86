"""Programs and pickles from earlier releases keep working."""

import importlib
import pickle
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close
from released import make

import kfjax
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.state import State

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
# And those that later versions added, and that have moved since.
PATHS += """ filters.forms.boundary.WithBoundary filters.forms.protocol.Form
    filters.methods.correction.correct filters.methods.diffuse.diffuse
    filters.methods.equations.Affine filters.methods.outliers.Gate
    filters.methods.screening.Screen filters.methods.unknown.Unknown filters.forms.audit.Audit"""


@pytest.mark.parametrize("path", PATHS.split())
def test_released_module_paths_import(path):
    module, _, name = f"kfjax.{path}".rpartition(".")
    found = getattr(importlib.import_module(module), name)
    assert found is eval(f"kfjax.{path}")


def load(version):
    return pickle.loads(Path(make.__file__).with_name(f"format_{version}.pickle").read_bytes())


@pytest.fixture(scope="module", params=[1, 2, 3, 4, 5, 6, 7])
def stored(request):
    return load(request.param)


@pytest.fixture(scope="module")
def fresh():
    return make.stored()


def test_old_pickles_open_whole(stored, fresh):
    assert jax.tree.structure({name: stored[name] for name in fresh}) == jax.tree.structure(fresh)
    for name in ("model", "initial", "smoothed"):
        assert_close(stored[name], fresh[name], 1e-5)
    *others, fitted = stored["others"]
    assert_close(others, fresh["others"][:-1], 1e-5)
    assert_close([fitted.params, fitted.value, fitted.converged], [2, 0, True], 1e-5)
    assert fitted.steps in (4, 5)  # by the search of its release
    assert_close(stored["runs"][:3], fresh["runs"][:3], 1e-5)


@pytest.mark.parametrize(("position", "tolerance"), [(0, 1e-5), (1, 1e-5), (2, 1e-5), (3, 0.1)])
@pytest.mark.slow
def test_a_run_continues_from_an_old_state(stored, position, tolerance):
    method, result = stored["runs"][position]
    later = kfjax.run_filter(stored["model"], result.state, make.Z[3:], method=method)
    assert_close(later.filtered, [x[3:] for x in stored["smoothed"].filtered], tolerance)


@pytest.mark.parametrize(
    ("version", "position"),
    [(v, k) for v, count in enumerate([3, 4, 4, 5, 5], 3) for k in range(count)],
)
@pytest.mark.slow
def test_a_run_of_a_later_method_continues_from_an_old_state(version, position):
    """The positions are a diffuse start, IMM, Ensemble, a Diagonal and a proposal."""
    model, _, method, half, whole = load(version)["continued"][position]
    later = kfjax.run_filter(model, half.state, make.Z[3:], method=method)
    assert_close(later.filtered, [x[3:] for x in whole.filtered], 1e-5)


@pytest.mark.slow
def test_a_forecast_with_regressors_repeats_from_an_old_state():
    parts, model, state, ahead = load(5)["regression"]
    for each in model, kfjax.series.combine(*parts)[0]:
        assert_close(kfjax.forecast(each, state, 2, [2.0, 3.0]), ahead, 1e-5)


@pytest.mark.slow
def test_an_old_approximation_opens_and_an_old_memory_is_amended():
    assert_close(load(6)["laplace"], make.approximation(), 1e-5)
    assert make.REWIND.amend(load(6)["memory"], 1, lambda x: x + 1)[0].state == 6


@pytest.mark.slow
def test_an_old_result_of_em_opens_with_its_smoothed_states():
    assert_close(load(7)["learnt"], make.learnt(), 1e-5)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Point(State):
    x: jax.Array
    _shape = property(lambda self: self.x.shape)
    _point = property(lambda self: self.x)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Halfway(Method):
    """A method of a user's own, which records nothing."""

    def _owns(self, state):
        return isinstance(state, Point)

    def _start(self, faults, initial, key):
        return Point(initial.mean)

    def _predict(self, faults, state, model):
        return Point(model.F @ state.x)

    def _update(self, faults, state, model, z):
        innovation = kfjax.Innovation(z - state.x, model.R, z == z, jnp.zeros(()))
        return Point((state.x + z) / 2), innovation

    def _expect(self, faults, state, model, m):
        return kfjax.Gaussian(state.x, model.R)

    def _estimate(self, state, model):
        return kfjax.Gaussian(state.x, jnp.eye(1))


def test_a_method_with_the_six_hooks_of_the_manual_runs():
    model, method = kfjax.LinearModel(2.0, 1.0, 1.0, 1.0), Halfway()
    result = kfjax.run_filter(model, (1, 1), [4.0, 0.0], method=method)
    assert_close(result.filtered.mean, np.array([[3], [3]]), 0)
    assert method.update(method.predict(result.state, model), model, 2.0)[0].x == 4
